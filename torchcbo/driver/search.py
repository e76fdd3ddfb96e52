"""A search: runs of one optimizer, and checks of their best point, until a limit is reached."""

import functools
import math
from collections.abc import Callable
from typing import Any

from torchcbo.driver import restarts
from torchcbo.driver.answer import Look
from torchcbo.driver.check import Check, Verdict
from torchcbo.driver.opinion import Opinion, beside, margin_for
from torchcbo.driver.record import Record, Why
from torchcbo.driver.stopping import Ending, Limits, Stop, surely_below, why_over
from torchcbo.driver.verify import Verifier
from torchcbo.interrupts import uninterrupted
from torchcbo.optim.errors import AllFailedError, DivergenceError, SearchError
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start

# Without a budget, so many runs may follow a swarm that failed whole, and so many another setback.
_FAILED_TRIES, _OTHER_TRIES = 12, 2
_REASONS = {
    Why.RETURNED: "a second run, from beside the best point, has come back to it",
    Why.WITHIN_TOL: "the gain still expected is below tol={tol:g} times the gain so far",
    Why.OUTRUN: "the last run has found nothing better",
    Why.STALLED: "the energies have stopped improving",
    Why.FLAT: "all energies were equal, so the objective is flat wherever it was evaluated. Check "
    "that it depends on the particle, or change init or scale",
}


