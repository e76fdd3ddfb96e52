"""The paper's rates and bounds for `HilbertCBO` with common noise and no bounds, as numbers.

`lr`, `drift`, `sigma` and `alpha` are the optimizer's settings, and `trace` is `noise.trace`.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU
from torchcbo.optim.hilbert.contraction import contraction_rate

__all__ = [
    "contraction_rate",
    "error_bound",
    "largest_step",
    "pair_distance",
    "plateau_iteration",
    "preparedness",
    "variance_bound",
]


def largest_step(*, drift: float, sigma: float, trace: float) -> float:
    """The `lr` below which the swarm contracts (Theorem 3.1); 0 if it does at none.

    >>> largest_step(drift=1.0, sigma=0.5, trace=2.0)
    1.5
    """
    room = contraction_rate(lr=0, drift=drift, sigma=sigma, trace=trace)
    return room / float(drift) ** 2 if room > 0 else 0.0


def pair_distance(swarm: Any) -> float:
    """The mean squared distance between two rows of an `(N, M)` swarm.

    For a first swarm of independent draws, this estimates the paper's D_pair without bias.

    >>> pair_distance([[0, 0], [3, 4]])
    25.0
    """
    swarm = checks.tensor("swarm", swarm, device=CPU)
    if swarm.ndim != 2 or len(swarm) < 2 or not swarm.isfinite().all():
        raise ValueError(
            f"swarm must be finite and of shape (N, M) with N >= 2, got {tuple(swarm.shape)}."
        )
    return 2 * float(swarm.var(dim=0).sum())


def variance_bound(
    steps: int,
    *,
    particles: int,
    pair_distance: float,
    lr: float,
    drift: float,
    sigma: float,
    trace: float,
) -> float:
    """N (1 - h m)^n D_pair, which bounds the expected variance after n steps (Corollary 3.3).

    It holds for any settings, but falls only where the rate m is positive. `opt.variance` is of
    the swarm last evaluated, so compare it with the bound for `opt.steps - 1`.

    >>> variance_bound(3, particles=10, pair_distance=4, lr=0.5, drift=1, sigma=0.5, trace=2)
    5.0
    """
    steps = checks.count("steps", steps, least=0)
    particles = checks.count("particles", particles, least=2)
    first = particles * checks.number("pair_distance", pair_distance, at_least=0)
    rate = contraction_rate(lr=lr, drift=drift, sigma=sigma, trace=trace)
    try:
        return first and first * max(0.0, 1 - float(lr) * rate) ** steps
    except OverflowError:
        return math.inf


def error_bound(energies: Any, *, minimum: float, alpha: float, epsilon: float = 0.5) -> float:
    """The bound of Theorem 4.3 on the final gap, estimated from a first swarm's `(N,)` energies.

    It holds where `preparedness` is not negative, and it bounds the luckiest of all runs (the
    essential infimum), not a typical one. At a large `alpha` the estimate is only the best
    sample's gap, and overstates the bound.

    Args:
        minimum: the least energy in the basis's span.
        epsilon: in (0, 1). A smaller one loosens the bound, and eases the condition for it.

    >>> round(error_bound([3.0, 3.0], minimum=1.0, alpha=10.0, epsilon=math.exp(-1)), 9)
    2.1
    """
    alpha = checks.number("alpha", alpha, above=0)
    return -(math.log(_fraction(epsilon)) + _log_mean_weight(energies, minimum, alpha)) / alpha


def preparedness(
    swarm: Any,
    energies: Any,
    *,
    minimum: float,
    semiconvexity: float,
    semiconcavity: float,
    alpha: float,
    lr: float,
    drift: float,
    sigma: float,
    trace: float,
    epsilon: float = 0.5,
) -> float:
    """The margin by which a first swarm meets the condition of Theorem 4.3, in log space.

    This is the natural logarithm of the condition's left side over its right, so the swarm is
    well prepared if it is at least 0. It is -inf if the settings do not contract.

    Args:
        swarm: `(N, M)`, independent draws; `energies`, `(N,)`, are theirs.
        minimum: the least energy in the basis's span.
        semiconvexity: C, such that the energy's Hessian is at least -C; 0 if it is convex.
        semiconcavity: L, such that the Hessian is at most L.
        epsilon: as in `error_bound`.

    >>> settings = dict(minimum=0, semiconvexity=0, semiconcavity=2, alpha=1, lr=0.01, drift=1)
    >>> preparedness([[0.1], [-0.1]], [0.01, 0.01], sigma=0.2, trace=1, **settings) > 0
    True
    """
    alpha = checks.number("alpha", alpha, above=0)
    convex = checks.number("semiconvexity", semiconvexity, at_least=0)
    concave = checks.number("semiconcavity", semiconcavity, at_least=0)
    rate = contraction_rate(lr=lr, drift=drift, sigma=sigma, trace=trace)
    spread = pair_distance(swarm) * len(swarm)
    left = math.log1p(-_fraction(epsilon)) + _log_mean_weight(energies, minimum, alpha)
    if len(energies) != len(swarm):
        raise ValueError(f"energies must have shape ({len(swarm)},), one for each particle.")
    if rate <= 0:
        return -math.inf
    # The paper's fraction, with h cancelled: gamma^2 + zeta^2 = h (2 lambda - m).
    curvature = (2 * float(drift) * convex + concave * (2 * float(drift) - rate)) / (2 * rate)
    if curvature * spread == 0:
        return math.inf
    return left - math.log(curvature * spread) - math.log(alpha)


def plateau_iteration(gaps: Any, *, window: int = 50, tolerance: float = 0.05) -> int:
    """The paper's n*: the first step whose gap is within 5% of the mean of the last 50.

    A run that is still falling at its end has no plateau, and gets an n* inside the window.

    Args:
        gaps: the consensus's energy gap at steps 0, 1, ...

    >>> plateau_iteration([9.0, 3.0, 1.04, 1.0, 1.0], window=2)
    2
    """
    window = checks.count("window", window)
    tolerance = checks.number("tolerance", tolerance, at_least=0)
    gaps = _numbers("gaps", gaps)
    if len(gaps) < window or not gaps.isfinite().all():
        raise ValueError(f"gaps must be at least window={window} finite numbers, got {len(gaps)}.")
    tail = gaps[-window:]
    plateau = tail.mean().clamp(min=tail.min())  # the mean of equal numbers can round below them
    return int((gaps <= plateau + tolerance * plateau.abs()).nonzero()[0])


def _log_mean_weight(energies: Any, minimum: float, alpha: float) -> float:
    """log E[exp(-alpha (energy - minimum))]; a failed evaluation has weight zero."""
    energies, minimum = _numbers("energies", energies), checks.number("minimum", minimum)
    gaps = torch.where(energies.isnan(), math.inf, energies - minimum)
    if gaps.min() < -1e-6 * abs(minimum):
        raise ValueError(
            f"minimum={minimum:g} is above an energy, {minimum + float(gaps.min()):g}. Give the "
            "least energy, or a lower bound on it."
        )
    return float(torch.logsumexp(-alpha * gaps.clamp(min=0), dim=0)) - math.log(len(gaps))


def _numbers(name: str, values: Any) -> Tensor:
    numbers = checks.tensor(name, values, device=CPU)
    if numbers.ndim != 1 or len(numbers) == 0:
        raise ValueError(f"{name} must have shape (N,) with N >= 1, got {tuple(numbers.shape)}.")
    return numbers


def _fraction(epsilon: float) -> float:
    if (epsilon := checks.number("epsilon", epsilon, above=0)) >= 1:
        raise ValueError(f"epsilon must be in (0, 1), got {epsilon:g}.")
    return epsilon
