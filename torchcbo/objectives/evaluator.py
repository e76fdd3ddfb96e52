"""The only caller of an objective. It keeps the counts, the budget, the deadline and the ranks."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from torchcbo.objectives.evaluation import Evaluation, evaluate
from torchcbo.objectives.layout import Layout
from torchcbo.objectives.observing import is_observing
from torchcbo.objectives.ranks import Ranks, ctrl_c, watching_ranks
from torchcbo.objectives.scope import one_search
from torchcbo.objectives.seeded import Points
from torchcbo.schema import saved, stored


class Purpose(Enum):
    """What a point is evaluated for."""

    STEP = "step"  # of an optimizer
    DRAW = "draw"  # for a restart to begin from
    CHECK = "check"  # that the best point is a minimum
    SIDE_SEARCH = "side search"  # the same, by another optimizer, until that has ended
    FINAL_SAMPLE = "final sample"
    LOG = "log"
    RESUME = "resume"  # to recognize a checkpoint's objective; uncounted, as in an unbroken job
    ERROR_BARS = "error bars"
    CHAINS = "chains"


@stored("counts")
class Counts:
    """Evaluations, and how many of them failed, by the value of their `Purpose`."""

    evaluations: dict[str, int] = saved("evaluations", default_factory=dict)
    failures: dict[str, int] = saved("failures", default_factory=dict)

    def add(self, purpose: Purpose, evaluations: int, failures: int = 0) -> None:
        name = purpose.value
        self.evaluations[name] = self.evaluations.get(name, 0) + evaluations
        if failures:
            self.failures[name] = self.failures.get(name, 0) + failures

    def remove(self, purpose: Purpose) -> tuple[int, int]:
        """Take out, and return, one purpose's evaluations and failures."""
        return self.evaluations.pop(purpose.value, 0), self.failures.pop(purpose.value, 0)

    def without(self, *purposes: Purpose) -> "Counts":
        rest = Counts(evaluations=dict(self.evaluations), failures=dict(self.failures))
        for purpose in purposes:
            rest.remove(purpose)
        return rest


class Evaluator:
    """A batch counts once the objective has returned it, so one that Ctrl-C cuts short doesn't."""

    def __init__(self) -> None:
        self.counts = Counts()
        self.budget = self.deadline = math.inf
        # The process groups that share the objective are known only once it has run.
        self._groups: set[Ranks] = set()
        self._knows_groups = False

    def sibling(self) -> "Evaluator":
        """One with counts of its own, for another objective of the same job and the same ranks."""
        other = Evaluator()
        other._groups = self._groups
        return other

    @property
    def evaluations(self) -> int:
        return sum(self.counts.evaluations.values())

    @property
    def failures(self) -> int:
        return sum(self.counts.failures.values())

    @property
    def remaining(self) -> float:
        """Of the budget."""
        return self.budget - self.evaluations

    @property
    def is_first_rank(self) -> bool:
        """Whether this process is the one to write files and show progress."""
        return self._knows_groups and all(ranks.rank == 0 for ranks in self._groups)

    def evaluate(
        self,
        closure: Callable[..., Any] | None,
        points: Points,
        purpose: Purpose,
        layout: Layout | None = None,
        maximize: bool = False,
        *,
        first: bool = False,
        rider: Tensor | None = None,
    ) -> tuple[Evaluation, float]:
        """Call the closure on (N, M) `points` as `evaluation.evaluate` does, and count them."""
        if not is_observing() and self.on_any_rank(ctrl_c.pressed):
            ctrl_c.strike()
        evaluation, carried = evaluate(closure, points, layout, maximize, first=first, rider=rider)
        if purpose is not Purpose.RESUME:
            self.counts.add(purpose, len(evaluation.energies), evaluation.failures)
        self._knows_groups = self._knows_groups or not is_observing()
        return evaluation, carried

    @contextmanager
    def within(self, budget: float, deadline: float = math.inf) -> Iterator[None]:
        """Set the limits for a piece of work, after which the objective's workers end.

        `budget` counts all evaluations, earlier ones too, and `deadline` is by `time.monotonic`.
        """
        self.budget, self.deadline = budget, deadline
        with one_search(), watching_ranks(self._groups):
            yield

    def on_any_rank(self, flag: bool) -> bool:
        """Whether any rank has raised this flag. All must ask, so that they stop together."""
        for ranks in self._groups:
            flag = bool(ranks.gather(torch.tensor([flag], dtype=torch.int32)).any())
        return flag

    def is_late(self) -> bool:
        """Whether any rank's clock has passed the deadline."""
        if self.deadline == math.inf or not self._knows_groups:
            return False
        return self.on_any_rank(time.monotonic() >= self.deadline)
