"""`HilbertCBO`: its arguments, and their checks."""

from typing import Any

from torchcbo import checks
from torchcbo.noise import Noise
from torchcbo.optim import format1
from torchcbo.optim.base import Space, SwarmOptimizer
from torchcbo.optim.hilbert import contraction
from torchcbo.optim.hilbert.scheme import HilbertScheme
from torchcbo.optim.scheme import Settings
from torchcbo.optim.start import Start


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
        bounds: (lower, upper) on the coefficients, each a number or (M,); or SciPy's forms.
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
    _scheme: HilbertScheme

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
            scale=1.0 if scale is None else scale,
            bounds=bounds,
            maximize=maximize,
            seed=seed,
        )

    def _check_group(self, group: dict[str, Any]) -> Settings:
        settings: Settings = {
            name: checks.number(name, group[name], at_least=0)
            for name in ("lr", "drift", "sigma", "alpha")
        }
        ess = group["ess"]
        if ess is not None and (ess := checks.number("ess", ess, above=0)) > 1:
            raise ValueError(f"ess is a fraction of the swarm and must be in (0, 1], got {ess:g}.")
        settings["ess"] = ess
        return settings

    def _begin(self, start: Start, particles: int) -> HilbertScheme:
        return HilbertScheme.begin(start, particles, self._setup)

    def _advice(self) -> str | None:
        terms = self._scheme.contraction_terms(self._setup)
        return contraction.advice(*terms) if contraction.rate(*terms) <= 0 else None

    def _upgrade(self, state_dict: dict[str, Any]) -> HilbertScheme:
        values = state_dict["state"][0]
        return HilbertScheme(
            **format1.shared(state_dict),
            **format1.pick(values, "pair_distance bound next_bound log_alpha"),
            trace=1.0 if state_dict["noise"]["anisotropic"] else values["trace"],
        )
