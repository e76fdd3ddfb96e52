"""What a search has learned and a finer level keeps: the local method's modes and curvature."""

import math
from dataclasses import replace

import numpy as np

from torchcbo import local
from torchcbo.driver.stages.stage import Context
from torchcbo.host import Array
from torchcbo.local import Problem, State
from torchcbo.optim.adaptive.drift import Drift, parts_of
from torchcbo.optim.adaptive.scheme import AdaptiveScheme
from torchcbo.optim.handle import Run
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored


@stored("lesson")
class Lesson:
    """Of the drift that has found the best basin.

    The runs that check a minimum come later, but know less of it. And for a gain of mere rounding
    they may go far in a mode that the coarse model can't see.

    Attributes:
        sizes, points: each number of active modes that it has had, and its last point with those.
    """

    problem: Problem = saved("problem")
    state: State = saved("state")
    sizes: list[int] = saved("sizes", "n")
    points: Array = saved("points", "n M", finite=True)

    def before_widening(self) -> "Lesson":
        """As it was before the last modes were opened."""
        state, size = self.state, self.sizes[-2]
        early = ~state.moves[:, size:].any(axis=1)
        state = replace(
            state,
            x=self.points[-2],
            active=state.active[:size],
            jacobian=state.jacobian[:, :size],
            bends=state.bends[:, :size],
            hessians=None if state.hessians is None else state.hessians[:, :size, :size],
            moves=state.moves[early, :size],
            turns=state.turns[early, :, :size],
            matrix=None if state.matrix is None else state.matrix[:size, :size],
            stiffness=state.stiffness[:size],
            scouts=None,
        )
        return replace(self, state=state, sizes=self.sizes[:-1], points=self.points[:-1])

    def is_beaten_by(self, energy: float, violation: float, context: Context) -> bool:
        parts, y = self.problem.parts, self.state.y
        if not parts.is_feasible(y) or violation > parts.tolerance:
            return violation < parts.worst_miss(y)
        slack = 2 * parts.tolerance * np.abs(self.state.weights[parts.limits]).sum()
        return context.state.is_clearly_below(energy, parts.value(y) - slack)


def teach(run: Run, point: Array, lesson: Lesson | None) -> None:
    """Have a `run` that has made no step begin at the `point`, where any `lesson` is too."""
    centre = run.admitted(point[None])[0]
    run.restart(run.particles, replace(run.start, centre=centre, modelled=lesson is not None))
    if lesson is None or not isinstance(scheme := run.scheme, AdaptiveScheme):
        return

    def prepare(setup: Setup) -> None:
        order = np.concatenate(scheme.known.cloud.modes_and_prior()[:2])
        problem = replace(lesson.problem, order=order, seed=scheme.known.seed_for(setup))
        scheme.phase = Drift.of(local.Run.of(problem, lesson.state), scheme.known)

    run.adopt(scheme, prepare)


def watched(lesson: Lesson | None, context: Context) -> Lesson | None:
    """The lesson after another step."""
    drift, columns = context.run.scheme.local, context.run.tally.columns
    if drift is None or columns is None or not len(y := drift.start.y) or math.isnan(y[0]):
        return lesson
    if (parts := drift.problem.parts).total != parts_of(columns, 0).total:  # they were summed
        return lesson
    stages = {}
    if lesson is not None and lesson.problem.seed == drift.problem.seed:
        stages = dict(zip(lesson.sizes, lesson.points, strict=True))
    elif lesson and not lesson.is_beaten_by(parts.value(y), parts.worst_miss(y), context):
        return lesson
    stages[len(drift.start.active)] = drift.start.x
    points = np.array(list(stages.values()))
    return Lesson(problem=drift.problem, state=drift.start, sizes=list(stages), points=points)
