"""A poll: is anything lower along any one unknown, at any scale?

Each side of each direction has a ladder of steps. It goes down while the energy rises, and up while
that stays flat or keeps falling. Where it jumps from flat to steep, the flat stretch is walked by
doubling, which can't miss the next value of a rounded unknown. Its edge is then bisected, since a
dip may lie just before the rise. A mode that a solved model of the residuals has determined is not
polled: its Jacobian has shown more than the steps would.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.check import Verdict
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.host import Array, Mask, Modes, as_array
from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.accuracy import LEAST_DIGITS, beyond_luck
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.evaluator import Purpose
from torchcbo.optim.handle import Run
from torchcbo.schema import saved, stored

# The first step, beside an unknown's size, and the factors down and up the ladder.
_FIRST, _DOWN, _UP = 1e-2, 100.0, 30.0
# The longest step, which is as far as a search across a plateau goes, and the shortest.
_LONGEST, _SHORTEST = 2.0**27, 1e-30
# A step is undone if no more than this share of it is left.
_UNDONE = 1e-6
# The edge of a flat stretch is found once the steps on either side differ by this factor.
_EDGE = 1.02
# A rise within so many times a parabola's is no jump.
_CONTINUOUS = 10
# The power of the precision that is lost in a rise from an energy.
_RISE_DIGITS = 0.75
# A model has determined a mode if the next step up its ladder would rise by so many roundings.
_DETERMINED = 10
# Two places are the same if they differ by this share of the sizes.
_SAME_PLACE = 1e-5
# A random objective is evaluated so often at the point itself, to measure its noise.
_REPEATS = 8
# A poll spends about this many evaluations on an unknown, and in all as many as the search has.
_PER_UNKNOWN = 8
# So many unknowns have a direction of their own, however short the search was.
_LEAST_ALONE = 64
# Under `tol` the user wants to stop soon, and the poll is this many times smaller.
_THRIFT = 8


@stored("poll")
class Poll(Stage):
    """The leading unknowns have a direction each; the others share them, in bands that double.

    Attributes:
        order: the free modes, by falling prior variance; `edges` cuts it into directions.
        sizes: each mode's offset at a step of 1.
        steps, rises: a row for each rung, with a column for each side. A side that is finished has
            step 0, and a rise still to be measured is NaN.
        foreseen: the leading directions whose rise a model has given, and which need no steps.
        gained: how far the energy has fallen since the first swarm.
        enough: a fall or a rise that the user doesn't care about.
        slack: a fall that comes from the constraints' tolerance.
        knows_kinks: whether they are those of absolute values, which the run's model has solved.
        noise: a change that noise explains; if random, None until the point is evaluated again.
    """

    point: Array = saved("point", "M", finite=True)
    energy: float = saved("energy", finite=True)
    order: Modes = saved("order", "_")
    edges: list[int] = saved("edges", "_")
    sizes: Array = saved("sizes", "M", finite=True)
    steps: Array = saved("steps", "r s", finite=True)
    rises: Array = saved("rises", "r s")
    foreseen: int = saved("foreseen")
    gained: float = saved("gained")
    enough: float = saved("enough")
    constrained: bool = saved("constrained")
    slack: float = saved("slack")
    eps: float = saved("eps", finite=True)
    noise: float | None = saved("noise")
    knows_kinks: bool = saved("knows_kinks", default=False)

    @staticmethod
    def around_best(context: Context, alone: int | None = None) -> "Poll":
        """Begin a poll in which the first `alone` unknowns have directions of their own."""
        run, state = context.run, context.state
        gained, state.check.verdict = state.gained(), Verdict.UNDER_WAY
        enough = (context.limits.tol or 0.0) * gained
        if alone is None:
            alone = max(_LEAST_ALONE, context.searched // _PER_UNKNOWN)
            alone //= _THRIFT if enough else 1
        point, prior = as_array(run.tally.best), as_array(run.start.spread)
        sizes = np.maximum(np.abs(point), prior) * (prior > 0)
        if run.box is not None:
            sizes = np.minimum(sizes, as_array(run.box.upper) - as_array(run.box.lower))
        order = np.argsort(-as_array(run.eigenvalues), kind="stable")
        order = order[sizes[order] > 0]
        foreseen, columns = _foreseen_rises(run, point, sizes), run.tally.columns
        order = order[np.argsort(foreseen[order] == 0, kind="stable")]
        alone = max(alone, known := int(np.count_nonzero(foreseen)))
        edges = list(range(min(alone, len(order)) + 1))
        while edges[-1] < len(order):
            edges.append(min(2 * edges[-1], len(order)))
        banded = order[alone:]  # Signs keep the slopes in a band from cancelling.
        sizes[banded] *= np.random.default_rng(0).choice([-1, 1], len(banded))
        steps = np.full((1, 2 * len(edges) - 2), _FIRST)
        rises = steps * np.nan
        rises[0, : 2 * known] = foreseen[order[:known]].repeat(2)
        eps = max(run.tally.eps, torch.finfo(run.tally.best.dtype).eps)
        return Poll(
            point=point,
            energy=run.tally.best_energy,
            order=order,
            edges=edges,
            sizes=sizes,
            steps=steps,
            rises=rises,
            foreseen=known,
            knows_kinks=bool(columns and columns.absolute and run.modelled and run.box is None),
            gained=gained,
            enough=enough,
            constrained=run.tally.violations is not None,
            slack=run.slack(),
            eps=eps,
            noise=None if state.is_random(run) else run.noise,
        )

    def rows(self, context: Context) -> int:
        return len(self.waiting(context.run.particles))

    def advance(self, context: Context) -> None:
        run, sides = context.run, self.waiting(context.run.particles)
        points = self.points(sides, run)
        evaluation = context.evaluate(points, Purpose.CHECK)
        with uninterrupted():
            self.enter(sides, points, evaluation)
            run.offer(evaluation, points)

    def finish(self, context: Context) -> None:
        if self.finds_lower() or self.has_kinked_band():
            return
        if not len(self.order) or (context.limits.tol and context.run.modelled):
            context.state.check.conclude(Verdict.MINIMUM, context.run, self.margin)

    def waiting(self, most: int) -> Modes:
        """Up to `most` sides whose next step is to be measured; none, once it is done."""
        if self.noise is None and len(self.order):
            return np.zeros(min(most, _REPEATS), dtype=np.int64)
        return np.flatnonzero(np.isnan(self.rises[-1]) & (self.steps[-1] > 0))[:most]

    def points(self, sides: Modes, run: Run) -> Tensor:
        """The (len(sides), M) points of their next steps."""
        return self._at(sides, self.steps[-1, sides] * (self.noise is not None), run)

    def enter(self, sides: Modes, points: Tensor, evaluation: Evaluation) -> None:
        """Take the evaluation of `points`."""
        rises = evaluation.energies - self.energy
        if self.noise is None:
            self.noise = beyond_luck(self.energy, evaluation.energies)
            return
        rises = np.where(rises < 0, np.minimum(rises + self.slack, 0), rises)
        if evaluation.violations is not None:
            outside = evaluation.violations > evaluation.columns.tolerance
            rises = np.where(outside, np.abs(evaluation.energies - self.energy), rises)
        # A step that a bound or rounding has undone ends its ladder, and its rise is no measure.
        moved = np.abs(as_array(points) - self.point)[:, self.order] / np.abs(
            self.sizes[self.order]
        )
        undone = moved.max(axis=1) <= _UNDONE * self.steps[-1, sides]
        self.rises[-1, sides] = np.where(undone, np.minimum(rises, 0), rises)
        self.steps[-1, sides[undone]] = 0
        if not len(self.waiting(1)) and (steps := self._next_steps()).any():
            self.steps = np.vstack([self.steps, steps])
            self.rises = np.vstack([self.rises, steps * np.nan])

    @property
    def usual_rise(self) -> float:
        """The rise at a first step; no more than the search has gained, as the sizes may be off."""
        rises = np.sort(self.rises[0][(self.rises[0] > 0) & (self.rises[0] < math.inf)])
        rise = float(rises[(len(rises) - 1) // 2]) if len(rises) else 0.0
        return min(rise, self.gained if self.gained > self._lost + self.slack else abs(self.energy))

    @property
    def rounding(self) -> float:
        """A change of the energy that means nothing, in a usual direction."""
        return self._lost + self.eps**_RISE_DIGITS * self.usual_rise

    @property
    def roundings(self) -> Array:
        """The same for each side. A stiff unknown must not hide the fall of a mild one."""
        first = np.nan_to_num(self.rises[0], posinf=self.usual_rise).reshape(-1, 2)
        share = self.eps**_RISE_DIGITS
        own = np.abs(first).max(axis=1).clip(share * self.usual_rise, self.usual_rise)
        return self._lost + share * own.repeat(2)

    @property
    def margin(self) -> float:
        """A fall that is no reason to doubt the point."""
        return max(self.rounding, self.enough) + self.slack

    def finds_lower(self) -> bool:
        falls = -np.fmin.reduce(self.rises, axis=0, initial=0)
        return bool(falls[falls > self.roundings].sum() > self.enough)

    def has_kinked_band(self) -> bool:
        """Whether the energy rises like a V along a band, as it does at bounds and at kinks.

        Then no scale shows the one unknown in the band that would lower it.
        """
        paired = (self.steps[:, ::2] == self.steps[:, 1::2]) & (self.steps[:, ::2] > 0)
        bends = np.where(paired, self.rises[:, ::2] + self.rises[:, 1::2], np.nan)
        down = (
            (self.steps[1:, ::2] < self.steps[:-1, ::2]) & self._banded() & (not self.knows_kinks)
        )
        return bool((down & (bends[1:] > np.maximum(bends[:-1] / _DOWN**1.5, self.rounding))).any())

    def widths(self) -> Array:
        """(M,) deviations for a new run: where the energy fell most, or rises by a usual amount."""
        rises, steps = np.nan_to_num(self.rises, nan=math.inf, posinf=math.inf), self.steps
        usual, longest = max(self.usual_rise, self.rounding, self.enough), 1.0
        if self.constrained:  # The energy's rise says little where the constraints set the shape.
            usual, longest = max(usual, self.gained, abs(self.energy)), _FIRST
        mild = (rises <= 2 * usual) & (steps <= longest)
        shortest = np.where(steps > 0, steps, _FIRST).min(axis=0)
        sides = np.maximum((steps * mild).max(axis=0), shortest)
        sides[(rises == math.inf).all(axis=0)] = math.inf  # a wall says nothing of the width
        sides = np.nan_to_num(sides.reshape(-1, 2).min(axis=1), posinf=shortest.min())
        parabolas = np.sqrt(
            max(self.usual_rise, self.rounding, self.enough) / rises[0, : 2 * self.foreseen : 2]
        )
        sides[: self.foreseen] = _FIRST * np.minimum(parabolas, 1)
        at_lowest = steps[rises.argmin(axis=0), np.arange(steps.shape[1])]
        fell = (at_lowest * (rises.min(axis=0) < -self.roundings)).reshape(-1, 2).max(axis=1)
        return self._by_mode(np.maximum(sides, fell)) * np.abs(self.sizes)

    def level_modes(self) -> Mask:
        """(M,) those in which a first step changes nothing, to either side."""
        level = (np.abs(self.rises[0]) <= self.roundings).reshape(-1, 2).all(axis=1)
        return self._by_mode(level.astype(float)) > 0

    def away_from_walls(self) -> Array:
        """(M,) where the objective fails on one side only, the sign of the other; else zero."""
        failed = (self.rises[0] == math.inf).astype(float)
        return self._by_mode(failed[1::2] - failed[::2]) * np.sign(self.sizes)

    def damage(self) -> str | None:
        whole = self.steps.shape[1] == 2 * len(self.edges) - 2 and len(self.steps) > 0
        return None if whole and self.edges[-1] == len(self.order) else "the directions don't fit"

    @property
    def _lost(self) -> float:
        return self.eps**LEAST_DIGITS * abs(self.energy) + (self.noise or 0.0)

    def _banded(self) -> Mask:
        return np.diff(self.edges) > 1

    def _by_mode(self, values: Array) -> Array:
        """(M,) from a value for each direction; zero in fixed modes."""
        by_mode = np.zeros(len(self.point))
        by_mode[self.order] = np.repeat(values, np.diff(self.edges))
        return by_mode

    def _at(self, sides: Modes, steps: Array, run: Run) -> Tensor:
        points = np.tile(self.point, (len(sides), 1))
        for point, side, step in zip(points, sides, steps, strict=True):
            modes = self.order[self.edges[side // 2] : self.edges[side // 2 + 1]]
            point[modes] += (-step if side % 2 else step) * self.sizes[modes]
        return run.admitted(points)

    def _next_steps(self) -> Array:
        # The best point is a lucky sample, so chance alone gives rises of twice the noise.
        steps, rises, flat = self.steps, self.rises, self.roundings + (self.noise or 0.0)
        with np.errstate(all="ignore"):
            level = np.where(np.abs(rises) <= flat, steps, 0).max(axis=0)
            steep = np.where(rises > flat, steps, math.inf).min(axis=0)
            rise = np.where(steps == steep, rises, 0).max(axis=0)
            gap, lowest = steep / level, np.fmin.reduce(rises, axis=0)
            fell, last = lowest < -self.roundings, steps[-1]
            ladder = np.sort(steps, axis=0)
            skipped = (ladder[1:] > 2 * ladder[:-1]) & (ladder[:-1] > 0) & (ladder[1:] <= steep)
            doubled = 2 * np.where(skipped, ladder[:-1], math.inf).min(axis=0, initial=math.inf)
            jump = rise > _CONTINUOUS * flat * gap**2
            following = np.select(
                [fell, steep == math.inf, level == 0, jump],
                [
                    last * _UP * ((rises[-1] == lowest) & (last == steps.max(axis=0))),
                    level * _UP,
                    steep / _DOWN * ((rise > self.enough) | self._banded().repeat(2)),
                    np.where(doubled < math.inf, doubled, (level + steep) / 2 * (gap > _EDGE)),
                ],
            )
        following[: 2 * self.foreseen] = 0
        return following * ((last > 0) & (following > _SHORTEST) & (following < _LONGEST))


def _foreseen_rises(run: Run, point: Array, sizes: Array) -> Array:
    """(M,) a solved model's rise at a first step, in the modes that it has determined; else 0."""
    ended, energy, curvatures = run.scheme.local, run.tally.best_energy, np.zeros(len(point))
    if ended and run.modelled and np.allclose(ended.state.x, point, 0, _SAME_PLACE * sizes):
        slopes = ended.state.jacobian[ended.problem.parts.fits]
        curvatures[ended.state.active] = np.square(slopes).sum(axis=0)
    rises = curvatures * (_FIRST * sizes) ** 2 / 2
    rounding = run.tally.eps**LEAST_DIGITS * abs(energy) + run.noise
    # A mode that has never moved may rest on a saddle, which a Jacobian can't see.
    moved = np.abs(point - as_array(run.start.centre)) > _SAME_PLACE * sizes
    return np.where(moved & (_UP**2 * rises > _DETERMINED * rounding), rises, 0.0)
