"""The choice of the answer, from a last look at the candidates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.record import Record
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
        beyond = 2 * best - run.start.centre
        if run.box is not None:
            run.box.clamp_(beyond)
        points = torch.stack([best, record.best_run(run)[1], beyond][: Look.reserve(run) // 2])
        energies = energies_at(points)
        evaluations, slack = len(points), batch_effect(lowest, record)
        random = record.random or differ(energies[0], lowest, slack)
        if not random and (run.random or energies[0] != lowest):
            # The size of a batch can change the rounding, so compare two that are the same.
            evaluations *= 2
            random = any(map(differ, energies, energies_at(points)))
        # An objective with few values, such as a pass or a fail, often repeats by chance.
        coarse = len(np.unique(swarm)) <= len(swarm) // 4
        repeats = int(min(_REPEATS, budget - evaluations))
        if coarse and not random and repeats > 0:
            evaluations += repeats
            random = any(differ(e, lowest, slack) for e in energies_at(best.repeat(repeats, 1)))
        return Look(evaluations, random, *energies)

    def is_on_slope(self, run: Run) -> bool:
        better = self.beyond < self.at_best and not agree(self.beyond, self.at_best, run)
        return better and not self.random


def choose(run: Run, record: Record, look: Look | None) -> tuple[Tensor, float, str]:
    """The point to return, its energy, and what the message must say of them."""
    best, lowest = run.opt.best, run.tally.best_energy
    if not run.tally.steps:
        return best, math.nan, "x is the starting point."
    typical, consensus = record.best_run(run)
    noisy = "The objective is noisy, so x is the consensus and fun"
    if look is None:
        if record.random or run.random:
            return consensus, typical, f"{noisy} the median energy of the swarms around it."
    elif math.isfinite(look.at_consensus):
        if look.random:
            return consensus, look.at_consensus, f"{noisy} one fresh sample there."
        if look.at_consensus < lowest:
            return consensus, look.at_consensus, ""
    return best, lowest, ""


def batch_effect(energy: float, record: Record) -> float:
    """How much `energy` may depend on the rest of its batch."""
    return _BATCH_EFFECT * (record.median_energy[0] - energy)


def agree(a: float, b: float, run: Run, slack: float = 0.0) -> bool:
    """Whether two energies are the same but for their last digits and `slack`."""
    eps = min(run.tally.eps, torch.finfo(torch.float32).eps)
    return abs(a - b) <= 4 * eps * abs(b) + slack
