"""A descent: one run of the optimizer, and the tests that end it."""

import bisect
import math

from torchcbo.driver.basins import is_near_best
from torchcbo.driver.check import Verdict
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.driver.state import Role, Why
from torchcbo.driver.trends import stagnant, still_to_gain
from torchcbo.interrupts import uninterrupted
from torchcbo.optim.errors import AllFailedError, DivergenceError
from torchcbo.schema import stored

# After so many steps, a run creeps if its later half has gained less than this share of its energy.
_SETTLING_STEPS, _CREEPING = 15, 0.02
# It must have had this many evaluations for each active mode, since a Jacobian gains nothing yet.
_SETTLING_ROUNDS = 3
# On one number, a run must also have had so many evaluations, beside which a draw costs little.
_WORTH_A_DRAW = 200
# A large swarm can't catch up if it expects less than this share of what it is behind.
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
        run.guide(_gap(context))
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
                    state.course.why = Why.RAN_OFF

    def is_over(self, context: Context) -> bool:
        course = context.state.course
        course.why = course.why or self._why_over(context)
        return course.why is not None

    def finish(self, context: Context) -> None:
        """It is called again if the search stops here and is resumed, and then adds nothing."""
        run, course, basins = context.run, context.state.course, context.state.basins
        cost, course.began = context.searched - course.began, context.searched
        if course.role is Role.TRY:
            basins.credit -= cost
        elif course.role is Role.SWARM:
            basins.earn(run, cost)
        if is_setback(context):
            return
        context.state.setbacks = 0
        if context.limits.goal is None:
            context.state.note_truncation(run)
        if course.rival is not None:
            basins.compare(run, course.lowest, course.rival)
            course.rival = None
        if course.why is not Why.SLOW and course.lowest <= run.tally.best_energy:
            basins.polish_at = None  # it has overtaken the run that was cut short
        if context.limits.goal is not None and course.lowest < math.inf:
            basins.keep(run, course.lowest)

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
        elif limits.tol and not run.modelled and _expects_less(_tolerated(context), context):
            why = Why.WITHIN_TOL
        elif context.searched >= course.creep_until and _should_give_way(context):
            why = Why.SLOW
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


def may_restart(context: Context) -> bool:
    """Whether the limits leave room for another restart."""
    run, state, limits = context.run, context.state, context.limits
    if limits.goal is not None:
        return limits.goal.wants_restart(run, state)
    satisfied = limits.tol is not None and state.verdict(run) in (Verdict.OPEN, Verdict.MINIMUM)
    return state.restarts < limits.most_restarts(satisfied)


def _has_lost(context: Context) -> bool:
    """Whether a run that was to beat the best point is heading for it, or can't catch up."""
    run, course = context.run, context.state.course
    if course.rival is None or not course.lowest > course.rival:
        return False
    if is_near_best(run) or _is_creeping(context):
        return True
    # A Gibbs swarm on a plateau expects nothing either, and may yet find the way off it.
    if not run.modelled:
        return False
    behind = course.lowest - course.rival
    # Under constraints its steps are seldom feasible, so that `lowest` lags far behind them.
    if course.role is Role.TRY and run.tally.violations is None:
        return _CAUTION * run.expected_gain() < behind
    return _expects_less(_HOPELESS * behind, context)


def _should_give_way(context: Context) -> bool:
    """A creeping run's basin may be a poor one, so restarts come before its last digits."""
    limits, lowest = context.limits, context.state.course.lowest
    if limits.goal is not None or not _is_creeping(context):
        return False
    target = -math.inf if limits.target is None else context.run.sign * limits.target
    return lowest - target > _CREEPING * abs(lowest) and may_restart(context)


def _is_creeping(context: Context) -> bool:
    """Whether a fit has settled in its basin and only creeps on, as large residuals make it."""
    run, state, course = context.run, context.state, context.state.course
    steps = len(course.progress)
    if run.tally.violations is not None or state.is_random(run):
        return False
    # On one number only a first run gives way, and only for one draw: its Hessian was costly.
    first_model = run.modelled and course.role is Role.FIRST and not course.creep_until
    if not (run.on_terms or (first_model and context.searched > _WORTH_A_DRAW)):
        return False
    if course.role not in (Role.FIRST, Role.TRY) or steps < _SETTLING_STEPS:
        return False
    counts = state.evaluations[-steps:]
    if counts[-1] - counts[0] < _SETTLING_ROUNDS * run.scheme.active_modes:
        return False
    half_way = course.progress[bisect.bisect_left(counts, (counts[0] + counts[-1]) / 2) - 1]
    return half_way - course.lowest < _CREEPING * abs(course.lowest)


def _tolerated(context: Context) -> float:
    """The gain that `tol` lets this run leave."""
    state = context.state
    return state.course.strictness * (context.limits.tol or 0.0) * state.gained()


def _gap(context: Context) -> float:
    """A gain that the run's local model need not pursue."""
    run, state, goal = context.run, context.state, context.limits.goal
    if not state.course.medians:
        return 0.0
    if goal is not None:
        return goal.gap(run, state)
    # A Hessian from secants is only a guess, so with that the run's history must agree.
    tolerated = _tolerated(context)
    trusted = tolerated and (run.knows_curvature or _is_levelling_off(tolerated, context))
    return tolerated / _CAUTION if trusted else 0.0


def _expects_less(gain: float, context: Context) -> bool:
    """Whether both the scheme and the run's history expect less than this gain."""
    return _CAUTION * context.run.expected_gain() < gain and _is_levelling_off(gain, context)


def _is_levelling_off(gain: float, context: Context) -> bool:
    state, progress = context.state, context.state.course.progress
    if state.course.lowest == math.inf:
        return False
    return still_to_gain(state.evaluations[-len(progress) :], progress) < gain
