"""The order of a check's stages: a poll, and a run from beside the point."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torchcbo.driver.check import Verdict
from torchcbo.driver.poll import Poll
from torchcbo.driver.record import Record, Why
from torchcbo.driver.stopping import Limits
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start

# A consensus is as good as a minimum if less than this share of the swarm's fall is left.
_CONSENSUS_TOL = 1e-6
# A run that was too hopeful of its `tol` is held to this share of it, and at most twice.
_STRICTER, _STRICTEST = 0.1, 0.02


@dataclass(frozen=True)
class Verifier:
    """`begin_run` starts a run of the first size."""

    run: Run
    record: Record
    limits: Limits
    evaluations: int
    begin_run: Callable[[Start], None]

    def advance(self) -> bool:
        """A run or a poll has ended: go to the next stage. Returns whether the check goes on."""
        check = self.record.check
        if check.poll is None:
            return self._is_due() and self._poll()
        if check.widths is None:
            return self._after_poll(check.poll)
        return self._poll() if check.weigh(self.run, self.record.course.lowest) else self._confirm()

    def _is_due(self) -> bool:
        run, record, limits = self.run, self.record, self.limits
        converged = record.course.why is not None and record.course.why.converged
        if record.check.verdict_on(run.tally.best_energy) is not Verdict.OPEN or not record.varied:
            return False
        if run.random or record.random:
            if converged:  # No poll can see through randomness, so the run's own word counts.
                record.check.conclude(Verdict.MINIMUM, run)
                record.check.margin = math.inf
            return False
        return not run.collapses_anywhere or (converged and limits.target is None)

    def _poll(self) -> bool:
        run, record, tol = self.run, self.record, self.limits.tol
        enough = (tol or 0.0) * record.gained()
        if run.collapses_anywhere and tol is None:
            enough = _CONSENSUS_TOL * abs(record.median_energy[0] - run.tally.best_energy)
        poll = record.check.begin_poll(run, self.evaluations, record.gained(), enough)
        return len(poll.waiting(1)) > 0 or self._after_poll(poll)

    def _after_poll(self, poll: Poll) -> bool:
        run, check, course = self.run, self.record.check, self.record.course
        lower = poll.finds_lower()
        if lower and course.why is Why.WITHIN_TOL and course.strictness > _STRICTEST:
            course.why, course.strictness, check.poll = None, _STRICTER * course.strictness, None
            return True
        if run.collapses_anywhere:
            # Another of its runs would stop short as well, and so prove nothing.
            kinked = len(poll.order) > 1 and poll.finds_kink()
            check.conclude(
                Verdict.SLOPE if lower else Verdict.KINK if kinked else Verdict.MINIMUM, run
            )
        elif not lower and (not len(poll.order) or (self.limits.tol and run.modelled)):
            check.conclude(Verdict.MINIMUM, run)
        return self._confirm()

    def _confirm(self) -> bool:
        """Unless there is a verdict, start a run from beside the polled point."""
        if self.record.check.poll is None:
            return False
        self.begin_run(self.record.check.start_beside(self.run))
        return True
