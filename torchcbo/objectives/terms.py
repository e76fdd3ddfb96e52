"""`Terms`: what an objective returns when one solve gives more than one number."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from torchcbo import checks

PARTS = ("energy", "residuals", "absolute", "zero", "nonpositive")


@dataclass(frozen=True, eq=False)
class Terms:
    """Residuals and constraints, which an objective may return instead of energies.

    The problem is then: least `energy + sum(residuals^2) / 2 + sum(|absolute|)`, with every entry
    of `zero` equal to 0 and every entry of `nonpositive` at most 0. Each part is a tensor or an
    array with a row for each particle; a function of one point leaves that axis out. The parts and
    their sizes must be the same at every step.

    Args:
        energy: `(N,)`.
        residuals: `(N,)` or `(N, ...)`, real or complex.
        absolute: `(N,)` or `(N, ...)`. Give the entries with their signs: the search then knows
            where the kinks are.
        zero, nonpositive: `(N,)` or `(N, ...)`.
        tolerance: a point is feasible if no constraint misses by more, in its own units.

    >>> from torchcbo import EuclideanBasis, minimize
    >>> def nearest_on_circle(x):
    ...     return Terms(residuals=x - x.new_tensor([3, 4]), zero=x.square().sum(dim=1) - 1)
    >>> minimize(nearest_on_circle, EuclideanBasis(2), seed=0).x.round(decimals=3).tolist()
    [0.6, 0.8]
    """

    energy: Any = None
    _: KW_ONLY
    residuals: Any = None
    absolute: Any = None
    zero: Any = None
    nonpositive: Any = None
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        if all(getattr(self, name) is None for name in PARTS):
            raise ValueError(
                "Terms is empty. Give it energy, residuals, absolute, zero or nonpositive."
            )
        tolerance = checks.number("tolerance", self.tolerance, at_least=0)
        object.__setattr__(self, "tolerance", tolerance)
