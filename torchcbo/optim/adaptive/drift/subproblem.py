"""The step on a linearization: a convex program within a trust radius.

It has two stages, as in the method of Byrd and Omojokun. The normal stage finds how far the
violation of the linearized constraints can fall within the radius, and the tangential stage
minimizes the model without giving that up. So there is a step when they are flat, repeated or
contradictory. Damping holds each stage to the radius, as in Levenberg and Marquardt's method.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array
from torchcbo.local import convex
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.radius import damped_to, least_violation, solve

# The share of the radius that the normal stage may use.
_NORMAL_SHARE = 0.7
# The least damping, as a share of that which would hold any step to the radius.
_LEAST_DAMPING = 1e-12
# The same with inequalities, whose solver starts at the unconstrained minimum and needs it near.
_LEAST_CONSTRAINED_DAMPING = 1e-5
# A miss below this share of the tolerance is none, so that rounding can't make a contradiction.
DEAD_ZONE = 0.01
# A constraint or a bound that is more than so many radii away can't bind, and is left out.
_REACH = 2


@dataclass(frozen=True)
class Step:
    """
    Attributes:
        multipliers: of the constraints.
        signs: the slope of each absolute value at the step's end, between -1 and 1 at a kink.
        damping: of the tangential stage.
        limited: whether the radius cut it short.
        infeasible: whether the linearized constraints can't be met at any radius.
    """

    offset: Array
    multipliers: Array
    signs: Array
    damping: float
    limited: bool
    infeasible: bool


@dataclass(frozen=True)
class Subproblem:
    """
    Attributes:
        jacobian: (A, T) of all outputs.
        curvature: (A, A) what the outputs' own second derivatives add to the Hessian, if known.
        hessian: that, plus the residuals' Gauss-Newton matrix.
        units: in which each constraint's miss is counted.
        limits: the least and the greatest offsets.
    """

    columns: Columns
    jacobian: Array
    curvature: Array | None
    hessian: Array
    units: Array
    limits: tuple[Array, Array] | None

    def violation(self, outputs: Array) -> Array:
        """The largest miss in each row of (..., T) outputs."""
        misses = np.abs(self.columns.misses(self.columns.split(outputs)[2]))
        return ((misses - DEAD_ZONE * self.columns.tolerance) / self.units).max(-1, initial=0)

    def is_infeasible(self, outputs: Array) -> bool:
        misses = self.columns.misses(self.columns.split(outputs)[2])
        return bool(np.abs(misses).max(initial=0) > self.columns.tolerance)

    def merit(self, outputs: Array, penalty: float) -> Array:
        """The objective plus `penalty` times the violation; +inf where a point failed."""
        merits = self.columns.values(outputs) + penalty * self.violation(outputs)
        return np.where(np.isfinite(merits), merits, math.inf)

    def relief(self, here: Array, outputs: Array, offset: Array) -> float:
        """The fall of the violation from `here`, predicted for `offset` from these `outputs`."""
        return float(self.violation(here) - self.violation(outputs + offset @ self.jacobian))

    def fall(self, here: Array, outputs: Array, offset: Array, penalty: float) -> float:
        """The same of the merit."""
        fall = self.columns.fall(here, outputs + offset @ self.jacobian)
        if self.curvature is not None:
            fall -= float(offset @ self.curvature @ offset) / 2
        if penalty:
            fall += penalty * self.relief(here, outputs, offset)
        return fall

    def solve(self, outputs: Array, radius: float, damping: float | None = None) -> Step:
        """The step from a point with these (T,) `outputs`, damped as given or to the radius."""
        columns = self.columns
        rows, room, sources = self._inequalities(outputs, radius)
        soft = sources >= 0  # a constraint may have to be missed, but never a bound
        normal = least_violation(rows, room, soft, _NORMAL_SHARE * radius)

        kink_rows, weights = columns.absolutes(self.jacobian).T, columns.gradient(outputs)
        steepness = float(np.linalg.norm(self.jacobian @ weights))
        columns.absolutes(weights)[:] = 0  # the program has these entries themselves
        program = convex.Program(
            self.hessian,
            self.jacobian @ weights,
            rows,
            room + normal.allowance * soft,
            radius,
            kink_rows,
            columns.absolutes(outputs),
        )

        def tangential(damping: float) -> convex.Solution:
            damped = self.hessian + damping * np.eye(len(self.hessian))
            return solve(replace(program, hessian=damped))

        if damping is None:
            enough = max(steepness / radius, self._negligible_damping(kink_rows, radius))
            least = enough * (_LEAST_CONSTRAINED_DAMPING if len(room) else _LEAST_DAMPING)
            solution, damping = damped_to(radius, tangential, least, enough)
        else:
            solution, least = tangential(damping), damping

        # An equality's two sides are the constraint and, further down, its negative.
        count = columns.constraints
        signed = np.bincount(sources[soft], solution.multipliers[soft], count + columns.zero)
        signed[: columns.zero] -= signed[count:]
        return Step(
            offset=solution.point if self.limits is None else solution.point.clip(*self.limits),
            multipliers=signed[:count] / self.units,
            signs=solution.signs,
            damping=damping,
            limited=normal.limited or damping > least,
            infeasible=normal.infeasible,
        )

    def _negligible_damping(self, kink_rows: Array, radius: float) -> float:
        """One that is small beside the model, for when its gradient vanishes and gives no scale."""
        stiffness = self.hessian.diagonal().min() + np.linalg.norm(kink_rows) / radius
        return max(1e-8 * stiffness, 1e-150)

    def _inequalities(self, outputs: Array, radius: float) -> tuple[Array, Array, Array]:
        """`rows @ offset <= room`, and the constraint behind each row; -1 for a bound."""
        zero, size = self.columns.zero, len(self.jacobian)
        rows = (self.columns.split(self.jacobian)[2] / self.units).T
        values = self.columns.split(outputs)[2] / self.units
        slack = DEAD_ZONE * self.columns.tolerance / self.units
        rows = np.concatenate([rows, -rows[:zero]])
        room = np.concatenate([slack - values, slack[:zero] + values[:zero]])
        (sources,) = (room < _REACH * radius * np.linalg.norm(rows, axis=1)).nonzero()
        rows, room = rows[sources], room[sources]
        if self.limits is not None:
            gaps = np.concatenate([-self.limits[0], self.limits[1]])
            (near,) = (gaps < _REACH * radius).nonzero()
            sides = np.zeros((len(near), size))
            sides[np.arange(len(near)), near % size] = np.where(near < size, -1, 1)
            rows, room = np.concatenate([rows, sides]), np.concatenate([room, gaps[near]])
            sources = np.concatenate([sources, np.full(len(near), -1)])
        return rows, room, sources
