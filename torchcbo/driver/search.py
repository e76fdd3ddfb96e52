"""A search: one stage at a time has the objective, and `following` says which."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from torchcbo.driver import restarts, setbacks
from torchcbo.driver.check import Check, Verdict
from torchcbo.driver.limits import Ending, Limits, Stop
from torchcbo.driver.stages.confirmation import Confirmation, Continuation
from torchcbo.driver.stages.descent import Descent, is_setback
from torchcbo.driver.stages.draw import Draw
from torchcbo.driver.stages.final_sample import FinalSample
from torchcbo.driver.stages.poll import Poll
from torchcbo.driver.stages.side_search import SideSearch
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.driver.state import SearchState, Why
from torchcbo.driver.trends import surely_below
from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.evaluator import Purpose
from torchcbo.optim.handle import Run

# An objective that has not changed in so many evaluations gets a warning.
_SUSPICIOUS = 150

_REASONS = {
    Why.RETURNED: "a second run, from beside the best point, has come back to it",
    Why.WITHIN_TOL: "the gain still expected is below tol={tol:g} times the gain so far",
    Why.GOAL: "the last run has done what it was to do",
    Why.OUTRUN: "the last run has found nothing better",
    Why.STALLED: "the energies have stopped improving",
    Why.RAN_OFF: "the last run ran off, and the best point lies where it began",
    Why.FLAT: "all energies were equal, so the objective is flat wherever it was evaluated. Check "
    "that it depends on the particle, or change init or scale",
}


def following(stage: Stage, context: Context) -> Stage | Stop:
    """The stage that follows one that has finished, or why the search is over."""
    run, state = context.run, context.state
    ran = isinstance(stage, Descent)  # as are the runs of a check
    if isinstance(stage, Draw):
        return restarts.after_draw(stage, context) or _conclusion(context)
    if ran and (state.course.why is Why.SLOW or state.basins.polish_at is not None):
        return restarts.before_polish(context)
    if ran and is_setback(context):
        return setbacks.recover(context)
    if ran and _needs_check(context) and (floor := run.proven_floor()) <= run.tally.best_energy:
        state.check.conclude(Verdict.MINIMUM, run, run.tally.best_energy - floor)
    if _needs_check(context):
        return _next_in_check(stage, context)
    return restarts.next_run(context) or _conclusion(context)


def _next_in_check(stage: Stage, context: Context) -> Stage:
    """The best point has no verdict yet. A stage gives one in its `finish`, if it can."""
    run, state = context.run, context.state
    match stage:
        case Poll() | SideSearch() if stage.finds_lower() and state.course.may_tighten:
            state.course.tighten()
            state.check.verdict = Verdict.OPEN
            return Descent()
        case Poll() if stage.finds_lower():
            return Continuation.after(stage, context)
        case Poll() if stage.has_kinked_band():
            return Poll.around_best(context, alone=len(stage.order))
        case Poll():
            return Confirmation.beside(stage, context)
        case Confirmation() if not stage.finds_lower(run):
            return Confirmation.beside(stage.poll, context, stage.attempts + 1)
    # A run has ended at a new best point.
    if run.collapses_anywhere:
        return SideSearch.beside(context, Search)
    return Poll.around_best(context)


def _needs_check(context: Context) -> bool:
    """Whether a check is under way, or should begin now that a run has ended."""
    run, state = context.run, context.state
    if context.limits.goal is not None:
        return False
    if (verdict := state.verdict(run)) is not Verdict.OPEN or not state.varied:
        return verdict is Verdict.UNDER_WAY
    converged = state.course.why is not None and state.course.why.converged
    if run.collapses_anywhere:
        return converged and context.limits.target is None
    return converged or not state.is_random(run)


def _conclusion(context: Context) -> Stop:
    run, why = context.run, context.state.course.why
    assert why is not None
    found = context.state.verdict(run) is Verdict.MINIMUM
    if found and not why.converged:
        reason = "nothing near x is better, and a second run came back to it"
    elif why is Why.STATUS:
        reason = run.status().value
    else:
        reason = _REASONS[why].format(tol=context.limits.tol)
    return Stop(Ending.CONVERGED if found else Ending.STAGNATED, f"{reason}.")


class Search:
    """Call `decide`, and unless that gives a `Stop`, `advance`."""

    def __init__(self, run: Run, objective: Callable[..., Any], limits: Limits) -> None:
        if not run.tally.steps:
            run.hasten()
        if limits.evaluations < run.asked:
            raise ValueError(
                f"max_evaluations is {limits.evaluations}, less than one swarm of "
                f"{run.asked} particles. Raise it, or use fewer particles."
            )
        self.context = Context(run, objective, limits, SearchState(tol=limits.tol), run.particles)
        self.stage: Stage = Descent()
        self.final_sample: FinalSample | None = None

    def resume(self, state: SearchState, stage: Stage) -> None:
        """Go on from a checkpoint. A check under another `tol` no longer holds."""
        tol = self.context.limits.tol
        if state.tol != tol:
            state.tol, state.check, stage = tol, Check(), Descent()
            state.course.why, state.course.strictness = None, 1.0
        self.context.state, self.stage = state, stage

    def decide(self) -> Stop | None:
        """Say why the search is over, or else get a stage ready to advance."""
        context = self.context
        if not context.evaluator.evaluations:
            return None
        if stop := self.at_target():
            return stop
        with uninterrupted():
            over = self.stage.is_over(context)
            while over:
                self.stage.finish(context)
                if isinstance(stage := following(self.stage, context), Stop):
                    self.stage = Descent()  # the last one, from which larger limits would go on
                    return stage
                self.stage, over = stage, not stage.rows(context)
        return context.out_of_budget(self.stage.rows(context))

    def at_target(self) -> Stop | None:
        if not self._is_at_target():
            return None
        return self.context.limits.at_target()

    def advance(self) -> None:
        """Evaluate one batch."""
        context = self.context
        before = context.searched
        self.stage.advance(context)
        self.note_step()
        constant = not context.state.varied and context.run.tally.best_energy < math.inf
        if constant and before < _SUSPICIOUS <= context.searched:
            warnings.warn(
                f"The objective has had the same value at all {context.searched} points so far. "
                "The search looks further out, in case that is a plateau. Check that the objective "
                "depends on the particle, and reads no stale file.",
                RuntimeWarning,
                stacklevel=6,
            )

    def note_step(self) -> None:
        """Enter the optimizer's last step in the history, unless it is there."""
        self.context.state.note_step(self.context.run, self.context.evaluator.evaluations)

    def take_final_sample(self) -> None:
        """Once, and if the budget allows."""
        context = self.context
        if self.final_sample is None and context.run.tally.steps and not context.out_of_budget(0):
            self.final_sample = FinalSample.take(context)

    def _is_at_target(self) -> bool:
        run, state, counts = self.context.run, self.context.state, self.context.evaluator.counts
        if self.context.limits.target is None or not run.tally.feasible:
            return False
        target = run.sign * self.context.limits.target
        if not state.random:
            if run.tally.best_energy > target:
                return False
            self.take_final_sample()
            if self.final_sample is None or not self.final_sample.random:
                return True
            with uninterrupted():  # a lucky sample: from now on, judge whole swarms
                counts.add(Purpose.CHECK, *counts.remove(Purpose.FINAL_SAMPLE))
                state.random, self.final_sample = True, None
        return surely_below(state.course.recent, target)
