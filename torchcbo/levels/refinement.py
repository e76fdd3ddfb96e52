"""From one level's answer to the next one's, by the first of these ways that is open:

1. The finer level's values correct the answer, and probes show that this is within `tol`.
2. The finer level goes on from there by its own differences, and is checked as usual.
3. If the two are too unlike, it is searched from the start, as if it were alone.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.driver.limits import Ending, Stop
from torchcbo.driver.truncation import of_local_model
from torchcbo.host import Array, as_array
from torchcbo.levels.correction import Corrected, Model, correct
from torchcbo.levels.hierarchy import did_not_help
from torchcbo.levels.lesson import Lesson, teach
from torchcbo.levels.level import LevelJob, Stopped, require_same_outputs
from torchcbo.levels.method import LocalMethod, resumed
from torchcbo.local.arrays import norm
from torchcbo.optim.adaptive.drift import parts_of

# A level helps the next if their changes from the start to its answer differ by a smaller share.
_ALIKE = 0.2
# With no `tol`, the correction aims for this one, and the search goes on from there.
_TOL = 1e-7
# Modes are kept only if they gain this share of what is allowed on the finer level too.
_USEFUL = 0.1
# If more than this share of the gain is hidden, the coarse answer costs more than it saves.
_NEAR = 1e-4


@dataclass(frozen=True)
class Handover:
    """The cheapest `model` that stands for a level, and its `first` outputs, at the start.

    Attributes:
        point, lesson: where the level has ended, and what was learned on the way.
        is_checked: whether the point is a minimum, as probes see no saddle or plateau.
    """

    model: Model
    first: Array
    point: Array
    lesson: Lesson | None
    is_checked: bool = False

    @staticmethod
    def after_search(level: LevelJob) -> "Handover":
        result, lesson, context = level.result, level.lesson, level.job.context
        energy = level.run.sign * result.fun
        if lesson is None or lesson.is_beaten_by(energy, result.violation, context):
            return Handover(level, level.first, as_array(result.x), lesson)
        return Handover(level, level.first, lesson.state.x, lesson, result.success)


def refine(level: LevelJob, below: LevelJob, lower: Handover) -> Handover:
    """Go on from where the level `below` has ended."""
    limits, run, warm = level.fidelity.limits, level.run, None
    with level.correcting():
        y = level(lower.point[None], is_urgent=True)[0]
        level.offer(as_array(run.start.centre)[None], level.first[None])
        require_same_outputs([below, level])
        if below.stop.ending is not Ending.CALLBACK:
            warm = _corrected(level, lower, y, below.job.context.state.is_random(below.run))

    if below.stop.ending is Ending.CALLBACK:
        level.end(Stop(Ending.CALLBACK))
    elif warm is not None and warm.is_checked and not run.tally.steps:
        reason = f"probes show that the corrected answer is within tol={limits.tol:g}."
        level.end(Stop(Ending.CONVERGED, reason))
        assert warm.lesson is not None
        error = of_local_model(run.basis, warm.lesson.problem, warm.lesson.state)
        level.result = replace(level.result, truncation_error=error)
        return warm
    elif level.evaluator.is_late():
        level.end(level.job.search.at_target() or limits.out_of_time())
    else:
        if warm is not None and not run.tally.steps:
            teach(run, warm.point, warm.lesson)
        level.search(is_warm=warm is not None)
        if warm is None and run.tally.steps:
            level.note = did_not_help(level.fidelity)
    return Handover.after_search(level)


def _corrected(level: LevelJob, lower: Handover, y: Array, is_random: bool) -> Handover | None:
    """From the `lower` point, where this level gives `y`. None if that is of no use."""
    limits, x, lesson = level.fidelity.limits, lower.point, lower.lesson
    if level.columns is None or math.isnan(y[0] + level.first[0]):
        return None
    parts = parts_of(level.columns, level.eps)
    first, tol = parts.value(level.first), limits.tol or _TOL
    if lesson is not None and lesson.state.x is x and not is_random:
        least = _USEFUL * tol * abs(first - parts.value(lesson.state.y))
        lesson, y = _unexploited(level, lesson, y, least)
        x = lesson.state.x
    gain = abs(first - parts.value(y))
    if not (gain and _are_alike(level, y, lower.first, lower.model(x[None])[0])):
        return None
    if lesson is None:
        return Handover(level, level.first, x, None)

    problem, is_checked = replace(lesson.problem, parts=parts), False
    model = Corrected(lower.model, level, x, y, problem.units(x))
    may_end = lower.is_checked and limits.tol is not None and limits.target is None
    method = LocalMethod(problem, lesson.state, tol * gain, may_buy=may_end)
    if not is_random:
        with suppress(Stopped):
            is_checked = correct(model, method) and may_end and method.confirms(model)
    if method.hidden > max(_NEAR, tol) * gain:
        return None
    lesson = replace(lesson, problem=problem, state=resumed(method.state, model.x, model.y))
    return Handover(model, lower.first, model.x, lesson, is_checked)


def _unexploited(level: LevelJob, lesson: Lesson, y: Array, least: float) -> tuple[Lesson, Array]:
    """Without the last modes, unless they gain at `least` so much here; and the outputs there."""
    parts = lesson.problem.parts
    multipliers = lesson.state.weights[parts.limits]
    lowest = parts.value(y) + multipliers @ y[parts.limits]
    while len(lesson.sizes) > 1:
        rival = level(lesson.points[-2, None])[0]
        value = parts.value(rival) + multipliers @ rival[parts.limits]
        if not value < lowest + least:
            break
        lesson, y, lowest = lesson.before_widening(), rival, min(lowest, value)
    return lesson, y


def _are_alike(level: LevelJob, y: Array, their_first: Array, theirs: Array) -> bool:
    """Whether it has changed from the start to outputs `y` as the level below has."""
    found = level.evaluation(np.array(np.broadcast_arrays(level.first, y, their_first, theirs)))
    if found.failures:
        return False
    outputs = found.energies[:, None], found.columns.split(found.table)[2]
    changes = [(part[1] - part[0], part[3] - part[2]) for part in outputs]
    return all(norm(ours - other) <= _ALIKE * norm(ours) for ours, other in changes)
