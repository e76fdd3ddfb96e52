"""The user's limits, and the tests on a run's energies that end it."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchcbo import checks

# How many of the last steps speak for a noisy run.
RECENT = 10


@dataclass(frozen=True)
class Stop:
    message: str
    success: bool = False


@dataclass(frozen=True)
class Limits:
    """Each is infinite where there is none, except `target`, which is None."""

    evaluations: float
    seconds: float
    target: float | None
    restarts: float

    @staticmethod
    def parse(max_evaluations: Any, max_seconds: Any, target: Any, restarts: Any) -> "Limits":
        evaluations = seconds = math.inf
        if max_evaluations is not None:
            evaluations = checks.count("max_evaluations", max_evaluations)
        if max_seconds is not None:
            seconds = checks.number("max_seconds", max_seconds, above=0)
        if target is not None:
            target = checks.number("target", target)
        if restarts is not None:
            restarts = checks.count("restarts", restarts, least=0)
        else:
            restarts = math.inf if min(evaluations, seconds) < math.inf else 0
        return Limits(evaluations, seconds, target, restarts)

    @property
    def budgeted(self) -> bool:
        return min(self.evaluations, self.seconds) < math.inf


def stagnant(levels: Sequence[float], patience: float) -> bool:
    """Whether a run's median energies, one for each step, have stopped falling.

    It compares medians, as the best sample of a noisy objective says little. The window grows
    with the run, so that slow progress isn't mistaken for none.
    """
    if len(levels) < patience:
        return False
    window = int(max(patience, len(levels) / 5))
    if len(levels) % max(1, window // 16):
        return False
    third = window // 3
    return statistics.median(levels[-third:]) >= statistics.median(levels[-window:][:third])


def surely_below(recent: Sequence[float], target: float) -> bool:
    """Whether the typical energies of a noisy run's last swarms are below `target` beyond luck."""
    if len(recent) < RECENT:
        return False
    error = statistics.stdev(recent) / math.sqrt(RECENT)
    # The test is repeated at every step, hence the wide margin.
    return statistics.fmean(recent) + 4 * error <= target
