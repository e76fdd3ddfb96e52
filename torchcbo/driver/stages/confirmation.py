"""The runs that follow a poll: from a lower point that it found, or to confirm that there is none.

A poll can't see along a narrow valley. So a new run starts beside the point, and must come back.
As a rule it need only get as low, since a minimum may be one of many. But an equal energy is no
evidence where the search can't move, and there the run must come back to the place itself.
"""

import math

import numpy as np
import torch

from torchcbo.driver.check import Verdict
from torchcbo.driver.stages.descent import Descent, is_setback
from torchcbo.driver.stages.poll import Poll
from torchcbo.driver.stages.stage import Context
from torchcbo.driver.state import Role
from torchcbo.host import Array, Mask, as_array
from torchcbo.objectives.accuracy import EXPLAINED
from torchcbo.optim.adaptive.knowledge import first_modes
from torchcbo.optim.handle import Run
from torchcbo.optim.scheme import Status
from torchcbo.optim.start import Start
from torchcbo.schema import saved, stored

# A run that comes this close, beside its first widths, has come back whatever its energy.
_SAME_POINT = 1e-6
# The swarm's width beside its displacement, so that it must travel and not merely contract.
_NARROWER = 0.1
# A run has undone a displacement once this share of it is left.
_UNDONE = 1e-3
# A displacement must raise the energy by so many times the noise, and may grow so much to do it.
_ABOVE_NOISE, _MOST_WIDENING = 1e4, 100
# Under noise, a run that keeps this share of its displacement has found a valley with a flat floor.
_STAYED = 0.3
# A displacement below this share of an unknown's size is too short for a slope to show.
_TOO_SHORT = 1e-3
# A run that ends so many times an unknown's size away has run off.
_RAN_OFF = 100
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
        context.begin_run(Role.POLISH, start)
        return Continuation(poll=poll)

    def finish(self, context: Context) -> None:
        super().finish(context)
        self._count_find(context)

    def _count_find(self, context: Context) -> None:
        """It has ended lower, or in a setback. The check goes on, unless that is hopeless."""
        check = context.state.check
        check.finds += 1
        if is_setback(context) or check.finds >= _MOST_FINDS:
            check.conclude(Verdict.UNCONFIRMED, context.run, self.poll.margin)


