"""A search: runs of one optimizer, and checks of their best point, until a limit is reached."""

import math
from collections.abc import Callable
from typing import Any

from torchcbo.driver import restarts
from torchcbo.driver.answer import Look
from torchcbo.driver.check import Check, Verdict
from torchcbo.driver.record import Record
from torchcbo.driver.stopping import Ending, Limits, Stop, run_ending, surely_below
from torchcbo.interrupts import uninterrupted
from torchcbo.optim.errors import AllFailedError, DivergenceError, SearchError
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start

# Without a budget, so many runs may follow a swarm that failed whole, and so many another setback.
_FAILED_TRIES, _OTHER_TRIES = 12, 2
# A consensus is as good as a minimum if less than this share of the swarm's fall is left.
_CONSENSUS_TOL = 1e-6
# A run that was too hopeful of its `tol` is held to this share of it.
_STRICTER = 0.1


class Search:
    """Call `decide`, and unless that gives a `Stop`, `advance`."""

    def __init__(self, run: Run, objective: Callable[..., Any], limits: Limits) -> None:
        self.run, self.objective, self.limits = run, objective, limits
        self.record, self.first_particles = Record(tol=limits.tol), run.particles
        self.look: Look | None = None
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
        return self.run.tally.evaluations + self.record.extra + looked

    def resume(self, record: Record) -> None:
        """Go on from a checkpoint's record. A verdict under another `tol` no longer holds."""
        if record.tol != self.limits.tol:
            record.tol, record.check, record.course.returned = self.limits.tol, Check(), False
        self.record = record

    def decide(self) -> Stop | None:
        """Say why the search is over, or get ready to advance, by a new run or a check."""
        if not self.evaluations:
            return None
        if self._target_reached():
            return Stop(Ending.TARGET, f"the objective is at {self.limits.target:g} or better.")
        with uninterrupted():
            if self.record.broken is not None:
                stop = self._recover(Stop(Ending.FAILED, str(self.error or "A run failed.")))
            elif not self._polled() and (ending := run_ending(self.run, self.record, self.limits)):
                stop = self._after_run(ending)
            else:
                stop = None
        return stop or self._out_of_budget(self._polled() or self.run.asked)

    def advance(self) -> bool:
        """Evaluate one batch. Returns whether that was a step of the optimizer."""
        run, record, poll = self.run, self.record, self.record.check.poll
        if poll is not None and len(sides := poll.waiting(self._polled())):
            points = poll.points(sides, run)
            evaluation = run.evaluate(self.objective, points)
            with uninterrupted():
                poll.enter(sides, points, evaluation, run.slack())
                record.extra += len(points)
                record.extra_failures += evaluation.failures
                if not run.collapses_anywhere:  # whose answer is the paper's scheme's alone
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

    def _after_run(self, ending: Stop) -> Stop | None:
        run, record, check = self.run, self.record, self.record.check
        if not run.tally.feasible:
            return self._recover(Stop(Ending.INFEASIBLE))
        record.setbacks = 0
        if self._check(ending):
            return None
        verdict = check.verdict_on(run.tally.best_energy)
        if verdict is Verdict.MINIMUM:
            ending = Stop(
                Ending.CONVERGED, ending.reason if ending.ending is Ending.CONVERGED else ""
            )
        elif ending.ending is Ending.CONVERGED:
            ending = Stop(Ending.STAGNATED, ending.reason)
        satisfied = verdict is Verdict.MINIMUM and self.limits.tol is not None
        if record.restarts >= self.limits.most_restarts(satisfied):
            return ending
        return self._restart(restarts.grown(self._particles(), record.restarts + 1), None)

    def _check(self, ending: Stop) -> bool:
        """Take the check of the best point a stage further. Returns whether it goes on."""
        run, record, check = self.run, self.record, self.record.check
        converged, tol = ending.ending is Ending.CONVERGED, self.limits.tol
        if check.poll is None:
            if check.verdict_on(run.tally.best_energy) is not Verdict.OPEN or not record.varied:
                return False
            if run.collapses_anywhere and (not converged or self.limits.target is not None):
                return False
            if run.random or record.random:
                # No poll can see through randomness, so only the run's own word counts.
                if converged:
                    check.conclude(Verdict.MINIMUM, run)
                    check.margin = math.inf
                return False
            if self._should_go_home():
                self._begin_run(self.first_particles, restarts.at_home(run))
                record.course.rival, record.homed = run.tally.best_energy, True
                return True
        elif check.widths is None:
            return self._after_poll()
        elif not check.weigh(run, record.course.lowest):
            return check.poll is not None and self._confirm()
        enough = (tol or 0.0) * record.gained()
        if run.collapses_anywhere and tol is None:
            enough = _CONSENSUS_TOL * abs(record.median_energy[0] - run.tally.best_energy)
        check.begin_poll(run, self.evaluations, record.gained(), enough)
        return bool(self._polled()) or self._after_poll()

    def _should_go_home(self) -> bool:
        """Whether to descend from the start too, in case the first swarm strayed from its basin."""
        eager = self.limits.tol is None and self.limits.restarts is None
        return eager and not self.record.homed and not self.run.collapses_anywhere

    def _after_poll(self) -> bool:
        run, record, check = self.run, self.record, self.record.check
        assert check.poll is not None
        lower, early = check.poll.finds_lower(), not run.status().converged and self.limits.tol
        if (
            lower
            and early
            and not run.collapses_anywhere
            and record.course.strictness > _STRICTER**2
        ):
            record.course.strictness *= _STRICTER
            check.poll = None
            return True
        if (
            run.collapses_anywhere
        ):  # Another of its runs would stop short as well, and prove nothing.
            kinked = check.poll.finds_kink() and len(check.poll.order) > 1
            check.conclude(
                Verdict.SLOPE if lower else Verdict.KINK if kinked else Verdict.MINIMUM, run
            )
        elif not lower and (not len(check.poll.order) or (self.limits.tol and run.modelled)):
            check.conclude(Verdict.MINIMUM, run)
        return check.poll is not None and self._confirm()

    def _confirm(self) -> bool:
        self._begin_run(self.first_particles, self.record.check.start_beside(self.run))
        return True

    def _recover(self, stop: Stop) -> Stop | None:
        """Look elsewhere after a run that failed, diverged or stayed infeasible, if allowed."""
        run, record, limits = self.run, self.record, self.limits
        if record.broken and record.course.lowest <= run.tally.best_energy:
            record.diverged = run.tally.best_energy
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
        self._begin_run(particles, start)
        self.record.particles = self.run.particles
        self.record.restarts += 1
        return None

    def _begin_run(self, particles: int, start: Start | None) -> None:
        self.record.particles = self._particles()
        self.record.begin_run(self.run)
        self.record.broken = None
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
