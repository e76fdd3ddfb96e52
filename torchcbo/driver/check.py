"""The check that the best point is a minimum, which success depends on.

A poll looks along each unknown. That can't see along a narrow valley, so a new run then starts
beside the point, and must come back to it. If either finds something lower, that is checked next.
"""

import math
from enum import Enum

import numpy as np
import torch

from torchcbo.driver.poll import Poll
from torchcbo.host import Array, as_array
from torchcbo.optim.adaptive.knowledge import first_modes
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start
from torchcbo.schema import saved, stored

# A run that comes this close, beside its first widths, has come back whatever its energy.
_SAME_POINT = 1e-6
# After a run that doesn't come back, the next starts this much closer.
_CLOSER = 0.03
# So many of those, or so many lower points in a row, and the check gives up.
_DOUBTS, _FINDS = 3, 12


class Verdict(Enum):
    """Of the best point."""

    OPEN = "open"  # not checked yet
    MINIMUM = "minimum"
    SLOPE = "slope"  # a second opinion has found a lower point
    UNCONFIRMED = "unconfirmed"


@stored("check")
class Check:
    """
    Attributes:
        energy: of the point that the verdict is about, to within `margin`.
        poll: under way, or the one that the confirming run was started from.
        widths: of that run, while it goes on; `onward` if it starts from a lower point.
        doubts, finds: runs that did not come back, and lower points found, in this check.
    """

    verdict: Verdict = saved("verdict", default=Verdict.OPEN)
    energy: float = saved("energy", default=math.inf)
    margin: float = saved("margin", default=0.0)
    poll: Poll | None = saved("poll", default=None)
    widths: Array | None = saved("widths", "M", default=None)
    onward: bool = saved("onward", default=False)
    doubts: int = saved("doubts", default=0)
    finds: int = saved("finds", default=0)

    def verdict_on(self, energy: float) -> Verdict:
        """The verdict on a best point of this energy."""
        return self.verdict if energy >= self.energy - self.margin else Verdict.OPEN

    def begin_poll(self, run: Run, alone: int, gained: float, enough: float, random: bool) -> Poll:
        self.poll, self.widths = Poll.around_best(run, alone, gained, enough, random), None
        self.verdict = Verdict.OPEN
        return self.poll

    def conclude(self, verdict: Verdict, run: Run, margin: float = 0.0) -> None:
        margin = margin if self.poll is None else self.poll.margin
        self.verdict, self.energy, self.margin = (
            verdict,
            run.tally.best_energy,
            margin + run.slack(),
        )
        self.poll, self.widths, self.doubts, self.finds = None, None, 0, 0

    def start_beside(self, run: Run) -> Start:
        """The start of the run that confirms the polled point, or goes on from a lower one."""
        assert self.poll is not None
        self.onward = self.poll.finds_lower()
        self.widths = self.poll.widths() * _CLOSER**self.doubts
        like, centre = run.start.spread, as_array(run.tally.best)
        spread = torch.from_numpy(self.widths).to(like.dtype).to(like.device)
        spread = spread.where(like == 0, spread.clamp(min=torch.finfo(like.dtype).tiny ** 0.5))
        if not self.onward:
            # Only the first modes are displaced, or the run would have to open all the others.
            modes = first_modes(run.eigenvalues, spread)[0]
            draws = np.random.default_rng(run.tally.steps).standard_normal(len(modes))
            centre[modes] += draws * self.widths[modes]
        return Start(centre=run.admitted(centre[None])[0], spread=spread)

    def weigh(self, run: Run, lowest: float) -> bool:
        """That run has ended, with `lowest` its best energy. Returns whether to poll anew.

        If not, and there is no verdict, it is to be repeated from closer by.
        """
        poll, widths = self.poll, self.widths
        assert poll is not None and widths is not None
        margin = poll.margin + run.slack()

        def is_same(point: torch.Tensor) -> bool:
            rounding = 16 * torch.finfo(point.dtype).eps * np.abs(poll.point)
            return bool(
                (np.abs(as_array(point) - poll.point) <= _SAME_POINT * widths + rounding).all()
            )

        if self.onward or (
            run.tally.best_energy < poll.energy - margin and not is_same(run.tally.best)
        ):
            self.finds, self.doubts = self.finds + 1, 0
            if self.finds < _FINDS:
                return True
            self.conclude(Verdict.UNCONFIRMED, run)
        elif lowest <= poll.energy + margin or is_same(run.opt.consensus):
            self.conclude(Verdict.MINIMUM, run)
        elif (doubts := self.doubts + 1) < _DOUBTS:
            self.doubts = doubts
        else:
            self.conclude(Verdict.UNCONFIRMED, run)
        return False

    def damage(self) -> str | None:
        return "a confirming run has no poll" if self.widths is not None and not self.poll else None
