"""The user's limits, and the tests on a run's energies that end it."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from torchcbo import checks
from torchcbo.driver.record import RECENT


class Ending(Enum):
    """Why a search stopped. The value begins the result's message."""

    TARGET = "Target reached:"
    CONVERGED = "Converged:"
    STAGNATED = "Stagnated:"
    BUDGET = "Budget used:"
    TIME = "Time is up:"
    CALLBACK = "Stopped by the callback."
    INTERRUPTED = "Interrupted by Ctrl-C."
    FAILED = "Failed."

    @property
    def orderly(self) -> bool:
        """Whether the search ran its course, short of any target."""
        return self not in (Ending.TARGET, Ending.INTERRUPTED, Ending.FAILED)


@dataclass(frozen=True)
class Stop:
    ending: Ending
    reason: str = ""

    @property
    def message(self) -> str:
        return f"{self.ending.value} {self.reason}".strip()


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


def stagnant(medians: Sequence[float], patience: float) -> bool:
    """Whether a run's median energies, one for each step, have stopped falling.

    It compares medians, as the best sample of a noisy objective says little. The window grows
    with the run, so that slow progress isn't mistaken for none.
    """
    if len(medians) < patience:
        return False
    window = int(max(patience, len(medians) / 5))
    if len(medians) % max(1, window // 16):
        return False
    third = window // 3
    return statistics.median(medians[-third:]) >= statistics.median(medians[-window:][:third])


def surely_below(recent: Sequence[float], target: float) -> bool:
    """Whether the typical energies of a noisy run's last swarms are below `target` beyond luck."""
    if len(recent) < RECENT:
        return False
    error = statistics.stdev(recent) / math.sqrt(RECENT)
    # The test is repeated at every step, hence the wide margin.
    return statistics.fmean(recent) + 4 * error <= target