class Search:
    """Call `decide`, and unless that gives a `Stop`, `advance`."""

    def __init__(self, run: Run, objective: Callable[..., Any], limits: Limits) -> None:
        self.run, self.objective, self.limits = run, objective, limits
        self.record, self.first_particles = Record(tol=limits.tol), run.particles
        self.look: Look | None = None
        self.opinion: Opinion | None = None
        self.error: SearchError | None = None  # that ended the current run, or the last
        if limits.evaluations < run.asked:
            raise ValueError(
                f"max_evaluations is {limits.evaluations}, less than one swarm of "
                f"{run.asked} particles. Raise it, or use fewer particles."
            )

    @property
    def evaluations(self) -> int:
        # The look is not in the record, so that a finished search resumes like an unbroken one.
        looked = self.look.evaluations if self.look else 0
        aside = self.opinion.search.evaluations if self.opinion else 0
        return self.run.tally.evaluations + self.record.extra + looked + aside

    @property
    def failures(self) -> int:
        aside = self.opinion.search.failures if self.opinion else 0
        return self.run.tally.failures + self.record.extra_failures + aside

    @property
    def coming(self) -> int:
        """How many points `advance` evaluates next."""
        return self.opinion.search.coming if self.opinion else self._polled() or self.run.asked

    def resume(self, record: Record) -> None:
        """Go on from a checkpoint's record. A verdict under another `tol` no longer holds."""
        if record.tol != self.limits.tol:
            record.tol, record.check, record.course.why = self.limits.tol, Check(), None
        self.record = record

    def decide(self) -> Stop | None:
        """Say why the search is over, or get ready to advance, by a new run or a check."""
        if not self.evaluations:
            return None
        if self._target_reached():
            return Stop(Ending.TARGET, f"the objective is at {self.limits.target:g} or better.")
        record, stop = self.record, None
        with uninterrupted():
            if record.broken and self._has_unchecked_sample():
                record.diverged, record.broken, record.course.why = True, None, Why.STALLED
            if record.broken is not None:
                stop = self._recover(Stop(Ending.FAILED, str(self.error or "A run failed.")))
            elif not self._polled():
                record.course.why = record.course.why or why_over(self.run, record, self.limits)
                stop = record.course.why and self._after_run(record.course.why)
        return stop or self._out_of_budget(self.coming)

    def advance(self) -> bool:
        """Evaluate one batch. Returns whether that was a step of the optimizer."""
        run, record, poll = self.run, self.record, self.record.check.poll
        if self.opinion is not None:
            if self.opinion.search.advance():
                self.opinion.search.note_step()
            return False
        if poll is not None and len(sides := poll.waiting(self._polled())):
            points = poll.points(sides, run)
            evaluation = run.evaluate(self.objective, points)
            with uninterrupted():
                poll.enter(sides, points, evaluation, run.slack())
                record.extra += len(points)
                record.extra_failures += evaluation.failures
                run.offer(evaluation, points)
            return False
        try:
            run.opt.step(self.objective)
        except (AllFailedError, DivergenceError) as error:
            with uninterrupted():
                self.error, record.broken = error, isinstance(error, DivergenceError)
                record.extra += run.asked
                record.extra_failures += 0 if record.broken else run.asked
            return False
        except SearchError:
            record.extra += run.asked
            raise
        return True

    def note_step(self) -> None:
        self.record.note_step(self.run, self.evaluations)

    def take_look(self) -> None:
        """Take the last look, once, if the budget allows."""
        if self.look is None and self.run.tally.steps and not self._out_of_budget(0):
            left = self.limits.evaluations - self.evaluations
            self.look = Look.take(self.run, self.objective, self.record, left)

    def _out_of_budget(self, coming: int) -> Stop | None:
        if self.evaluations + coming + Look.reserve(self.run) <= self.limits.evaluations:
            return None
        budget = self.limits.evaluations
        return Stop(Ending.BUDGET, f"another step would pass max_evaluations={budget}.")

    def _target_reached(self) -> bool:
        tally = self.run.tally
        if self.limits.target is None or not tally.feasible:
            return False
        target = self.run.sign * self.limits.target
        if not self.record.random:
            if tally.best_energy > target:
                return False
            self.take_look()
            if self.look is None or not self.look.random:
                return True
            with uninterrupted():  # a lucky sample: from now on, judge whole swarms
                self.record.extra += self.look.evaluations
                self.record.random, self.look = True, None
        return surely_below(self.record.course.recent, target)

    # When a run has ended.

    def _after_run(self, why: Why) -> Stop | None:
        run, record, limits = self.run, self.record, self.limits
        if not run.tally.feasible:
            return self._recover(Stop(Ending.INFEASIBLE))
        record.setbacks = 0
        begin_run = functools.partial(self._begin_run, self.first_particles)
        verifier = Verifier(run, record, limits, self.evaluations, begin_run)
        if verifier.is_due() and (
            self._consult(verifier) if run.collapses_anywhere else verifier.advance()
        ):
            return None
        found = record.check.verdict_on(run.tally.best_energy) is Verdict.MINIMUM
        more = record.restarts < limits.most_restarts(satisfied=found and limits.tol is not None)
        if self._should_go_home():
            record.homed = True
            self._begin_run(self.first_particles, restarts.at_home(run), rivalled=True)
            return None
        if more:
            return self._restart(restarts.grown(self._particles(), record.restarts + 1), None)
        if found and not why.converged:
            return Stop(
                Ending.CONVERGED, "nothing near x is better, and a second run came back to it."
            )
        reason = run.status().value if why is Why.STATUS else _REASONS[why].format(tol=limits.tol)
        return Stop(Ending.CONVERGED if found else Ending.STAGNATED, f"{reason}.")

    def _consult(self, verifier: Verifier) -> bool:
        """Check a consensus by a second opinion. Returns whether the search is to advance."""
        run, record, tol = self.run, self.record, self.limits.tol
        if self.opinion is None:
            side = Search(*beside(run, self.objective), Limits(math.inf, math.inf, None, tol, 0))
            self.opinion = Opinion(run, side, margin_for(record, tol))
        opinion = self.opinion
        if (verdict := opinion.decide()) is None:
            return True
        record.extra += opinion.search.evaluations
        record.extra_failures += opinion.search.failures
        self.opinion = None
        if verdict is Verdict.SLOPE and verifier.tightens():
            return True
        record.check.conclude(verdict, run, opinion.margin * (verdict is Verdict.MINIMUM))
        return False

    def _should_go_home(self) -> bool:
        """Whether to descend from the start, once, in case the swarm strayed from its basin."""
        run, record, limits = self.run, self.record, self.limits
        if record.homed or limits.tol or limits.restarts is not None or run.collapses_anywhere:
            return False
        return record.varied and not record.is_random(run)

    def _has_unchecked_sample(self) -> bool:
        """Whether the best point is worth a search although a run diverged: it is no runaway."""
        run, check = self.run, self.record.check
        unchecked = check.poll is None and check.verdict_on(run.tally.best_energy) is Verdict.OPEN
        near = restarts.is_best_near(run)
        return unchecked and near and run.tally.feasible and not run.collapses_anywhere

    def _recover(self, stop: Stop) -> Stop | None:
        """Look elsewhere after a run that failed, diverged or stayed infeasible, if allowed."""
        run, record, limits = self.run, self.record, self.limits
        record.diverged |= bool(record.broken)
        if record.check.poll is not None:
            record.check.conclude(Verdict.UNCONFIRMED, run)
        tries = _FAILED_TRIES if record.broken is False else _OTHER_TRIES
        if limits.restarts is not None:
            if record.restarts >= limits.restarts:
                return stop
        elif not limits.budgeted and record.setbacks >= tries:
            return stop
        if record.broken is False:
            late = self._restart(self._particles(), restarts.elsewhere(run, record.setbacks + 1))
        else:
            late = self._restart(restarts.grown(self._particles(), record.restarts + 1), None)
        record.setbacks += late is None
        return late and stop

    def _restart(self, particles: int, start: Start | None) -> Stop | None:
        if stop := self._out_of_budget(particles):
            return stop
        self._begin_run(particles, start, rivalled=not self.run.collapses_anywhere)
        self.record.particles = self.run.particles
        self.record.restarts += 1
        return None

    def _begin_run(self, particles: int, start: Start | None, rivalled: bool = False) -> None:
        self.record.particles = self._particles()
        self.record.begin_run(self.run)
        self.record.broken = None
        if rivalled and self.run.tally.feasible and not self.record.is_random(self.run):
            self.record.course.rival = self.run.tally.best_energy
        try:
            self.run.restart(particles, start)
        except MemoryError:
            self.run.restart(self.run.particles, start)

    def _particles(self) -> int:
        return self.record.particles or self.run.particles

    def _polled(self) -> int:
        """How many points the poll evaluates next."""
        poll = self.record.check.poll
        return 0 if poll is None else len(poll.waiting(self.run.particles))
