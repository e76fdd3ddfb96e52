"""What is known of whether the best point is a minimum, which success depends on."""

import math
from enum import Enum

from torchcbo.optim.handle import Run
from torchcbo.schema import saved, stored


class Verdict(Enum):
    """Of the best point."""

    OPEN = "open"  # not checked yet
    UNDER_WAY = "under way"
    MINIMUM = "minimum"
    SLOPE = "slope"  # a side search has found a lower point
    UNCONFIRMED = "unconfirmed"  # runs from beside it end higher
    STUCK = "stuck"  # they stop wherever they land
    RUNAWAY = "runaway"  # they end as low elsewhere, far from the start


@stored("check")
class Check:
    """
    Attributes:
        energy: of the point that the verdict is about, to within `margin`.
        finds: lower points that the check under way has found, and gone on from.
    """

    verdict: Verdict = saved("verdict", default=Verdict.OPEN)
    energy: float = saved("energy", default=math.inf)
    margin: float = saved("margin", default=0.0)
    finds: int = saved("finds", default=0)

    def verdict_on(self, energy: float) -> Verdict:
        """The verdict on a best point of this energy."""
        holds = self.verdict is Verdict.UNDER_WAY or energy >= self.energy - self.margin
        return self.verdict if holds else Verdict.OPEN

    def conclude(self, verdict: Verdict, run: Run, margin: float = 0.0) -> None:
        self.verdict, self.finds = verdict, 0
        self.energy, self.margin = run.tally.best_energy, max(margin, run.slack())
