"""A search: runs of one optimizer, one after another, until a limit is reached."""

import math
from collections.abc import Callable
from typing import Any

from torchcbo.driver.answer import Look, choose
from torchcbo.driver.record import Record
from torchcbo.driver.result import Result
from torchcbo.driver.stopping import Ending, Limits, Stop, stagnant, surely_below
from torchcbo.interrupts import uninterrupted
from torchcbo.optim.handle import Run

# Restart k adds k / _SLOW_RESTARTS of the swarm, at most doubling it: many small runs find a
# narrow basin soonest, but only a large swarm sees past ripples.
_SLOW_RESTARTS = 12
# The last restart to add any, at some 600 times the first size.
_LAST_GROWTH = 14


class Search:
    def __init__(self, run: Run, objective: Callable[..., Any], limits: Limits) -> None:
        self.run, self.objective, self.limits = run, objective, limits
        self.record = Record()
        self.look: Look | None = None
        if limits.evaluations < len(run.opt.swarm):
            raise ValueError(
                f"max_evaluations is {limits.evaluations}, less than one swarm of "
                f"{len(run.opt.swarm)} particles. Raise it, or use fewer particles."
            )

    @property
    def evaluations(self) -> int:
        # The look is not in the record, so that a finished search resumes like an unbroken one.
        looked = self.look.evaluations if self.look else 0
        return self.run.tally.evaluations + self.record.extra + looked

    def note_step(self) -> None:
        self.record.note_step(self.run, self.evaluations)

    def decide(self) -> Stop | None:
        """Say why the search is over, or get ready for another step, by a restart if need be."""
        if not self.run.tally.steps:
            return None
        if self._target_reached():
            return Stop(Ending.TARGET, f"the objective is at {self.limits.target:g} or better.")
        particles, ending = len(self.run.opt.swarm), self._run_ending()
        if ending is not None:
            self.record.converged |= ending.ending is Ending.CONVERGED
            if self.record.restarts >= self.limits.restarts:
                return ending
            particles = _grown(particles, self.record.restarts + 1)
        if not self._affords(particles):
            budget = self.limits.evaluations
            return Stop(Ending.BUDGET, f"another step would pass max_evaluations={budget}.")
        if ending is not None:
            self._restart(particles)
        return None

    def take_look(self) -> None:
        """Take the last look, once, if the budget allows."""
        if self.look is None and self._affords(0):
            left = self.limits.evaluations - self.evaluations
            self.look = Look.take(self.run, self.objective, self.record, left)

    def result(self, stop: Stop) -> Result:
        run, record = self.run, self.record
        x, fun, note = choose(run, record, self.look)
        success, remark = stop.ending is Ending.TARGET, ""
        if stop.ending.orderly and self.limits.target is not None:
            remark = "The target was not reached."
        elif stop.ending.orderly and record.converged:
            success = True
            remark = "" if stop.ending is Ending.CONVERGED else "A run had converged before."
            if self.look and self.look.is_on_slope(run):
                success, remark = False, ""
                stop = Stop(
                    Ending.STAGNATED,
                    "the swarm reached consensus on a slope, and the objective is better twice as "
                    "far from the start. It may be unbounded; if not, raise scale or sigma.",
                )
        message = " ".join(filter(None, [stop.message, remark, note]))
        history = record.history(run.sign)
        return Result(
            x, run.sign * fun, self.evaluations, run.tally.steps, success, message, history
        )

    def _affords(self, evaluations: int) -> bool:
        return self.evaluations + evaluations + Look.reserve(self.run) <= self.limits.evaluations

    def _target_reached(self) -> bool:
        if self.limits.target is None:
            return False
        target = self.run.sign * self.limits.target
        if not self.record.random:
            if self.run.tally.best_energy > target:
                return False
            self.take_look()
            if self.look is None or not self.look.random:
                return True
            with uninterrupted():  # a lucky sample: from now on, judge whole swarms
                self.record.extra += self.look.evaluations
                self.record.random, self.look = True, None
        return surely_below(self.record.recent, target)

    def _run_ending(self) -> Stop | None:
        run, medians = self.run, self.record.medians
        if not medians:
            return None
        status = run.status()
        # Against randomness, a run that goes on averaging gains more than a new one.
        averaging = run.random and self.limits.budgeted
        if not status.converged and (averaging or not stagnant(medians, run.patience())):
            return None
        if not self.record.varied:
            return Stop(
                Ending.STAGNATED,
                "all energies were equal, so the objective is flat wherever it was evaluated. "
                "Check that it depends on the particle, or change init or scale.",
            )
        if status.converged:
            return Stop(Ending.CONVERGED, f"{status.value}.")
        return Stop(Ending.STAGNATED, "the energies have stopped improving.")

    def _restart(self, particles: int) -> None:
        record, kept = self.record, self.record.best_run(self.run)
        with uninterrupted():
            try:
                self.run.restart(particles)
            except MemoryError:
                self.run.restart(len(self.run.opt.swarm))
            record.kept_energy, record.kept_consensus = kept
            record.medians, record.recent = [], []
            record.restarts += 1


def _grown(particles: int, restart: int) -> int:
    """The swarm size for restart number `restart`."""
    if restart > _LAST_GROWTH:
        return particles
    return particles + math.ceil(particles * min(restart / _SLOW_RESTARTS, 1))
