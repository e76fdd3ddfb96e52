"""Is there a ridge between the start and the best point? A wide first swarm may have crossed one.

This is Ursem's hill-valley test (1999).
"""

import numpy as np

from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.host import as_array
from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.evaluator import Purpose
from torchcbo.schema import saved, stored

# The shares of the way at which it looks, closer together where the start's own basin lies.
_PLACES = np.array([0.0, 0.04, 0.12, 0.25, 0.4, 0.6, 0.8])


@stored("ridge")
class RidgeTest(Stage):
    """`found` is None until the line has been evaluated."""

    found: bool | None = saved("found", default=None)

    def rows(self, context: Context) -> int:
        return len(_PLACES) if self.found is None else 0

    def advance(self, context: Context) -> None:
        run = context.run
        start, best = as_array(run.start.centre), as_array(run.tally.best)
        points = run.admitted(start + np.outer(_PLACES, best - start))
        evaluation = context.evaluate(points, Purpose.CHECK)
        ranks = [
            run.tally.order(e, evaluation.violation(i)) for i, e in enumerate(evaluation.energies)
        ]
        with uninterrupted():
            self.found = ranks != sorted(ranks, reverse=True)
            run.offer(evaluation, points)

    def finish(self, context: Context) -> None:
        context.state.basins.ridge_tested = True
