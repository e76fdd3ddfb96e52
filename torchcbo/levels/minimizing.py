"""`minimize` on a list of objectives.

The first level is searched. Each later one takes the first of these ways that is open to it:

1. Its values correct the answer of the level below, and probes show that this is within `tol`.
2. It goes on with that level's search, by its own differences, and is checked as usual.
3. If that level is too unlike it, it is searched from the start, as if it were alone.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchcbo.driver.job import Job
from torchcbo.driver.limits import Ending, Limits, Stop
from torchcbo.driver.result import Level, Result
from torchcbo.host import Array, as_array
from torchcbo.levels.correction import Corrected, correct
from torchcbo.levels.extrapolation import discretization_error
from torchcbo.levels.hierarchy import Fidelity, did_not_help
from torchcbo.levels.objective import LevelObjective, Sample, Stopped, require_same_outputs
from torchcbo.levels.probes import gain_left
from torchcbo.levels.search import RESERVED, Reached, WarmStart, own_limits, search
from torchcbo.objectives.evaluator import Evaluator
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.base import Space

# A level helps the next if their changes from the first swarm to its answer differ by less.
_ALIKE = 0.2
# Steps by the values go on until they promise this share of what `tol` allows.
_SETTLED = 0.03
# With no `tol`, they go on until they promise this share of the gain so far.
_ROUNDING = 1e-12
# Unless probes have told, a level is guessed to have this share of the gain so far left to gain.
_LEFT = 1e-6


def minimize_on_levels(fidelities: list[Fidelity], space: Space) -> Result:
    if isinstance(space, Iterator):  # such as net.parameters(), which every level reads
        space = list(space)
    objectives, reached = _objectives(fidelities, space), list[Reached]()
    last = objectives[-1]
    with ExitStack() as working:
        for objective in objectives:
            working.enter_context(objective.working())
        try:
            _climb(objectives, space, reached)
        except KeyboardInterrupt:
            point = reached[-1].point if reached else as_array(last.run.start.centre)
            for objective in objectives[len(reached) :]:
                result = objective.result(Stop(Ending.INTERRUPTED), False, point)
                reached.append(Reached(result, point))
    levels = tuple(
        Level(one.result.x, one.result.fun, objective.evaluations)
        for one, objective in zip(reached, objectives, strict=True)
    )
    result, notes = reached[-1].result, [one.note for one in reached]
    if math.isnan(result.fun) and not last.searched:
        notes.append("The last level has given no value, so x is the answer of one below it.")
    if last.run.basis is None:
        last.run.layout.write(result.x)
    return replace(
        result,
        nfev=last.evaluations,
        failures=last.failed + last.evaluator.failures,
        message=" ".join(filter(None, [result.message, *notes])),
        levels=levels,
        discretization_error=discretization_error([b.fun - a.fun for a, b in pairwise(levels)]),
    )


def _objectives(fidelities: list[Fidelity], space: Space) -> list[LevelObjective]:
    """A `Job` that never runs checks the options for each, and builds its optimizer."""
    ranks, unlimited, objectives = Evaluator(), Limits.parse(None, None, None, None, None), []
    for fidelity in fidelities:
        run = Job(fidelity.model, space, unlimited, ranks.sibling(), **fidelity.options).context.run
        if not isinstance(run.opt, AdaptiveCBO):
            raise ValueError(
                f"A list of levels needs AdaptiveCBO: {run.method} builds no model that a finer "
                "level could keep. Minimize one level at a time, with init= the last one's x."
            )
        objectives.append(LevelObjective(fidelity, run))
    if (budget := fidelities[0].limits.evaluations) < (least := run.particles + 1 + RESERVED):
        raise ValueError(
            f"max_evaluations is {budget} on the first level, whose search needs at least {least}. "
            "Raise it, or use fewer particles."
        )
    return objectives


def _climb(objectives: list[LevelObjective], space: Space, reached: list[Reached]) -> None:
    """Append each level's end to `reached`, as it comes."""
    first, last = objectives[0], objectives[-1]
    for count, objective in enumerate(objectives, start=1):
        objective.evaluate_start()
        require_same_outputs(objectives[:count])
    if first.fidelity.file:
        first.fidelity.file.is_open = True
    reached.append(search(first, space))
    for below, objective in pairwise(objectives):
        lower = reached[-1]
        if lower.ended_by(Ending.INTERRUPTED):
            raise KeyboardInterrupt
        try:
            reached.append(_refine(objective, below, lower, space))
        except Stopped as stopped:
            if objective.best is None and objective is last:  # for the value of the answer
                with suppress(Stopped):
                    objective(lower.point[None], urgent=True)
            result = objective.result(stopped.stop, False, lower.point)
            reached.append(lower.corrected(result))
    if not reached[-1].ended_by(Ending.INTERRUPTED, Ending.CALLBACK):
        for index, objective in enumerate(objectives[:-1]):
            reached[index] = _improved(reached[index], objective, reached[-1].point)
    if not last.searched:
        last.fidelity.log(last.history())


