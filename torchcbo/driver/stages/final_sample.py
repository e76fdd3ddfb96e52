"""The final sample: a few fresh evaluations, which tell whether the best energy was luck."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.stages.stage import Context
from torchcbo.host import as_array
from torchcbo.objectives.accuracy import agree, batch_effect
from torchcbo.objectives.evaluator import Purpose
from torchcbo.optim.handle import Run

# How often the best point is evaluated again, if the objective has few values.
_REPEATS = 24
# An objective has few values if each of them fills so many rows of a swarm, on average.
_ROWS_PER_VALUE = 4


@dataclass(frozen=True)
class FinalSample:
    """It may follow any other stage, since a limit can end the search at any moment.

    Attributes:
        random: whether the objective is.
        violation: at the consensus.
        at_best, at_consensus: the energies of the best point, and of the best run's consensus.
        beyond: the energy twice as far from the start, which exposes a swarm that has collapsed
            on a slope.
    """

    random: bool
    violation: float
    at_best: float
    at_consensus: float
    beyond: float = math.inf

    @staticmethod
    def take(context: Context) -> "FinalSample":
        run, state = context.run, context.state

        def energies_at(points: Tensor) -> list[float]:
            return context.evaluate(points, Purpose.FINAL_SAMPLE).energies.tolist()

        def differ(a: float, b: float, slack: float = 0.0) -> bool:
            return math.isfinite(a - b) and not agree(a, b, run.tally.eps, slack)

        best, lowest, swarm = run.opt.best, run.tally.best_energy, run.tally.energies
        beyond = run.admitted(as_array(2 * best - run.start.centre)[None])[0]
        points = torch.stack([best, state.best_run(run)[1], beyond][: context.final_points])
        first = context.evaluate(points, Purpose.FINAL_SAMPLE)
        energies = first.energies.tolist()
        if len(points) > 2 and not first.violation(2) <= run.tally.tolerance:
            energies[2] = math.inf
        slack = batch_effect(lowest, state.median_energy[0])
        random = state.random or differ(energies[0], lowest, slack)
        if not random and (run.random or energies[0] != lowest):
            # The size of a batch can change the rounding, so compare two that are the same.
            random = any(map(differ, energies, energies_at(points)))
        # An objective with few values, such as a pass or a fail, often repeats by chance.
        few_values = len(np.unique(swarm)) <= len(swarm) // _ROWS_PER_VALUE
        if run.modelled and (model := run.scheme.local) and len(model.state.y):
            few_values = model.state.rough and not run.on_terms  # its batches may be single rows
        repeats = int(min(_REPEATS, context.evaluator.remaining))
        if few_values and not random and repeats > 0:
            random = any(differ(e, lowest, slack) for e in energies_at(best.repeat(repeats, 1)))
        return FinalSample(random, first.violation(1), *energies)

    def is_on_slope(self, run: Run) -> bool:
        better = self.beyond < self.at_best and not agree(self.beyond, self.at_best, run.tally.eps)
        return better and not self.random
