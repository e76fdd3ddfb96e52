"""The runs that follow a poll: from a lower point that it found, or to confirm that there is none.

A poll can't see along a narrow valley. So a new run starts beside the point, and must come back.
"""

import numpy as np
import torch

from torchcbo.driver.check import Verdict
from torchcbo.driver.stages.descent import Descent, is_setback
from torchcbo.driver.stages.poll import Poll
from torchcbo.driver.stages.stage import Context
from torchcbo.host import Array, as_array
from torchcbo.optim.adaptive.knowledge import first_modes
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start
from torchcbo.schema import saved, stored

# A run that comes this close, beside its first widths, has come back whatever its energy.
_SAME_POINT = 1e-6
# After a run that doesn't come back, the next starts this much closer.
_CLOSER = 0.03
# A check gives up after so many runs in a row that don't come back, or so many lower points.
_MOST_ATTEMPTS, _MOST_FINDS = 3, 12


@stored("continuation")
class Continuation(Descent):
    """A run from the lower point that `poll` has found. Where it ends is polled next."""

    poll: Poll = saved("poll")

    @staticmethod
    def after(poll: Poll, context: Context) -> "Continuation":
        run = context.run
        start = _start(run, as_array(run.tally.best), poll.widths())
        context.begin_run(context.first_particles, start)
        return Continuation(poll=poll)

    def finish(self, context: Context) -> None:
        super().finish(context)
        check = context.state.check
        check.finds += 1
        if is_setback(context) or check.finds >= _MOST_FINDS:
            check.conclude(Verdict.UNCONFIRMED, context.run, self.poll.margin)


@stored("confirmation")
class Confirmation(Continuation):
    """A run that starts (M,) `widths` from the polled point, after so many vain `attempts`."""

    widths: Array = saved("widths", "M")
    attempts: int = saved("attempts")

    @staticmethod
    def beside(poll: Poll, context: Context, attempts: int = 0) -> "Confirmation":
        run, widths = context.run, poll.widths() * _CLOSER**attempts
        centre = as_array(run.tally.best)
        # Only the first modes are displaced, or the run would have to open all the others.
        modes = first_modes(run.eigenvalues, _start(run, centre, widths).spread)[0]
        draws = np.random.default_rng(run.tally.steps).standard_normal(len(modes))
        centre[modes] += draws * widths[modes]
        context.begin_run(context.first_particles, _start(run, centre, widths))
        return Confirmation(poll=poll, widths=widths, attempts=attempts)

    def has_come_back(self, context: Context) -> bool:
        margin, lowest = self._margin(context.run), context.state.course.lowest
        return abs(lowest - self.poll.energy) <= margin and context.run.expected_gain() <= margin

    def finds_lower(self, run: Run) -> bool:
        lower = run.tally.best_energy < self.poll.energy - self._margin(run)
        return lower and not self._is_polled_point(run.tally.best)

    def finish(self, context: Context) -> None:
        run, check = context.run, context.state.check
        if is_setback(context) or self.finds_lower(run):
            super().finish(context)
            return
        as_low = context.state.course.lowest <= self.poll.energy + self._margin(run)
        if as_low or self._is_polled_point(run.opt.consensus):
            check.conclude(Verdict.MINIMUM, run, self.poll.margin)
        elif self.attempts + 1 >= _MOST_ATTEMPTS:
            check.conclude(Verdict.UNCONFIRMED, run, self.poll.margin)

    def _margin(self, run: Run) -> float:
        return self.poll.margin + run.slack()

    def _is_polled_point(self, point: torch.Tensor) -> bool:
        rounding = 16 * torch.finfo(point.dtype).eps * np.abs(self.poll.point)
        distances = np.abs(as_array(point) - self.poll.point)
        return bool((distances <= _SAME_POINT * self.widths + rounding).all())


def _start(run: Run, centre: Array, widths: Array) -> Start:
    """In the swarm's dtype and inside the bounds, with no free mode's width rounded to zero."""
    like = run.start.spread
    spread = torch.from_numpy(widths).to(like.dtype).to(like.device)
    spread = spread.where(like == 0, spread.clamp(min=torch.finfo(like.dtype).tiny ** 0.5))
    return Start(centre=run.admitted(centre[None])[0], spread=spread)
