"""The user's limits on a search, and the ways in which it can end."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any, Protocol

from torchcbo import checks
from torchcbo.driver.state import SearchState
from torchcbo.optim.handle import Run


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


class Goal(Protocol):
    """The judgement of a caller that checks the answer itself, as `invert` does.

    It may read only its arguments, so that a resumed search gets the same answers.
    """

    def gap(self, run: Run, state: SearchState) -> float: ...
    def ends_run(self, run: Run, state: SearchState) -> bool: ...
    def wants_restart(self, run: Run, state: SearchState) -> bool: ...


@dataclass(frozen=True)
class Limits:
    """The budgets are infinite where there is none, and the others None."""

    evaluations: float
    seconds: float
    target: float | None
    tol: float | None
    restarts: int | None
    goal: Goal | None = None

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

    def at_target(self) -> Stop:
        return Stop(Ending.TARGET, f"the objective is at {self.target:g} or better.")

    def out_of_budget(self) -> Stop:
        return Stop(Ending.BUDGET, f"another step would pass max_evaluations={self.evaluations}.")

    def out_of_time(self) -> Stop:
        return Stop(Ending.TIME, f"max_seconds={self.seconds:g} have passed.")

    def most_restarts(self, satisfied: bool) -> float:
        """By default a budget is spent on restarts, unless the search is `satisfied` by `tol`."""
        if self.restarts is not None:
            return self.restarts
        return math.inf if self.budgeted and not satisfied else 0
