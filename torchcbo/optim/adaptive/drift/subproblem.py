"""The step on a linearization: a quadratic program within a trust radius.

It has two stages, as in the method of Byrd and Omojokun. The first finds how far the violation of
the linearized constraints can fall within the radius, and the second minimizes the model without
giving that up. So it has an answer when they are flat, repeated or contradictory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.linear import cholesky

# A step within these shares of the radius is long enough, and at most so many tries look for one.
_NEAR_RADIUS, _TRIES = (0.7, 1.2), 10
# The share of the radius that the first stage may use.
_NORMAL_SHARE = 0.7
# The least damping, beside that which holds a step to the radius. With constraints it is larger,
# because their program works from the unconstrained minimum, which must not be too far off.
_LEAST_DAMPING, _LEAST_CONSTRAINED = 1e-12, 1e-5
# The least weight of the first stage's step, beside its violation.
_LEAST_WEIGHT = 1e-10
# A miss below this share of the tolerance is none, so that rounding can't make a contradiction.
_DEAD_ZONE = 0.01


@dataclass(frozen=True)
class Step:
    """
    Attributes:
        damping: of the second stage.
        limited: whether the radius cut it short.
        infeasible: whether the linearized constraints can't be met at any radius.
    """

    offset: Array
    multipliers: Array
    damping: float
    limited: bool
    infeasible: bool


@dataclass(frozen=True)
class Subproblem:
    """
    Attributes:
        jacobian: (A, T) of all outputs.
        curvature: (A, A) of the energy and the constraints, if there are any.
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
        return ((misses - _DEAD_ZONE * self.columns.tolerance) / self.units).max(-1, initial=0)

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
        before, near, _ = self.columns.split(here)
        after, far, _ = self.columns.split(outputs + offset @ self.jacobian)
        fall = float(before - after + (near - far) @ (near + far) / 2)
        if self.curvature is not None:
            fall -= float(offset @ self.curvature @ offset) / 2
        return fall + (penalty * self.relief(here, outputs, offset) if penalty else 0.0)

    def solve(self, outputs: Array, radius: float, damping: float | None = None) -> Step:
        """The step from a point with these (T,) `outputs`, damped as given or to the radius."""
        energy, residuals, _ = self.columns.split(self.jacobian)
        slopes = energy + residuals @ self.columns.split(outputs)[1]
        rows, room, sources = self._inequalities(outputs, radius)
        soft, count = sources >= 0, self.columns.constraints
        normal, weight, infeasible = np.zeros(len(slopes)), _LEAST_WEIGHT, False
        if (before := float(-room[soft].min(initial=0))) > 0:
            (normal, _), weight = _within(
                lambda weight: _least_violation(rows, room, soft, weight),
                _NORMAL_SHARE * radius,
                _LEAST_WEIGHT,
                max(min(before / (2 * _NORMAL_SHARE * radius), 1e100) ** 2, _LEAST_WEIGHT),
            )
            left = float((rows[soft] @ normal - room[soft]).max(initial=0))
            infeasible = weight == _LEAST_WEIGHT and left > before / 100
            # A little more than is left, so that the second stage has a choice.
            room = room + soft * (left + min(left, max(before - left, 1e-6 * left) / 100))

        def tangential(damping: float) -> tuple[Array, Array]:
            root = cholesky(self.hessian + damping * np.eye(len(slopes)))
            return _least_quadratic(root, slopes, rows, room) or (normal, np.zeros(len(room)))

        softest = max(1e-8 * self.hessian.diagonal().min(), 1e-150)
        steep = max(float(np.linalg.norm(slopes)) / radius, softest)
        least = steep * (_LEAST_CONSTRAINED if len(room) else _LEAST_DAMPING)
        least, reach = (least, radius) if damping is None else (damping, math.inf)
        (offset, forces), damping = _within(tangential, reach, least, steep)
        # An equality's two sides are the constraint and, further down, its negative.
        signed = np.bincount(sources[soft], forces[soft], count + self.columns.zero)
        signed[: self.columns.zero] -= signed[count:]
        if self.limits is not None:
            offset = offset.clip(*self.limits)
        limited = weight > _LEAST_WEIGHT or damping > least
        return Step(offset, signed[:count] / self.units, damping, limited, infeasible)

    def _inequalities(self, outputs: Array, radius: float) -> tuple[Array, Array, Array]:
        """`rows @ offset <= room`, and the constraint behind each row; -1 for a bound."""
        zero, size = self.columns.zero, len(self.jacobian)
        rows = (self.columns.split(self.jacobian)[2] / self.units).T
        values = self.columns.split(outputs)[2] / self.units
        slack = _DEAD_ZONE * self.columns.tolerance / self.units
        rows = np.concatenate([rows, -rows[:zero]])
        room = np.concatenate([slack - values, slack[:zero] + values[:zero]])
        # What is out of reach is left out.
        (sources,) = (room < 2 * radius * np.linalg.norm(rows, axis=1)).nonzero()
        rows, room = rows[sources], room[sources]
        if self.limits is not None:
            gaps = np.concatenate([-self.limits[0], self.limits[1]])
            (near,) = (gaps < 2 * radius).nonzero()
            sides = np.zeros((len(near), size))
            sides[np.arange(len(near)), near % size] = np.where(near < size, -1, 1)
            rows, room = np.concatenate([rows, sides]), np.concatenate([room, gaps[near]])
            sources = np.concatenate([sources, np.full(len(near), -1)])
        return rows, room, sources


