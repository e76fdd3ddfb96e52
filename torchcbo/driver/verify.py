"""The order of a check's stages: a poll, and a run from beside the point."""

from collections.abc import Callable
from dataclasses import dataclass

from torchcbo.driver.check import Verdict
from torchcbo.driver.poll import Poll
from torchcbo.driver.record import Record, Why
from torchcbo.driver.stopping import Limits
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start

# A poll spends about this many evaluations on an unknown, and in all as many as the search has.
_PER_UNKNOWN = 8
# But so many unknowns have a direction of their own in any case.
_LEAST_ALONE = 64
# Under `tol` the user wants to stop soon, and the poll is this many times smaller.
_THRIFT = 8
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
            return self._poll()
        if check.widths is None:
            return self._after_poll(check.poll)
        return self._poll() if check.weigh(self.run, self.record.course.lowest) else self._confirm()

    def is_due(self) -> bool:
        """Whether a check is under way, or should begin now that a run has ended."""
        run, record = self.run, self.record
        if record.check.poll is not None:
            return True
        if record.check.verdict_on(run.tally.best_energy) is not Verdict.OPEN or not record.varied:
            return False
        converged = record.course.why is not None and record.course.why.converged
        if run.collapses_anywhere:
            return converged and self.limits.target is None
        return converged or not record.is_random(run)

    def tightens(self) -> bool:
        """Something lower was found. If the run was too hopeful of `tol`, let it go on."""
        course = self.record.course
        if course.why is not Why.WITHIN_TOL or course.strictness <= _STRICTEST:
            return False
        course.why, course.strictness = None, _STRICTER * course.strictness
        return True

    def _poll(self, alone: int | None = None) -> bool:
        run, record = self.run, self.record
        gained, random = record.gained(), record.is_random(run)
        enough = (self.limits.tol or 0.0) * gained
        if alone is None:
            alone = max(_LEAST_ALONE, self.evaluations // _PER_UNKNOWN) // (
                _THRIFT if enough else 1
            )
        poll = record.check.begin_poll(run, alone, gained, enough, random)
        return len(poll.waiting(1)) > 0 or self._after_poll(poll)

    def _after_poll(self, poll: Poll) -> bool:
        run, check, lower = self.run, self.record.check, poll.finds_lower()
        if lower and self.tightens():
            check.poll = None
            return True
        if not lower and poll.has_kinked_band():
            return self._poll(alone=len(poll.order))
        if not lower and (not len(poll.order) or (self.limits.tol and run.modelled)):
            check.conclude(Verdict.MINIMUM, run)
        return self._confirm()

    def _confirm(self) -> bool:
        """Unless there is a verdict, start a run from beside the polled point."""
        if self.record.check.poll is None:
            return False
        self.begin_run(self.record.check.start_beside(self.run))
        return True
