"""What the method is given: the unknowns' scales and bounds, and the layout of the outputs."""

from functools import cached_property

import numpy as np

from torchcbo.fields import saved, stored
from torchcbo.local.arrays import Array, Modes

DOUBLE = float(np.finfo(np.float64).eps)


@stored("parts")
class Parts:
    """A row of T outputs is the energy, and then so many of each of these.

    >>> parts = Parts(residuals=1, absolute=1, nonpositive=2)
    >>> row = np.array([10.0, 4.0, -3.0, -1.0, 0.5])
    >>> parts.value(row), parts.misses(row).tolist()
    (21.0, [0.0, 0.5])

    Attributes:
        tolerance: the miss of a constraint up to which a point is feasible.
        eps: the relative precision of the outputs' dtype.
    """

    residuals: int = saved("residuals", default=0)
    absolute: int = saved("absolute", default=0)
    zero: int = saved("zero", default=0)
    nonpositive: int = saved("nonpositive", default=0)
    tolerance: float = saved("tolerance", finite=True, default=0.0)
    eps: float = saved("eps", finite=True, default=DOUBLE)

    @cached_property
    def fits(self) -> slice:
        """Where the residuals are in a row."""
        return slice(1, 1 + self.residuals)

    @cached_property
    def kinks(self) -> slice:
        """Where the entries are that count by their absolute values."""
        return slice(self.fits.stop, self.fits.stop + self.absolute)

    @cached_property
    def limits(self) -> slice:
        """Where the constraints are, `zero` first."""
        return slice(self.kinks.stop, self.kinks.stop + self.constraints)

    @property
    def constraints(self) -> int:
        return self.zero + self.nonpositive

    @property
    def total(self) -> int:
        return self.limits.stop

    def value(self, row: Array) -> float:
        """The objective, without any penalty."""
        residuals = row[self.fits]
        value = row[0] + residuals.dot(residuals) / 2
        return float(value + np.abs(row[self.kinks]).sum() if self.absolute else value)

    def misses(self, row: Array) -> Array:
        """By how much each constraint is missed."""
        values = row[self.limits]
        return np.concatenate([np.abs(values[: self.zero]), np.maximum(values[self.zero :], 0)])

    def worst_miss(self, row: Array) -> float:
        return float(self.misses(row).max()) if self.constraints else 0.0

    def is_feasible(self, row: Array) -> bool:
        return self.worst_miss(row) <= self.tolerance


@stored("local problem")
class Problem:
    """
    Attributes:
        origin: (M,) where the whole search began.
        scale: (M,) a prior deviation, or a typical change, of each unknown.
        order: the modes that may move, in the order in which they are worth opening.
        parts: it may be set as late as the first outputs are told.
        eps: the relative precision to which the objective is handed a point.
        workers: how many points take no longer than one.
    """

    origin: Array = saved("origin", "M", finite=True)
    scale: Array = saved("scale", "M", finite=True)
    lower: Array = saved("lower", "M")
    upper: Array = saved("upper", "M")
    order: Modes = saved("order", "_")
    parts: Parts = saved("parts", default_factory=Parts)
    eps: float = saved("eps", finite=True, default=DOUBLE)
    workers: int = saved("workers", default=1)
    seed: int = saved("seed", default=0)

    def units(self, x: Array) -> Array:
        """(M,) the lengths in which moves from `x` are measured. They start as `scale`, and grow
        with an unknown that has left its origin far behind."""
        size = np.abs(x)
        travelled = np.minimum(size, np.abs(x - self.origin)) / 2
        return np.maximum(np.maximum(self.scale, travelled), self.eps**0.5 * size + 1e-300)

    def inside(self, points: Array) -> Array:
        """The nearest points within the bounds."""
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def damage(self) -> str | None:
        return None if self.workers else "there are no workers"