def _refine(
    objective: LevelObjective, below: LevelObjective, lower: Reached, space: Space
) -> Reached:
    """Go on from where the level `below` has ended."""
    if lower.ended_by(Ending.CALLBACK):
        raise Stopped(Stop(Ending.CALLBACK))
    with objective.fidelity.bar() as objective.show:
        compared = _compared(objective, below, lower)
        outcome = None if compared is None else _by_values(objective, below, lower, *compared)
    if isinstance(outcome, Stop):
        return lower.corrected(objective.result(outcome, True, lower.point))
    if outcome is not None:
        reached = search(objective, space, outcome)
        if not reached.ended_by(Ending.FAILED, Ending.INFEASIBLE):
            return replace(reached, reference=lower.reference)
    return replace(search(objective, space), note=did_not_help(objective.fidelity))


def _compared(
    objective: LevelObjective, below: LevelObjective, lower: Reached
) -> tuple[Sample, float] | None:
    """This level's sample at the `lower` answer and its gain to there, if the levels are alike."""
    if lower.reference is None or math.isnan(lower.result.fun) or below.columns is None:
        return None
    if lower.result.violation > below.columns.tolerance:
        return None
    points = np.array([lower.reference, lower.point])
    (start, here), (their_start, theirs) = objective(points), below(points, urgent=True)
    require_same_outputs([below, objective])
    if math.inf in (start.energy, here.energy, their_start.energy, theirs.energy):
        return None
    gain, their_gain = start.energy - here.energy, their_start.energy - theirs.energy
    change = below.columns.split(start.outputs - here.outputs)[2]
    their_change = below.columns.split(their_start.outputs - theirs.outputs)[2]
    alike = np.linalg.norm(change - their_change) <= _ALIKE * np.linalg.norm(change)
    return (here, abs(gain)) if alike and abs(gain - their_gain) < _ALIKE * abs(gain) else None


def _by_values(
    objective: LevelObjective, below: LevelObjective, lower: Reached, here: Sample, gain: float
) -> Stop | WarmStart:
    """Correct the `lower` answer. Returns why that is a success, or else where to search on."""
    assert lower.lesson is not None
    fidelity = objective.fidelity
    limits = own_limits(fidelity, fidelity.limits)
    allowed, left = (limits.tol or 0.0) * gain, math.inf
    corrected = correct(objective, lower.lesson, here, max(_SETTLED * allowed, _ROUNDING * gain))
    if limits.target is not None and _is_at_target(objective, limits.target):
        return Stop(Ending.TARGET, f"the objective is at {limits.target:g} or better.")
    if limits.target is None and _is_worth_probing(objective, lower, corrected, allowed):
        random = np.random.default_rng([lower.result.nit, fidelity.number])
        left = gain_left(objective, below, lower.lesson, corrected, allowed, random)
    if left < allowed:
        reason = f"probes show that the corrected answer is within tol={limits.tol:g}."
        return Stop(Ending.CONVERGED, reason)
    guess = left if left < gain else max(allowed, _LEFT * gain)
    return WarmStart(corrected.sample.point, lower.lesson, gain, guess)


def _is_worth_probing(
    objective: LevelObjective, lower: Reached, corrected: Corrected, allowed: float
) -> bool:
    """Probes see slopes. That there is no saddle or plateau, the lower check must have shown."""
    feasible = objective.is_feasible(corrected.sample)
    return lower.result.success and feasible and corrected.promise < allowed


def _is_at_target(objective: LevelObjective, target: float) -> bool:
    """Whether the best sample is, and a repeat shows that this was no luck."""
    best = objective.best
    if best is None or not objective.is_feasible(best) or best.energy > objective.run.sign * target:
        return False
    return math.isclose(objective(best.point[None])[0].energy, best.energy, rel_tol=1e-12)


def _improved(reached: Reached, objective: LevelObjective, point: Array) -> Reached:
    """A lower level's end, or the last one's `point` if that is better on this level too.

    Else what `tol` has left to gain there would pass for an error of the discretization.
    """
    with suppress(Stopped):
        (sample,) = objective(point[None], urgent=True)
        fun, sign = reached.result.fun, objective.run.sign
        if objective.is_feasible(sample) and sample.energy < sign * fun:
            x = objective.run.admitted(point[None])[0]
            result = replace(reached.result, x=x, fun=sign * sample.energy)
            return replace(reached, result=result)
    return reached
