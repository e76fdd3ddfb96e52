"""A convex program, and the test of an answer to it by duality."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchcbo.local.arrays import Array
from torchcbo.local.convex.cholesky import cholesky, solve_lower

# An answer's objective may be off by this share of what it gains.
_OF_GAIN = 1e-2
# It may be beyond an inequality by this share of how far it goes.
_OF_LENGTH = 1e-3
# Both may also be off by this share of the program's scale, which matters for an answer near zero.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Solution:
    """
    Attributes:
        multipliers: of the inequalities; none is negative.
        signs: the slope that each absolute value has there, between -1 and 1 at its kink.
    """

    point: Array
    multipliers: Array
    signs: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Program:
    """Least `slopes @ x + x @ hessian @ x / 2 + sum(|kink_values + kink_rows @ x|)`, with
    `rows @ x <= room`. The Hessian is positive definite, and the inequalities can be met.

    Attributes:
        length: of an `x` that would count as long.
    """

    hessian: Array
    slopes: Array
    rows: Array
    room: Array
    length: float
    kink_rows: Array = field(default_factory=lambda: np.empty((0, 0)))
    kink_values: Array = field(default_factory=lambda: np.empty(0))

    def __post_init__(self) -> None:
        if not len(self.kink_values):
            object.__setattr__(self, "kink_rows", np.empty((0, len(self.slopes))))

    @cached_property
    def root(self) -> Array:
        """The Hessian's lower Cholesky factor."""
        return cholesky(self.hessian)

    @cached_property
    def row_norms(self) -> Array:
        return np.linalg.norm(self.rows, axis=1)

    @cached_property
    def scale(self) -> float:
        """The size of the objective's first-order terms within `length`."""
        steepness = np.linalg.norm(self.slopes) + np.linalg.norm(self.kink_rows)
        return float(np.abs(self.kink_values).sum() + steepness * self.length)

    def change(self, point: Array) -> float:
        """The objective at `point`, less that at zero."""
        kinked = np.abs(self.kink_values + self.kink_rows @ point) - np.abs(self.kink_values)
        return float(self.slopes @ point + point @ self.hessian @ point / 2 + kinked.sum())

    def gradient(self, solution: Solution) -> Array:
        """Of the Lagrangian; zero at the optimum."""
        smooth = self.slopes + self.hessian @ solution.point
        return smooth + solution.signs @ self.kink_rows + solution.multipliers @ self.rows

    def gap(self, solution: Solution) -> float:
        """How far the objective may be from the least that it takes at points of this length."""
        point, gradient = solution.point, self.gradient(solution)
        entries = self.kink_values + self.kink_rows @ point
        complementarity = (np.abs(entries) - solution.signs * entries).sum()
        complementarity += solution.multipliers @ np.abs(self.room - self.rows @ point)
        # The Lagrangian can fall no more than its curvature allows, nor than its slope does.
        by_curvature = np.square(solve_lower(self.root, gradient)).sum() / 2
        by_slope = np.linalg.norm(gradient) * (self.length + np.linalg.norm(point))
        return float(complementarity + min(by_curvature, by_slope))

    def trespass(self, point: Array) -> float:
        """The distance by which `point` is beyond the inequality that it misses most."""
        return float(((self.rows @ point - self.room) / (self.row_norms + 1e-300)).max(initial=0))

    def is_solved_by(self, solution: Solution) -> bool:
        point = solution.point
        if self.trespass(point) > _OF_LENGTH * np.linalg.norm(point) + _ROUNDING * self.length:
            return False
        # In a thin wedge the multipliers are huge, and magnify the rounding of `room`.
        scale = self.scale + float(solution.multipliers @ self.row_norms) * self.length
        return self.gap(solution) <= _OF_GAIN * abs(self.change(point)) + _ROUNDING * scale
