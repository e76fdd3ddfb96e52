"""A search on one level: from the user's start, or from where the level below has ended."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

from torchcbo.driver.job import Job
from torchcbo.driver.limits import Ending, Limits
from torchcbo.driver.result import Result
from torchcbo.driver.state import SearchState
from torchcbo.host import Array, as_array
from torchcbo.levels.hierarchy import Fidelity
from torchcbo.levels.lesson import Lesson
from torchcbo.levels.objective import LevelObjective, Stopped
from torchcbo.optim.base import Space
from torchcbo.optim.handle import Run

# A lower level's search leaves so many evaluations, for comparing it with the others.
RESERVED = 3
# Past the target, a lower level goes on to this multiple of its count, as the next may lie higher.
_OVERSHOOT = 3


@dataclass(frozen=True)
class Reached:
    """Where a level has ended.

    Attributes:
        point: (M,) from which the next level goes on.
        reference: the (M,) best point of the first swarm, from which gains are counted.
        lesson: what its search, or else the last one below it, has learned.
        noisy: whether its search has seen the objective to be random.
        note: what the message must say of how it went.
    """

    result: Result
    point: Array
    reference: Array | None = None
    lesson: Lesson | None = None
    noisy: bool = False
    note: str = ""

    def corrected(self, result: Result) -> "Reached":
        """The end of the next level, if that has made no search."""
        return Reached(result, as_array(result.x), self.reference, self.lesson)

    def ended_by(self, *endings: Ending) -> bool:
        return self.result.message.startswith(tuple(ending.value for ending in endings))


@dataclass(frozen=True)
class WarmStart:
    """The (M,) `point` lies `gain` below the reference, and perhaps `left` above the minimum."""

    point: Array
    lesson: Lesson
    gain: float
    left: float


def _own_limits(fidelity: Fidelity, limits: Limits) -> Limits:
    """Only the last level has the target. The others get no stricter `tol` either: solved more
    exactly, a coarse model is merely exploited where it is wrong."""
    if fidelity.is_last:
        return limits
    return replace(
        limits,
        evaluations=limits.evaluations - RESERVED,
        target=None,
        goal=None if limits.target is None else _PastTarget(limits),
    )


def search(objective: LevelObjective, space: Space, warm: WarmStart | None = None) -> Reached:
    """Raises `Stopped` if the budget can't pay for a swarm."""
    fidelity, spent = objective.fidelity, objective.evaluations
    limits = _own_limits(fidelity, fidelity.limits_left(spent))
    if limits.evaluations < objective.run.particles:
        raise Stopped(fidelity.limits.out_of_budget())
    section = fidelity.section("search")
    if warm is not None:
        limits = replace(limits, restarts=0)
        section = fidelity.section("sequel", hashlib.sha256(warm.point.tobytes()).hexdigest())

    def after_step(opt: Any) -> Any:
        lesson.watch(job.context)
        callback = fidelity.options.get("callback")
        return callback and callback(opt)

    def note_lesson() -> None:
        assert section is not None
        lesson.watch(job.context)
        section.sequel = lesson.as_data(job.context.run)

    objective.restore_parameters()
    options = fidelity.options | {"checkpoint": section, "callback": after_step}
    job = Job(fidelity.model, space, limits, objective.evaluator.sibling(), **options)
    job.title, context = fidelity.title, job.context
    if warm is not None and not context.run.tally.steps:
        warm.lesson.teach(context.run, warm.point, objective.eps, warm.left)
        context.state.inherited_gain = warm.gain
    lesson = Lesson.of(context, section and section.sequel)
    if section is not None:
        section.before_saving = note_lesson
    with fidelity.named_in_errors():
        result = job.run()

    objective.searched += result.nfev
    objective.failed += result.failures
    objective.columns = objective.columns or context.run.tally.columns
    witness = context.state.witness
    result = _in_users_terms(result, fidelity, spent)
    point = lesson.answer(context)
    reference = None if witness is None else as_array(witness)
    point = as_array(result.x) if point is None else point
    return Reached(result, point, reference, lesson, context.state.is_random(context.run))


def _in_users_terms(result: Result, fidelity: Fidelity, spent: int) -> Result:
    """With the limits that were given, and with counts that include those `spent` before."""
    message = result.message
    for stop in (fidelity.limits.out_of_budget(), fidelity.limits.out_of_time()):
        if message.startswith(stop.ending.value):
            message = f"{stop.message} {message.partition('. ')[2]}".strip()
    counts = [spent + count for count in result.history["evaluations"]]
    return replace(result, message=message, history=result.history | {"evaluations": counts})


@dataclass(frozen=True)
class _PastTarget:
    """The `Goal` of a lower level, if the last has the target in these `limits`."""

    limits: Limits

    def gap(self, run: Run, state: SearchState) -> float:
        return 0.0

    def ends_run(self, run: Run, state: SearchState) -> bool:
        reached = self._reached_at(run, state)
        return reached is not None and state.evaluations[-1] >= _OVERSHOOT * reached

    def wants_restart(self, run: Run, state: SearchState) -> bool:
        allowed = state.restarts < self.limits.most_restarts(self.limits.tol is not None)
        return allowed and self._reached_at(run, state) is None

    def _reached_at(self, run: Run, state: SearchState) -> int | None:
        """The evaluations with which this run reached the target."""
        assert self.limits.target is not None
        target, progress = run.sign * self.limits.target, state.course.progress
        if state.course.lowest > target:
            return None
        return state.evaluations[-sum(energy <= target for energy in progress)]
