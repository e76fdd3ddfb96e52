"""The paper's contraction condition, Theorem 3.1."""

import math

from torchcbo import checks


def contraction_rate(*, lr: float, drift: float, sigma: float, trace: float) -> float:
    """The rate m = 2 lambda - lambda^2 h - sigma^2 trace, with h = `lr` and lambda = `drift`.

    If m > 0, the expected squared distance between two particles shrinks at least by the factor
    1 - h m at each step.

    >>> contraction_rate(lr=0.5, drift=1.0, sigma=0.5, trace=2.0)
    1.0
    """
    return rate(
        checks.number("lr", lr, at_least=0),
        checks.number("drift", drift, at_least=0),
        checks.number("sigma", sigma, at_least=0),
        checks.number("trace", trace, at_least=0),
    )


def rate(lr: float, drift: float, sigma: float, trace: float) -> float:
    """`contraction_rate`, for numbers that were checked already."""
    return drift * (2 - drift * lr) - sigma * sigma * trace


def advice(lr: float, drift: float, sigma: float, trace: float) -> str:
    """Say that the condition m > 0 is broken, and name settings that keep it."""
    problem = (
        f"lr={lr:g}, drift={drift:g} and sigma={sigma:g} break the contraction condition "
        f"2*drift - drift**2*lr - sigma**2*trace > 0 (here trace is {trace:.4g}), so the swarm "
        "may spread instead of reaching consensus."
    )
    changes = ""
    if drift == 0:
        drift, changes = 1.0, "drift=1 and "
    if drift * lr >= 2:
        lr = 1 / drift
        changes += f"lr={lr:.3g} and "
    largest = math.sqrt(rate(lr, drift, 0, trace) / trace)
    return f"{problem} {changes}sigma={0.9 * largest:.2g} would do."
