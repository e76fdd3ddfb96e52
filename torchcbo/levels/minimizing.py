"""`minimize` on a list of objectives: the first is searched, and each later one refines that."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import pairwise

from torchcbo.driver.job import Job
from torchcbo.driver.limits import Ending, Limits, Stop
from torchcbo.driver.result import Level, Result
from torchcbo.host import Array, as_array
from torchcbo.levels.extrapolation import discretization_error
from torchcbo.levels.hierarchy import Fidelity
from torchcbo.levels.objective import LevelObjective, Stopped, require_same_outputs
from torchcbo.levels.refinement import refine
from torchcbo.levels.search import RESERVED, Reached, search
from torchcbo.objectives.evaluator import Evaluator
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.base import Space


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
            reached.append(refine(objective, below, lower, space))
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


def _improved(reached: Reached, objective: LevelObjective, point: Array) -> Reached:
    """A lower level's end, or the last one's `point` if that is better on this level too.

    Else what `tol` has left to gain there would pass for an error of the discretization.
    """
    (sample,), sign = objective.if_affordable(point[None]), objective.run.sign
    if not (objective.is_feasible(sample) and sample.energy < sign * reached.result.fun):
        return reached
    x = objective.run.admitted(point[None])[0]
    return replace(reached, result=replace(reached.result, x=x, fun=sign * sample.energy))
