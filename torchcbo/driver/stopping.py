"""The user's limits, and the tests on a run's energies that end it."""

import bisect
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from torchcbo import checks
from torchcbo.driver.record import RECENT, Record
from torchcbo.optim.handle import Run

# A run with a rival is cut short when it is not ahead, and expects under this share of the gain.
_RIVAL_TOL = 1e-4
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


def run_ending(run: Run, record: Record, limits: Limits) -> Stop | None:
    """Why the current run is over, or None. Whether it found a minimum is for the check to say."""
    course = record.course
    if not course.medians:
        return None
    status, reason = run.status(), None
    if (
        record.random
        and limits.target is not None
        and course.recent[-1] <= run.sign * limits.target
    ):
        return None  # a few more such swarms will show that this is no luck
    if status.converged:
        reason = status.value
    elif course.returned or _has_come_back(run, record):
        course.returned = True
        reason = "a second run, from beside the best point, has come back to it"
    elif _has_lost(run, record):
        return Stop(Ending.STAGNATED, "a run from the start has found nothing better.")
    elif limits.tol is not None and _is_within(course.strictness * limits.tol, run, record):
        reason = f"the gain still expected is below tol={limits.tol:g} times the gain so far"
    # Against randomness, a run that goes on averaging gains more than a new one.
    elif run.random and limits.budgeted:
        return None
    else:
        patience = run.patience()
        if not all(
            stagnant(row, patience) for row in (course.medians, course.lows, course.violations)
        ):
            return None
    if not record.varied:
        return Stop(
            Ending.STAGNATED,
            "all energies were equal, so the objective is flat wherever it was evaluated. Check "
            "that it depends on the particle, or change init or scale.",
        )
    if reason is None:
        return Stop(Ending.STAGNATED, "the energies have stopped improving.")
    return Stop(Ending.CONVERGED, f"{reason}.")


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
    rival = record.course.rival
    if rival is None or run.tally.best_energy < rival - _RIVAL_TOL * record.gained():
        return False
    return _is_within(_RIVAL_TOL, run, record)


def _is_within(tol: float, run: Run, record: Record) -> bool:
    """Whether both the scheme and the run's history expect less than `tol` of the gain so far."""
    enough, progress = tol * record.gained(), record.course.progress
    if not _CAUTION * run.expected_gain() < enough or record.course.lowest == math.inf:
        return False
    return still_to_gain(record.evaluations[-len(progress) :], progress) < enough
