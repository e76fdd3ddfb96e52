"""The scheme of Herty, Huang and Kouhkouh: their Definition 2.1 and Algorithm 1."""

import math
import warnings
from typing import Any

import torch

from torchcbo import checks
from torchcbo.noise import AnisotropicNoise, Noise
from torchcbo.optim import contraction
from torchcbo.optim.base import Space, SwarmOptimizer
from torchcbo.optim.host import on_host
from torchcbo.optim.start import Start
from torchcbo.optim.update import Update
from torchcbo.optim.weights import (
    Array,
    effective_size,
    gibbs_support,
    tempered_weights,
    weighted_mean,
)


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
    _COLLAPSES_ANYWHERE = True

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
        self._update = Update(self._noise, self._box)
        self._state["warned"] = False
        self._before_step(self._settings())

    def _loaded(self) -> None:
        self._update = Update(self._noise, self._box)

    def _check_group(self, group: dict[str, Any]) -> dict[str, Any]:
        settings: dict[str, Any] = {
            name: checks.number(name, group[name], at_least=0)
            for name in ("lr", "drift", "sigma", "alpha")
        }
        ess = group["ess"]
        if ess is not None and (ess := checks.number("ess", ess, above=0)) > 1:
            raise ValueError(f"ess is a fraction of the swarm and must be in (0, 1], got {ess:g}.")
        settings["ess"] = ess
        return settings

    def _before_step(self, settings: dict[str, Any]) -> None:
        """Warn, once, if the settings break the contraction condition."""
        if not self._state["warned"] and contraction.rate(*self._terms(settings)) <= 0:
            warnings.warn(contraction.advice(*self._terms(settings)), stacklevel=3)
            self._state["warned"] = True

    def _terms(self, settings: dict[str, Any]) -> tuple[float, float, float, float]:
        """The arguments of the contraction condition."""
        # Anisotropic noise adds the squared distance once in all, not once for each mode.
        trace = 1.0 if self._update.anisotropic else self._state["trace"]
        return settings["lr"], settings["drift"], settings["sigma"], trace

    def _begin(self, start: Start, particles: int) -> None:
        swarm = start.swarm
        if swarm is None:
            swarm = start.centre.new_empty(particles, len(start.centre))
            swarm.normal_(generator=self._generator).mul_(start.spread).add_(start.centre)
            if self._box is not None:
                self._box.reflect_(swarm)
        # The mean squared distance between two particles estimates D_pair of Corollary 3.3.
        pair_distance = 2 * float(on_host(swarm.var(dim=0).sum()))
        proved = self._noise.common and not isinstance(self._noise, AnisotropicNoise)
        bound = particles * pair_distance if proved and self._box is None else None
        self._state.update(swarm=swarm, pair_distance=pair_distance)
        self._state.update(bound=bound, next_bound=bound, log_alpha=None)

    def _advance(self, energies: Array, settings: dict[str, Any]) -> None:
        state = self._state
        if settings["ess"] is None:
            alive, weights = gibbs_support(energies, settings["alpha"])
            state["log_alpha"] = None
        else:
            weights, state["log_alpha"] = tempered_weights(
                energies, settings["ess"] * len(energies)
            )
            alive = None
        consensus = weighted_mean(weights, state["swarm"], alive)  # (2.2)
        if self._box is not None:
            self._box.clamp_(consensus)  # a mean of points on a face can round to outside it
        lr = settings["lr"]
        pull, shake = settings["drift"] * lr, settings["sigma"] * math.sqrt(lr)
        state["variance"] = self._update(state["swarm"], consensus, pull, shake, self._generator)
        state["consensus"], state["effective_size"] = consensus, effective_size(weights)

        # The bound of Corollary 3.3, as a running product because the settings may be scheduled.
        rate = contraction.rate(*self._terms(settings))
        bound = state["bound"] = state["next_bound"] if rate > 0 else None
        state["next_bound"] = None if bound is None else bound * (1 - lr * rate)

    def _converged(self) -> str | None:
        state, settings = self._state, self._settings()
        # A pull of less than half a unit in the last place is rounded away.
        pull = min(1.0, max(settings["drift"] * settings["lr"], 1e-3))
        stall = torch.finfo(self.swarm.dtype).eps * float(state["consensus"].norm()) / pull
        if float(state["variance"]) > max(1e-12 * state["pair_distance"], stall**2):
            return None
        return "the swarm has reached consensus, which for HilbertCBO need not be at a minimum"

    def _patience(self) -> float:
        settings = self._settings()
        return max(150, 15 / max(settings["drift"] * settings["lr"], 1e-6))

    def _diagnostics(self) -> dict[str, float]:
        bound, log_alpha = self._state["bound"], self._state["log_alpha"]
        scalars = {} if bound is None else {"swarm/variance_bound": bound}
        if log_alpha is not None:
            scalars["log10/alpha"] = log_alpha / math.log(10)
        return scalars