def _within(
    solve: Callable[[float], tuple[Array, Array]], radius: float, least: float, enough: float
) -> tuple[tuple[Array, Array], float]:
    """Damp a step until it is about as long as the radius. Returns that damping too."""
    answer = solve(least)
    if (longer := float(np.linalg.norm(answer[0]))) <= _NEAR_RADIUS[1] * radius:
        return answer, least
    low, high, damping, best = least, math.inf, enough, (answer, least)
    for _ in range(_TRIES):
        answer = solve(damping)
        if (length := float(np.linalg.norm(answer[0]))) > _NEAR_RADIUS[1] * radius:
            low, longer, best = damping, length, (answer, damping) if high == math.inf else best
        else:
            high, shorter, best = damping, length, (answer, damping)
            if length >= _NEAR_RADIUS[0] * radius:
                break
        if high == math.inf:
            damping *= 30
        else:  # The length is about a power of the damping, but the bracket must shrink.
            share = math.log(longer / radius) / math.log(longer / max(shorter, 1e-300))
            damping = low * (high / low) ** min(max(share, 0.3), 0.9)
    return best


def _least_violation(rows: Array, room: Array, soft: Mask, weight: float) -> tuple[Array, Array]:
    """The offset of least `weight |offset|^2 + t^2`, where every `soft` row may miss by t."""
    widened = np.column_stack([rows / math.sqrt(weight), -1.0 * soft])
    found = _nearest(widened, room, float(-room.min()) * math.sqrt(weight) ** 0.5)
    offset = np.zeros(rows.shape[1]) if found is None else found[0][:-1] / math.sqrt(weight)
    return offset, np.empty(0)


def _least_quadratic(
    root: Array, slopes: Array, rows: Array, room: Array
) -> tuple[Array, Array] | None:
    """Least `slopes @ d + |root.T @ d|^2 / 2` with `rows @ d <= room`, and the multipliers."""
    from scipy.linalg.lapack import dtrtrs

    point, forces = -dtrtrs(root, slopes, lower=True)[0], np.zeros(len(room))
    if len(room):
        rows = dtrtrs(root, rows.T, lower=True)[0].T
        if (found := _nearest(rows, room - rows @ point, None)) is None:
            return None
        point, forces = point + found[0], found[1]
    return dtrtrs(root, point, lower=True, trans=1)[0], forces


def _nearest(rows: Array, room: Array, length: float | None) -> tuple[Array, Array] | None:
    """The shortest point with `rows @ point <= room`, and the rows' multipliers, if there is one.

    Lawson and Hanson reduce this to non-negative least squares with a column for each row, so time
    and memory are linear in their number. It is accurate if `length` is near the answer's.
    """
    from scipy.optimize import nnls

    norms = np.linalg.norm(rows, axis=1) + 1e-300
    distances = -room / norms
    if not distances.max() > 0:
        return np.zeros(rows.shape[1]), np.zeros(len(room))
    length = length or float(distances.max())
    system = np.vstack([-rows.T / norms, (distances / length).clip(-1e8)])
    if not np.isfinite(system).all():
        return None
    try:
        weights = nnls(system, np.eye(len(system))[-1], maxiter=20 * len(system))[0]
    except (RuntimeError, np.linalg.LinAlgError):  # it went round in circles
        return None
    if not (remainder := 1 - float(system[-1] @ weights)) > 1e-13:
        return None
    weights *= length / remainder
    return system[:-1] @ weights, weights / norms
