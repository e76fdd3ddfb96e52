"""The scheme of Herty, Huang and Kouhkouh: their Definition 2.1 and Algorithm 1."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchcbo import _checks
from torchcbo.noise import AnisotropicNoise, Noise
from torchcbo.optim import contraction
from torchcbo.optim.base import Space, SwarmOptimizer
from torchcbo.optim.start import Start, on_host
from torchcbo.optim.weights import (
    Array,
    effective_size,
    gibbs_weights,
    tempered_weights,
    weighted_mean,
)

# A block of particles this large stays in a CPU's cache through the passes of one update.
_BLOCK_BYTES = 2**22


class HilbertCBO(SwarmOptimizer):
    """Consensus-based optimization in a Hilbert space, exactly as in the paper.

    Each step moves every particle x towards the consensus m, the mean of the swarm under the
    weights exp(-alpha * energy), and shakes it in proportion to its distance from there:

        x <- x - drift * lr * (x - m) + sigma * sqrt(lr) * |x - m| * noise.

    The swarm contracts at a rate fixed by these settings, whether or not it has found the
    minimum. To converge to high accuracy without tuning, use `AdaptiveCBO`.

    Args:
        space: a `Basis`, or parameters, named parameters or groups, flattened in order.
        noise: by default eigenvalues 1/k^2 for a basis of functions, else equal with trace 1.
        particles: the swarm size N.
        lr: the time step h.
        drift: the strength lambda of the pull towards the consensus.
        sigma: the strength of the noise.
        alpha: the inverse temperature of the weights.
        ess: if given, in (0, 1]: choose alpha at each step so that the weights are worth
            `ess * N` equally weighted particles.
        init: the (M,) centre of the first swarm, or the whole (N, M) swarm, which sets N.
        scale: the first swarm's deviation in the mode of most noise; a number or (M,).
        bounds: (lower, upper) on the coefficients, each a number or (M,).
        maximize: look for the largest energy.
        seed: for the optimizer's own generator; None draws one from torch's.

    >>> from torchcbo import EuclideanBasis
    >>> optimizer = HilbertCBO(EuclideanBasis(2), seed=0)
    >>> for _ in range(300):
    ...     energy = optimizer.step(lambda swarm: (swarm - 0.5).square().sum(dim=1))
    >>> optimizer.consensus.round(decimals=1).tolist()
    [0.5, 0.5]
    """

    _KIND = "HilbertCBO"
    _COPIES = 2

    def __init__(
        self,
        space: Space,
        noise: Noise | None = None,
        *,
        particles: int = 500,
        lr: float = 0.01,
        drift: float = 1.0,
        sigma: float = 0.2,
        alpha: float = 1e9,
        ess: float | None = None,
        init: Any = None,
        scale: Any = 1.0,
        bounds: Any = None,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(
            space,
            noise,
            {"lr": lr, "drift": drift, "sigma": sigma, "alpha": alpha, "ess": ess},
            particles=particles,
            init=init,
            scale=scale,
            bounds=bounds,
            maximize=maximize,
            seed=seed,
        )
        self._state["warned"] = False
        self._settings()

    def _check_group(self, group: dict[str, Any]) -> dict[str, Any]:
        settings: dict[str, Any] = {
            name: _checks.number(name, group[name], at_least=0)
            for name in ("lr", "drift", "sigma", "alpha")
        }
        ess = group["ess"]
        if ess is not None and (ess := _checks.number("ess", ess, above=0)) > 1:
            raise ValueError(f"ess is a fraction of the swarm and must be in (0, 1], got {ess:g}.")
        settings["ess"] = ess
        return settings

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        # "warned" is absent while the constructor has yet to check the noise.
        if self._state.get("warned") is False and contraction.rate(*self._terms(settings)) <= 0:
            warnings.warn(contraction.advice(*self._terms(settings)), stacklevel=3)
            self._state["warned"] = True
        return settings

    def _terms(self, settings: dict[str, Any]) -> tuple[float, float, float, float]:
        """The arguments of the contraction condition."""
        # Anisotropic noise adds the squared distance once in all, not once for each mode.
        trace = 1.0 if isinstance(self._noise, AnisotropicNoise) else self._state["trace"]
        return settings["lr"], settings["drift"], settings["sigma"], trace

    def _begin(self, start: Start, particles: int) -> None:
        swarm = start.swarm
        if swarm is None:
            swarm = start.centre.new_empty(particles, len(start.centre))
            swarm.normal_(generator=self._generator).mul_(start.spread).add_(start.centre)
            if self._box is not None:
                self._box.reflect_(swarm)
        pair_distance = _pair_distance(swarm)
        proved = self._noise.common and not isinstance(self._noise, AnisotropicNoise)
        bound = particles * pair_distance if proved and self._box is None else None
        self._state.update(swarm=swarm, pair_distance=pair_distance, first_range=None)
        self._state.update(bound=bound, next_bound=bound, log_alpha=None)

    def _advance(self, energies: Array, settings: dict[str, Any]) -> None:
        state = self._state
        if state["first_range"] is None:
            state["first_range"] = _half_range(energies)
        if settings["ess"] is None:
            weights, state["log_alpha"] = gibbs_weights(energies, settings["alpha"]), None
        else:
            weights, state["log_alpha"] = tempered_weights(
                energies, settings["ess"] * len(energies)
            )
        consensus = weighted_mean(weights, state["swarm"])  # (2.2)
        if self._box is not None:
            self._box.clamp_(consensus)  # a mean of points on a face can round to outside it
        lr = settings["lr"]
        distances = self._move(consensus, settings["drift"] * lr, settings["sigma"] * math.sqrt(lr))
        state["consensus"], state["variance"] = consensus, distances.square_().mean()
        state["effective_size"] = effective_size(weights)

        # The bound of Corollary 3.3, as a running product because the settings may be scheduled.
        rate = contraction.rate(*self._terms(settings))
        bound = state["bound"] = state["next_bound"] if rate > 0 else None
        state["next_bound"] = None if bound is None else bound * (1 - lr * rate)

    def _move(self, consensus: Tensor, pull: float, shake: float) -> Tensor:
        """Apply (2.1) in place. Returns the (N, 1) distances to the consensus before the move."""
        swarm, noise = self.swarm, self._noise
        anisotropic = isinstance(noise, AnisotropicNoise)
        deviations = noise.eigenvalues.sqrt()
        distances = swarm.new_empty(len(swarm), 1)
        # Other devices prefer few large kernels to a warm cache.
        budget = _BLOCK_BYTES if swarm.is_cpu else 64 * _BLOCK_BYTES
        rows = max(1, budget // (swarm.shape[1] * swarm.element_size()))
        if noise.common:
            draws = torch.empty_like(consensus).normal_(generator=self._generator).mul_(deviations)
        else:
            # torch draws float32 normals five times as fast, and noise needs no more digits.
            rows = max(1, rows // 4)
            normals = torch.empty_like(swarm[:rows], dtype=torch.float32)
            scaled = torch.empty_like(swarm[:rows])
        blocks = [(swarm, distances)]
        if rows < len(swarm):
            blocks = list(zip(swarm.split(rows), distances.split(rows), strict=True))

        for block, distance in blocks:
            if not noise.common:
                fresh = normals[: len(block)].normal_(generator=self._generator)
                draws = scaled[: len(block)].copy_(fresh).mul_(deviations)
            offset = block.sub_(consensus)
            torch.linalg.vector_norm(offset, dim=1, keepdim=True, out=distance)
            if anisotropic:
                offset.mul_(draws.mul(shake).add_(1 - pull)).add_(consensus)
            else:
                torch.add(consensus, offset, alpha=1 - pull, out=block)
                block.addcmul_(distance, draws, value=shake)
            if self._box is not None:
                self._box.clamp_(block)
        return distances

    def _converged(self) -> str | None:
        if not self._collapsed() or self._on_a_slope():
            return None
        return "the swarm has reached consensus, which for HilbertCBO need not be at a minimum"

    def _stalled(self) -> str | None:
        if not (self._collapsed() and self._on_a_slope()):
            return None
        return (
            "the swarm has reached consensus where the objective is as steep as at the start, so "
            "it may be unbounded, noisy or kinked, or its minimum out of the swarm's reach"
        )

    def _collapsed(self) -> bool:
        state, settings = self._state, self._settings()
        # A pull of less than half a unit in the last place is rounded away.
        pull = min(1.0, max(settings["drift"] * settings["lr"], 1e-3))
        stall = torch.finfo(self.swarm.dtype).eps * float(state["consensus"].norm()) / pull
        return float(state["variance"]) <= max(1e-12 * state["pair_distance"], stall**2)

    def _on_a_slope(self) -> bool:
        """Whether the energies' range has shrunk no faster than the swarm's width."""
        state = self._state
        if self._box is not None or not state["pair_distance"]:
            return False  # against a bound, a slope is no fault
        width = math.sqrt(_pair_distance(self.swarm) / state["pair_distance"])
        rounding = 16 * state["energy_eps"] * abs(state["energies"].min())
        return _half_range(state["energies"]) - rounding > 0.5 * width * state["first_range"]

    def _patience(self) -> float:
        settings = self._settings()
        return max(150, 15 / max(settings["drift"] * settings["lr"], 1e-6))

    def _diagnostics(self) -> dict[str, float]:
        bound, log_alpha = self._state["bound"], self._state["log_alpha"]
        scalars = {} if bound is None else {"swarm/variance_bound": bound}
        if log_alpha is not None:
            scalars["log10/alpha"] = log_alpha / math.log(10)
        return scalars


def _pair_distance(swarm: Tensor) -> float:
    """The mean squared distance between two particles: it estimates D_pair of Corollary 3.3."""
    return 2 * float(on_host(swarm.var(dim=0).sum()))


def _half_range(energies: Array) -> float:
    return float(energies[energies < math.inf].max() / 2 - energies.min() / 2)
