"""The choice of the answer, from a last look at the candidates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.check import Verdict
from torchcbo.driver.record import Record
from torchcbo.host import as_array
from torchcbo.optim.handle import Run

# How often the best point is evaluated again, if the objective has few values.
_REPEATS = 24
# The share of the gain so far by which an energy may depend on the rest of its batch, as an
# iterative solver's does.
_BATCH_EFFECT = 1e-4


@dataclass(frozen=True)
class Look:
    """Fresh energies: of the best point; of the best run's consensus; and of a point twice as far
    from the start, which exposes a swarm that collapsed on a slope."""

    evaluations: int
    random: bool
    violation: float  # at the consensus
    at_best: float
    at_consensus: float
    beyond: float = math.inf

    @staticmethod
    def reserve(run: Run) -> int:
        """The evaluations to keep back for a look, which may evaluate its points twice."""
        return 2 * (3 if run.collapses_anywhere else 2)

    @staticmethod
    def take(run: Run, objective: Callable[..., Any], record: Record, budget: float) -> "Look":
        def energies_at(points: Tensor) -> list[float]:
            return run.evaluate(objective, points).energies.tolist()

        def differ(a: float, b: float, slack: float = 0.0) -> bool:
            return math.isfinite(a - b) and not agree(a, b, run, slack)

        best, lowest, swarm = run.opt.best, run.tally.best_energy, run.tally.energies
        beyond = run.admitted(as_array(2 * best - run.start.centre)[None])[0]
        points = torch.stack([best, record.best_run(run)[1], beyond][: Look.reserve(run) // 2])
        first = run.evaluate(objective, points)
        energies = first.energies.tolist()
        if len(points) > 2 and not first.violation(2) <= run.tally.tolerance:
            energies[2] = math.inf
        evaluations, slack = len(points), batch_effect(lowest, record)
        random = record.random or differ(energies[0], lowest, slack)
        if not random and (run.random or energies[0] != lowest):
            # The size of a batch can change the rounding, so compare two that are the same.
            evaluations *= 2
            random = any(map(differ, energies, energies_at(points)))
        # An objective with few values, such as a pass or a fail, often repeats by chance.
        coarse = len(np.unique(swarm)) <= len(swarm) // 4 and not run.modelled
        repeats = int(min(_REPEATS, budget - evaluations))
        if coarse and not random and repeats > 0:
            evaluations += repeats
            random = any(differ(e, lowest, slack) for e in energies_at(best.repeat(repeats, 1)))
        return Look(evaluations, random, first.violation(1), *energies)

    def is_on_slope(self, run: Run) -> bool:
        better = self.beyond < self.at_best and not agree(self.beyond, self.at_best, run)
        return better and not self.random


@dataclass(frozen=True)
class Answer:
    """`note` is what the message must say of it."""

    point: Tensor
    energy: float
    violation: float
    note: str = ""


def choose(run: Run, record: Record, look: Look | None) -> Answer:
    tally = run.tally
    if tally.best_energy == math.inf:
        return Answer(run.opt.best, math.nan, math.nan, "x is the starting point.")
    typical, consensus = record.best_run(run)
    noisy = "The objective is noisy, so x is the consensus and fun"
    if look is None:
        if record.is_random(run) and tally.violations is None:
            return Answer(
                consensus, typical, 0.0, f"{noisy} the median energy of the swarms around it."
            )
    elif math.isfinite(look.at_consensus):
        fresh = look.at_consensus, look.violation
        checked = record.check.verdict_on(tally.best_energy) is Verdict.MINIMUM
        astray = look.at_consensus > look.at_best + record.check.margin
        if look.random and checked and astray and not run.collapses_anywhere:
            below = "The objective is noisy; x is the best sample, and fun one fresh sample there."
            return Answer(run.opt.best, look.at_best, tally.best_violation, below)
        if look.random and (look.violation <= tally.tolerance or not tally.feasible):
            return Answer(consensus, *fresh, f"{noisy} one fresh sample there.")
        if look.random:
            lucky = (
                "The objective is noisy and the consensus not feasible, so x is the best sample."
            )
            return Answer(run.opt.best, look.at_best, tally.best_violation, lucky)
        if tally.order(*fresh) < tally.order(tally.best_energy, tally.best_violation):
            return Answer(consensus, *fresh)
    return Answer(run.opt.best, tally.best_energy, tally.best_violation)


def batch_effect(energy: float, record: Record) -> float:
    """How much `energy` may depend on the rest of its batch."""
    return _BATCH_EFFECT * abs(record.median_energy[0] - energy)


def agree(a: float, b: float, run: Run, slack: float = 0.0) -> bool:
    """Whether two energies are the same but for their last digits and `slack`."""
    eps = min(run.tally.eps, torch.finfo(torch.float32).eps)
    return abs(a - b) <= 4 * eps * abs(b) + slack
