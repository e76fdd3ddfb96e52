"""One number to rank constrained particles by: an augmented Lagrangian that tunes itself.

With multipliers y and weights w, a constraint c adds y c + w c^2 / 2 to the energy. An inequality
stops counting where its force, y + w c, would pull.
"""

import math

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.local import Problem, State
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.table import Columns
from torchcbo.schema import saved, stored

# The share of the way to the present forces that the multipliers go in a step.
_RATE = 0.2
# The factor by which a step may change a weight.
_ADJUSTMENT = 1.5
# A constraint is lagging if the consensus misses it by this many of the swarm's deviations.
_LAGGING = 2.0
# A penalty that varies this many times more over the swarm than the rest hides the objective.
_DOMINANT = 3.0
# At a solution the penalty bends this many times more than the Lagrangian does.
_STIFFER = 10.0


@stored("merit")
class Merit:
    multipliers: Array = saved("multipliers", "C", finite=True)
    weights: Array = saved("weights", "C", finite=True)

    @staticmethod
    def for_swarm(evaluation: Evaluation) -> "Merit":
        """No multipliers, and a penalty that varies over the swarm as much as the energy does."""
        columns, alive = evaluation.columns, evaluation.energies < math.inf
        constraints = columns.split(evaluation.table[alive])[2]
        with np.errstate(all="ignore"):
            units = _spread(constraints)
            units = np.where(units > 0, units, np.abs(constraints).max(axis=0))
            units = np.where(units > 0, units, max(columns.tolerance, 1e-100)).clip(1e-100, 1e100)
            penalties = np.square(columns.misses(constraints) / units).sum(axis=1) / 2
            weight = float(_spread(evaluation.energies[alive])) or 1.0
            weight /= max(float(_spread(penalties)), 0.5)  # at least one constraint's worth
            return Merit(multipliers=np.zeros(len(units)), weights=_bounded(weight / units**2))

    @staticmethod
    def at_solution(problem: Problem, state: State) -> "Merit":
        """The local method's multipliers, and a penalty that is stiffer than its Hessian."""
        weights = _STIFFER * state.stiffness.mean() / state.steepness**2
        multipliers = np.nan_to_num(state.weights[problem.parts.limits])
        return Merit(multipliers=multipliers, weights=_bounded(weights))

    def of(self, table: Array, columns: Columns) -> Array:
        """The merits of a table's (N, total) rows; +inf where one failed."""
        with np.errstate(all="ignore"):
            shifts = self._shifts(columns.split(table)[2], columns)
            merits = (
                columns.values(table) + shifts @ self.multipliers + shifts**2 @ self.weights / 2
            )
        return np.where(np.isfinite(merits), merits, math.inf)

    def rank(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation, with merits for energies."""
        merits = self.of(evaluation.table, evaluation.columns)
        if not np.isfinite(merits).any():  # the penalty overflowed
            assert evaluation.violations is not None
            merits = evaluation.violations
        return evaluation.ranked_by(merits)

    def learn(self, evaluation: Evaluation, weights: Array) -> None:
        """Adapt to a swarm whose consensus has these (N,) `weights`."""
        columns, alive = evaluation.columns, evaluation.energies < math.inf
        table = evaluation.table[alive]
        constraints = columns.split(table)[2]
        with np.errstate(all="ignore"):
            shifts = self._shifts(constraints, columns)
            rest = _spread(columns.values(table) + shifts @ self.multipliers)
            penalty = _spread(shifts**2 @ self.weights / 2)
            shift = self._shifts(weights[alive] @ constraints, columns)
            if penalty > _DOMINANT * rest > 0:
                self.weights = _bounded(self.weights / _ADJUSTMENT)
                return
            moved = self.multipliers + _RATE * self.weights * shift
            self.multipliers = np.where(np.abs(moved) < 1e100, moved, self.multipliers)
            lagging = np.abs(shift) > _LAGGING * _spread(constraints)
            lagging &= columns.misses(shift) != 0
            self.weights = _bounded(np.where(lagging, self.weights * _ADJUSTMENT, self.weights))

    def slack(self, columns: Columns) -> float:
        """How much lower the energy can be at points that are only feasible to the tolerance."""
        return float(np.abs(self.multipliers).sum()) * columns.tolerance

    def _shifts(self, constraints: Array, columns: Columns) -> Array:
        """The constraints, with each inequality held where its force vanishes."""
        floor = -self.multipliers / self.weights
        floor[: columns.zero] = -math.inf
        return np.maximum(constraints, floor)


def flagged(columns: Columns, table: Array) -> Mask:
    """The rows that miss a constraint which only says pass or fail: one with at most two values."""
    alive, found = np.isfinite(table[:, 0]), np.zeros(len(table), dtype=bool)
    if columns.constraints and np.count_nonzero(alive) > 2:
        values = columns.split(table)[2][alive]
        flags = ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0)
        found[alive] = (np.abs(columns.misses(values))[:, flags] > columns.tolerance).any(axis=1)
    return found


def behind_flags(ranked: Evaluation) -> Evaluation:
    """The same, with flagged particles ranked as failures, unless all are. A penalty would let
    the swarm through, and from beyond a flag no slope leads back."""
    barred = flagged(ranked.columns, ranked.table)
    if not barred.any() or not np.isfinite(ranked.energies[~barred]).any():
        return ranked
    return ranked.ranked_by(np.where(barred, math.inf, ranked.energies))


def _spread(values: Array) -> Array:
    """The deviation along the first axis, from the quartiles, since wild particles are common."""
    ordered, quarter = np.sort(values, axis=0), len(values) // 4
    return (ordered[-1 - quarter] - ordered[quarter]) / 1.35


def _bounded(weights: Array) -> Array:
    return np.nan_to_num(weights, nan=1.0).clip(1e-150, 1e150)
