"""`minimize` on a list of objectives: the first is searched, and each later one refines that."""

import math
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import pairwise

from torchcbo.driver.limits import Ending, Stop
from torchcbo.driver.result import Level, Result
from torchcbo.host import Array, as_array
from torchcbo.levels.extrapolation import discretization_error
from torchcbo.levels.hierarchy import Fidelity, reusable
from torchcbo.levels.level import RESERVED, LevelJob, Stopped, require_same_outputs
from torchcbo.levels.refinement import Handover, refine
from torchcbo.objectives.evaluator import Evaluator
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.base import Space

_NO_VALUE = "The last level has given no value, so x is the answer of one below it."


def minimize_on_levels(fidelities: list[Fidelity], space: Space) -> Result:
    levels = _levels(fidelities, reusable(space))
    with ExitStack() as working:
        try:
            for count, level in enumerate(levels, start=1):
                working.enter_context(level.working())
                require_same_outputs(levels[:count])
            _climb(levels)
        except KeyboardInterrupt:
            for level in levels:
                if not level.has_ended:
                    level.end(Stop(Ending.INTERRUPTED))
    last = levels[-1]
    for below, level in pairwise(levels):
        if math.isnan(level.result.fun) and not level.run.tally.steps:
            message = f"{level.stop.message} {_NO_VALUE}"
            level.result = replace(level.result, x=below.result.x, message=message)
    if last.run.basis is None:
        last.run.layout.write(last.result.x)
    ends = tuple(Level(one.result.x, one.result.fun, one.evaluator.evaluations) for one in levels)
    return replace(
        last.result,
        message=" ".join([last.result.message, *(one.note for one in levels if one.note)]),
        levels=ends,
        discretization_error=discretization_error([b.fun - a.fun for a, b in pairwise(ends)]),
    )


def _levels(fidelities: list[Fidelity], space: Space) -> list[LevelJob]:
    """Each one's `Job` checks the options, and is resumed from its part of a checkpoint."""
    ranks, levels = Evaluator(), []
    for fidelity in fidelities:
        levels.append(level := LevelJob(fidelity, space, ranks.sibling()))
        level.run.layout.write(level.run.start.centre)  # resuming has moved any parameters
    if not isinstance((run := levels[0].run).opt, AdaptiveCBO):
        raise ValueError(
            f"A list of levels needs AdaptiveCBO: {run.method} builds no model that a finer "
            "level could keep. Minimize one level at a time, with init= the last one's x."
        )
    if (budget := fidelities[0].limits.evaluations) < (least := run.particles + 1 + RESERVED):
        raise ValueError(
            f"max_evaluations is {budget} on the first level, whose search needs at least {least}. "
            "Raise it, or use fewer particles."
        )
    return levels


def _climb(levels: list[LevelJob]) -> None:
    first, last = levels[0], levels[-1]
    if first.fidelity.file:
        first.fidelity.file.is_open = True
    first.search()
    handover = Handover.after_search(first)
    for below, level in pairwise(levels):
        if below.stop.ending is Ending.INTERRUPTED:
            raise KeyboardInterrupt
        handover = refine(level, below, handover)
    if last.stop.ending not in (Ending.INTERRUPTED, Ending.CALLBACK):
        for level in levels[:-1]:
            _improve(level, as_array(last.result.x))


def _improve(level: LevelJob, point: Array) -> None:
    """Let the last level's `point` be a lower one's answer too, if it is better there.

    Else what `tol` has left to gain there would pass for an error of the discretization.
    """
    with suppress(Stopped):
        found, run = level.evaluation(level(point[None], is_urgent=True)), level.run
        energy = float(found.energies[0])
        if found.violation(0) <= run.tally.tolerance and energy < run.sign * level.result.fun:
            x = run.admitted(point[None])[0]
            level.result = replace(level.result, x=x, fun=run.sign * energy)
