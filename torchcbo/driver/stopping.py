"""The user's limits, and the tests on a run's energies that end it."""

import bisect
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from torchcbo import checks
from torchcbo.driver.record import RECENT, Record, Why
from torchcbo.optim.handle import Run

# A run is in the best point's basin once it is this share of the start's distance from it.
_SAME_BASIN = 0.01
# It can't catch up if it expects less than this share of what it is behind.
_HOPELESS = 1e-3
# A scheme expects too little as a rule: it sees the modes one by one, and some by a single sample.
_CAUTION = 5


class Ending(Enum):
    """Why a search stopped. The value begins the result's message."""

    TARGET = "Target reached"
    CONVERGED = "Converged"
    STAGNATED = "Stagnated"
    INFEASIBLE = "Infeasible"
    BUDGET = "Budget used"
    TIME = "Time is up"
    CALLBACK = "Stopped by the callback"
    INTERRUPTED = "Interrupted by Ctrl-C"
    FAILED = "Failed"


@dataclass(frozen=True)
class Stop:
    ending: Ending
    reason: str = ""

    @property
    def message(self) -> str:
        if self.ending is Ending.FAILED:
            return f"Failed. {self.reason}"
        return f"{self.ending.value}: {self.reason}" if self.reason else f"{self.ending.value}."


@dataclass(frozen=True)
class Limits:
    """The budgets are infinite where there is none, and the others None."""

    evaluations: float
    seconds: float
    target: float | None
    tol: float | None
    restarts: int | None

    @staticmethod
    def parse(
        max_evaluations: Any, max_seconds: Any, target: Any, tol: Any, restarts: Any
    ) -> "Limits":
        evaluations = seconds = math.inf
        if max_evaluations is not None:
            evaluations = checks.count("max_evaluations", max_evaluations)
        if max_seconds is not None:
            seconds = checks.number("max_seconds", max_seconds, above=0)
        if target is not None:
            target = checks.number("target", target)
        if tol is not None and (tol := checks.number("tol", tol, above=0)) >= 1:
            raise ValueError(
                f"tol is a share of the gain so far, and must be below 1, got {tol:g}."
            )
        if restarts is not None:
            restarts = checks.count("restarts", restarts, least=0)
        return Limits(evaluations, seconds, target, tol, restarts)

    @property
    def budgeted(self) -> bool:
        return min(self.evaluations, self.seconds) < math.inf

    def most_restarts(self, satisfied: bool) -> float:
        """By default a budget is spent on restarts, unless the search is `satisfied` by `tol`."""
        if self.restarts is not None:
            return self.restarts
        return math.inf if self.budgeted and not satisfied else 0


def why_over(run: Run, record: Record, limits: Limits) -> Why | None:
    """Why the current run is over, or None. Whether it found a minimum is for the check to say."""
    course, target = record.course, limits.target
    if not course.medians:
        return None
    if record.random and target is not None and course.recent[-1] <= run.sign * target:
        return None  # a few more such swarms will show that this is no luck
    if run.status().converged:
        why = Why.STATUS
    elif _has_come_back(run, record):
        why = Why.RETURNED
    elif _has_lost(run, record):
        why = Why.OUTRUN
    elif limits.tol and _expects_less(
        course.strictness * limits.tol * record.gained(), run, record
    ):
        why = Why.WITHIN_TOL
    elif run.random and limits.budgeted and record.check.poll is None:
        return None  # against randomness, a run that goes on averaging gains more than a new one
    elif all(
        stagnant(row, run.patience()) for row in (course.medians, course.lows, course.violations)
    ):
        why = Why.STALLED
    else:
        return None
    return why if record.varied else Why.FLAT


def stagnant(values: Sequence[float], patience: float) -> bool:
    """Whether a run's values, one for each step, have stopped falling.

    It compares medians, as one sample of a noisy objective says little. The window grows with the
    run, so that slow progress isn't mistaken for none.
    """
    if len(values) < patience:
        return False
    window = int(max(patience, len(values) / 5))
    if len(values) % max(1, window // 16):
        return False
    third = window // 3
    return statistics.median(values[-third:]) >= statistics.median(values[-window:][:third])


def still_to_gain(evaluations: Sequence[float], energies: Sequence[float]) -> float:
    """What a run has left, if its gain keeps shrinking as it did over its last two fifths.

    >>> still_to_gain([0, 1, 2, 3, 4, 5], [32, 16, 8, 4, 2, 1])
    1.0
    """
    fifth = (evaluations[-1] - evaluations[0]) / 5
    early, middle = (
        energies[bisect.bisect_right(evaluations, evaluations[-1] - k * fifth) - 1] for k in (2, 1)
    )
    before, since = abs(early - middle), abs(middle - energies[-1])
    # Gains that come in bursts, or don't shrink, are taken to go on for twice the run so far.
    return min(since**2 / (before - since), 10 * since) if before > since else 10.0 * since


def surely_below(recent: Sequence[float], target: float) -> bool:
    """Whether the typical energies of a noisy run's last swarms are below `target` beyond luck."""
    if len(recent) < RECENT:
        return False
    error = statistics.stdev(recent) / math.sqrt(RECENT)
    # The test is repeated at every step, hence the wide margin.
    return statistics.fmean(recent) + 4 * error <= target


def _has_come_back(run: Run, record: Record) -> bool:
    poll = record.check.poll
    if poll is None or record.check.widths is None or record.check.onward:
        return False
    margin = poll.margin + run.slack()
    return abs(record.course.lowest - poll.energy) <= margin and run.expected_gain() <= margin


def _has_lost(run: Run, record: Record) -> bool:
    """Whether a run that was to beat the best point is heading for it, or can't catch up."""
    rival, lowest = record.course.rival, record.course.lowest
    if rival is None or not lowest > rival:
        return False
    best, widths = run.tally.best, run.start.spread
    apart = ((run.opt.consensus - best) / widths).nan_to_num(0.0).norm()
    if apart < _SAME_BASIN * ((run.start.centre - best) / widths).nan_to_num(0.0).norm():
        return True
    # A Gibbs swarm on a plateau expects nothing either, and may yet find the way off it.
    return run.modelled and _expects_less(_HOPELESS * (lowest - rival), run, record)


def _expects_less(gain: float, run: Run, record: Record) -> bool:
    """Whether both the scheme and the run's history expect less than this gain."""
    progress = record.course.progress
    if not _CAUTION * run.expected_gain() < gain or record.course.lowest == math.inf:
        return False
    return still_to_gain(record.evaluations[-len(progress) :], progress) < gain
