"""A descent: one run of the optimizer, and the tests that end it."""

import math

from torchcbo.driver.check import Verdict
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.driver.state import Why
from torchcbo.driver.trends import stagnant, still_to_gain
from torchcbo.interrupts import uninterrupted
from torchcbo.optim.errors import AllFailedError, DivergenceError
from torchcbo.schema import stored

# A run is in the best point's basin once it is this share of the start's distance from it.
_SAME_BASIN = 0.01
# A run can't catch up if it expects less than this share of what it is behind.
_HOPELESS = 1e-3
# A scheme expects too little as a rule: it sees the modes one by one, and some by a single sample.
_CAUTION = 5


@stored("descent")
class Descent(Stage):
    """What it has done is the state's `course`, which the stages after it read too."""

    def rows(self, context: Context) -> int:
        return context.run.asked

    def advance(self, context: Context) -> None:
        run, state = context.run, context.state
        try:
            run.opt.step(context.objective)
        except AllFailedError as error:
            context.error, state.course.why = error, Why.ALL_FAILED
        except DivergenceError as error:
            # The best point is still worth a check, unless it has run away too.
            unchecked = state.verdict(run) is Verdict.OPEN and not run.collapses_anywhere
            with uninterrupted():
                context.error, state.diverged, state.course.why = error, True, Why.DIVERGED
                if unchecked and run.tally.feasible and run.is_best_near():
                    state.course.why = Why.STALLED

    def is_over(self, context: Context) -> bool:
        course = context.state.course
        course.why = course.why or self._why_over(context)
        return course.why is not None

    def finish(self, context: Context) -> None:
        if not is_setback(context):
            context.state.setbacks = 0

    def has_come_back(self, context: Context) -> bool:
        """Whether it has reached a point that it was to confirm."""
        return False

    def _why_over(self, context: Context) -> Why | None:
        """Whether it found a minimum is not for this to say, but for the check."""
        run, state, limits = context.run, context.state, context.limits
        course, target = state.course, limits.target
        if not course.medians:
            return None
        if state.random and target is not None and course.recent[-1] <= run.sign * target:
            return None  # a few more such swarms will show that this is no luck
        trends = course.medians, course.lows, course.violations
        if run.status().converged:
            why = Why.STATUS
        elif limits.goal is not None and limits.goal.ends_run(run, state):
            why = Why.GOAL
        elif self.has_come_back(context):
            why = Why.RETURNED
        elif _has_lost(context):
            why = Why.OUTRUN
        elif limits.tol and _expects_less(course.strictness * limits.tol * state.gained(), context):
            why = Why.WITHIN_TOL
        elif run.random and limits.budgeted and state.verdict(run) is not Verdict.UNDER_WAY:
            return None  # against noise, averaging on gains more than a new run would
        elif all(stagnant(trend, run.patience()) for trend in trends):
            why = Why.STALLED
        else:
            return None
        return why if state.varied else Why.FLAT


def is_setback(context: Context) -> bool:
    """Whether the last run ended in an error, or with no feasible point known."""
    why = context.state.course.why
    return (why is not None and why.failed) or not context.run.tally.feasible


def _has_lost(context: Context) -> bool:
    """Whether a run that was to beat the best point is heading for it, or can't catch up."""
    run, course = context.run, context.state.course
    if course.rival is None or not course.lowest > course.rival:
        return False
    best, widths = run.tally.best, run.start.spread
    apart = ((run.opt.consensus - best) / widths).nan_to_num(0.0).norm()
    if apart < _SAME_BASIN * ((run.start.centre - best) / widths).nan_to_num(0.0).norm():
        return True
    # A Gibbs swarm on a plateau expects nothing either, and may yet find the way off it.
    return run.modelled and _expects_less(_HOPELESS * (course.lowest - course.rival), context)


def _expects_less(gain: float, context: Context) -> bool:
    """Whether both the scheme and the run's history expect less than this gain."""
    state, progress = context.state, context.state.course.progress
    if not _CAUTION * context.run.expected_gain() < gain or state.course.lowest == math.inf:
        return False
    return still_to_gain(state.evaluations[-len(progress) :], progress) < gain
