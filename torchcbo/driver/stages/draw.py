"""The draw that begins a cheap restart: many points, each of which differs in only a few modes.

The coarsest modes decide the basin, and are few enough for random points to cover them.
"""

import math
from enum import Enum

import numpy as np

from torchcbo.driver.check import Verdict
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.host import Array, as_array
from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.evaluator import Purpose
from torchcbo.optim.adaptive.knowledge import first_modes
from torchcbo.optim.handle import Run
from torchcbo.schema import saved, stored

# The points of a draw; more in the first, on which a run that creeps depends.
_POINTS, _FIRST_POINTS = 52, 104
# The modes that it spans, with any that tie with those.
_COARSEST = 4
# A draw of single modes has so many points for each of a run's first modes, and so many at most.
_POINTS_PER_MODE, _MOST_POINTS = 20, 400


class Pattern(Enum):
    ABOUT_BEST = "about best"  # which can lead, basin by basin, far into the prior's tails
    ABOUT_START = "about start"
    SINGLE_MODES = "single modes"  # the best point, with one mode drawn anew


@stored("draw")
class Draw(Stage):
    """So many points are `waiting` to be drawn. The others describe the best one so far."""

    pattern: Pattern = saved("pattern")
    waiting: int = saved("waiting")
    point: Array | None = saved("point", "M", finite=True, default=None)
    energy: float = saved("energy", default=math.inf)
    violation: float = saved("violation", default=math.inf)

    @staticmethod
    def of(pattern: Pattern, context: Context) -> "Draw":
        if pattern is not Pattern.SINGLE_MODES:
            return Draw(
                pattern=pattern, waiting=_POINTS if context.state.basins.tries else _FIRST_POINTS
            )
        modes = first_modes(context.run.eigenvalues, context.run.start.spread)[0]
        return Draw(pattern=pattern, waiting=min(_POINTS_PER_MODE * len(modes), _MOST_POINTS))

    def rows(self, context: Context) -> int:
        return min(self.waiting, context.first_particles)

    def advance(self, context: Context) -> None:
        run = context.run
        points = run.admitted(self._points(context))
        evaluation = context.evaluate(points, Purpose.DRAW)
        leader = evaluation.leader
        found = float(evaluation.energies[leader]), evaluation.violation(leader)
        with uninterrupted():
            self.waiting -= len(points)
            context.state.basins.credit -= len(points)
            run.offer(evaluation, points)
            if run.tally.order(*found) < run.tally.order(self.energy, self.violation):
                self.point, (self.energy, self.violation) = as_array(points[leader]), found

    def finish(self, context: Context) -> None:
        """A verdict holds for any point nearly as low, but must not for one in another basin."""
        run, check = context.run, context.state.check
        elsewhere = self.pattern is not Pattern.SINGLE_MODES and self.holds_best(run)
        if elsewhere and self.energy < check.energy:
            check.verdict = Verdict.OPEN

    def holds_best(self, run: Run) -> bool:
        return (self.energy, self.violation) == (run.tally.best_energy, run.tally.best_violation)

    def _points(self, context: Context) -> Array:
        run, rows = context.run, self.rows(context)
        centre, spread, best = map(as_array, (run.start.centre, run.start.spread, run.tally.best))
        random = np.random.default_rng([run.seed, context.searched])
        if self.pattern is Pattern.SINGLE_MODES:
            modes = random.choice(first_modes(run.eigenvalues, run.start.spread)[0], rows)
            points = np.tile(best, (rows, 1))
            points[np.arange(rows), modes] = random.normal(centre[modes], spread[modes])
            return points
        modes = first_modes(run.eigenvalues, run.start.spread, _COARSEST)[0]
        middle = best if self.pattern is Pattern.ABOUT_BEST and run.is_best_near() else centre
        points = np.tile(centre, (rows, 1))
        points[:, modes] = random.normal(middle[modes], spread[modes], (rows, len(modes)))
        return points