@stored("confirmation")
class Confirmation(Continuation):
    """A run that starts (M,) `widths` from the polled point, after so many vain `attempts`.

    They are `widening` times the poll's, so that its swarms rise above the noise.
    """

    widths: Array = saved("widths", "M")
    attempts: int = saved("attempts")
    widening: float = saved("widening", finite=True, default=1.0)

    @staticmethod
    def beside(poll: Poll, context: Context, attempts: int = 0) -> "Confirmation":
        run, widths = context.run, poll.widths() * _CLOSER**attempts
        if attempts + 1 < _MOST_ATTEMPTS:  # only the last attempt is made too short to count
            widths = np.maximum(widths, np.minimum(poll.widths(), _TOO_SHORT * np.abs(poll.sizes)))
        widening = 1.0
        flat_bottom = (poll.rises == 0).any()  # which any run can find, however narrow
        if poll.noise and poll.usual_rise and not flat_bottom and not context.state.is_random(run):
            wanted = math.sqrt(_ABOVE_NOISE * poll.noise / poll.usual_rise)
            widening = min(max(wanted, 1.0), _MOST_WIDENING)
        centre, widths = as_array(run.tally.best), widening * widths
        if run.modelled and not (run.knows_curvature or attempts):
            # A model returns from afar as easily, and only from there does its return count.
            widths = np.maximum(widths, _TOO_SHORT * np.abs(poll.sizes))
        # Only the first modes are displaced, or the run would have to open all the others.
        modes = first_modes(run.eigenvalues, _start(run, centre, widths).spread)[0]
        draws = np.random.default_rng(run.tally.steps).uniform(-1, 1, len(modes))
        draws += np.sign(draws) / 2  # a tiny one would count as undone
        signs = poll.away_from_walls()[modes]
        centre[modes] += np.where(signs, signs * np.abs(draws), draws) * widths[modes]
        if run.box is not None:  # Clipping might undo the displacement.
            centre = as_array(run.box.reflect_(run.tally.best.new_tensor(centre)[None]))[0]
        context.begin_run(Role.POLISH, _start(run, centre, _NARROWER * widths))
        return Confirmation(poll=poll, widths=widths, attempts=attempts, widening=widening)

    def has_come_back(self, context: Context) -> bool:
        run, margin = context.run, self.poll.margin
        as_low = abs(context.state.course.lowest - self.poll.energy) <= margin
        return (
            as_low and run.expected_gain() <= margin and self._verdict(context) is Verdict.MINIMUM
        )

    def finds_lower(self, run: Run) -> bool:
        lower = run.tally.best_energy < self.poll.energy - self.poll.margin
        return lower and not self._is_polled_point(run.tally.best)

    def finish(self, context: Context) -> None:
        run, check = context.run, context.state.check
        if is_setback(context) or self.finds_lower(run):
            self._count_find(context)
            return
        as_low = context.state.course.lowest <= self.poll.energy + self.poll.margin
        # Under constraints a run may pass through such a point, and end far off and infeasible.
        distances = np.abs(as_array(run.opt.consensus) - self.poll.point)
        ran_off = self.poll.constrained and (distances > _RAN_OFF * np.abs(self.poll.sizes)).any()
        if (as_low and not ran_off) or self._is_polled_point(run.opt.consensus):
            check.conclude(self._verdict(context), run, self.poll.margin)
        elif self.attempts + 1 >= _MOST_ATTEMPTS:
            check.conclude(Verdict.UNCONFIRMED, run, self.poll.margin)

    def _verdict(self, context: Context) -> Verdict:
        """On the polled point, if this run has got as low."""
        run, poll, margin = context.run, self.poll, self.poll.margin
        # A parabola through the poll's rises is within the margin this far out.
        resolved = math.sqrt(margin / poll.usual_rise) if poll.usual_rise else 0.0
        resolved /= max(self.widening, 1.0)
        elsewhere = ~self._is_within(max(_UNDONE, resolved), run.opt.consensus)
        # Far out, a valley may fall for ever by less than the rounding.
        if ((elsewhere | poll.level_modes()) & run.far_out()).any():
            return Verdict.RUNAWAY
        # In a kinked or very stiff valley a swarm stops wherever it lands. A model can tell, and
        # so can a search outwards from a flat bottom.
        tied, status = context.state.course.lowest == poll.energy, run.status()
        settled = status is Status.SOLVED and (tied or run.knows_curvature)
        settled |= status is Status.FLAT_BOTTOM and tied
        if not (run.modelled or poll.noise):  # A kink rises sooner than a parabola.
            elsewhere = ~self._is_within(max(_UNDONE, resolved**2), run.opt.consensus)
        if (elsewhere & (self.widths < _TOO_SHORT * np.abs(poll.sizes))).any() and not settled:
            return Verdict.STUCK
        # Noise hides the slope of a valley's floor from all but a Jacobian. A tie is a flat bottom.
        stayed = ~self._is_within(max(_STAYED, EXPLAINED * resolved), run.opt.consensus)
        if run.noise and not run.on_terms and not tied and stayed.any():
            return Verdict.STUCK
        return Verdict.MINIMUM

    def _is_polled_point(self, point: torch.Tensor) -> bool:
        return bool(self._is_within(_SAME_POINT, point).all())

    def _is_within(self, share: float, point: torch.Tensor) -> Mask:
        """(M,) the modes in which `point` is the polled one, but for this share of the widths."""
        rounding = 16 * torch.finfo(point.dtype).eps * np.abs(self.poll.point)
        return np.abs(as_array(point) - self.poll.point) <= share * self.widths + rounding


def _start(run: Run, centre: Array, widths: Array) -> Start:
    """In the swarm's dtype and inside the bounds, with no free mode's width rounded to zero."""
    like = run.start.spread
    spread = torch.from_numpy(widths).to(like.dtype).to(like.device)
    spread = spread.where(like == 0, spread.clamp(min=torch.finfo(like.dtype).tiny ** 0.5))
    return Start(centre=run.admitted(centre[None])[0], spread=spread)
