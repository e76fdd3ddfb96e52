"""Whether another run follows, where it starts, and with how many particles.

There are two kinds of restart, which share the evaluations. Many cheap tries find a narrow basin
soonest: each descends from the best point of a `Draw`, and is dropped as soon as its model promises
too little. But only a large swarm sees past ripples.
"""

import math
from dataclasses import replace

import torch

from torchcbo.driver.check import Verdict
from torchcbo.driver.limits import Ending, Stop
from torchcbo.driver.stages.descent import Descent, may_restart
from torchcbo.driver.stages.draw import Draw, Pattern
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.driver.state import Role, Why
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start, size_limit

# Larger swarm k adds k / _SLOW_GROWTH of the last one's size, up to the second of them.
_SLOW_GROWTH, _LAST_GROWTH = 12, 14
# What tries may spend for each evaluation of a larger swarm: on `Terms`, whose descents are cheap,
# and on one number.
_SHARE_ON_TERMS, _SHARE_ON_ENERGY = 1.0, 0.2
# On `Terms` the tries have so many evaluations before the first larger swarm.
_HEAD_START = 6_000
# The widths of a try, and of a run that is to stay in its basin, beside the first run's.
_TRY_WIDTH, _NARROW = 0.3, 0.03
# A first run that creeps may take so many evaluations, a few tries' worth, before it is cut short.
_ALLOWANCE = 300
# It goes on once the search is so many times as long, or has this share of its budget left.
_POSTPONED, _RESERVE = 12, 0.2
# After a swarm that failed whole, the next ones are in turn wider and narrower by powers of the
# first two. After as many as the third, they begin again.
_WIDER, _NARROWER, _CYCLE = 3.0, 0.1, 24
# Without a budget, so many runs may follow a swarm that failed whole, and so many another setback.
_FAILED_TRIES, _OTHER_TRIES = 12, 2


def next_run(context: Context) -> Stage | Stop | None:
    """What looks for a lower minimum, if the limits allow it."""
    run, state, basins = context.run, context.state, context.state.basins
    allowed, limits = may_restart(context), context.limits
    if run.collapses_anywhere or state.is_random(run) or not state.varied:
        return _larger_swarm(context) if allowed else None  # no single energy means much
    if allowed and state.verdict(run) is Verdict.MINIMUM and not basins.redrawn:
        basins.redrawn = True
        return Draw.of(Pattern.SINGLE_MODES, context)
    by_default = limits.tol is None and limits.goal is None and limits.restarts is None
    if by_default and not basins.tried_start and basins.polish_at is None:
        basins.tried_start = True  # The one try that needs no budget, as the first swarm may stray.
        if state.gained():
            return _descend(context, Role.TRY, run.start.centre, _NARROW)
    if not allowed:
        return None
    if not _is_turn_of_tries(context):
        return _larger_swarm(context)
    state.restarts, basins.tries = state.restarts + 1, basins.tries + 1
    return Draw.of(Pattern.ABOUT_BEST if basins.tries % 2 == 0 else Pattern.ABOUT_START, context)


def after_draw(draw: Draw, context: Context) -> Stage | Stop | None:
    """A descent from its best point, if that was its purpose or the point is the best of all."""
    run, state = context.run, context.state
    if draw.pattern is Pattern.SINGLE_MODES:
        if state.verdict(run) is Verdict.MINIMUM:
            return next_run(context)
        state.basins.redrawn = False
        return _descend(context, Role.POLISH, run.opt.best, _NARROW)
    if state.course.why is None and draw.energy > run.tally.best_energy:
        return Descent()  # the first run, which it had only interrupted
    centre = run.start.centre if draw.point is None else run.admitted(draw.point[None])[0]
    return _descend(context, Role.TRY, centre, _TRY_WIDTH)


def is_polish_postponed(context: Context) -> bool:
    """Whether the best point is that of a run that creeps, and is yet to converge."""
    course, basins = context.state.course, context.state.basins
    if course.why is Why.SLOW:
        return True
    if course.lowest <= context.run.tally.best_energy:
        basins.polish_at = None
    return basins.polish_at is not None


def before_polish(context: Context) -> Stage | Stop:
    """Another restart; or the polish, if it is due or most restarts come back to this basin."""
    course, basins, limits = context.state.course, context.state.basins, context.limits
    if course.role is Role.FIRST and not course.allowed:
        course.why, course.allowed = None, _ALLOWANCE
        return Draw.of(Pattern.ABOUT_START, context)
    if basins.polish_at is None or not (basins.returns or basins.strays):  # the basin is new
        basins.polish_at = _POSTPONED * context.searched
    closing = limits.target is None and context.evaluator.remaining < _RESERVE * limits.evaluations
    only_basin = basins.returns > max(basins.strays, 1)
    due = context.searched >= basins.polish_at or closing or only_basin
    if not due and (stage := next_run(context)):
        return stage
    basins.polish_at = None
    return _descend(context, Role.POLISH, context.run.opt.best, _TRY_WIDTH)


def after_setback(context: Context) -> Descent | Stop:
    """Look elsewhere after a run that failed, diverged or stayed infeasible, if allowed."""
    run, state, limits = context.run, context.state, context.limits
    stop, all_failed = Stop(Ending.INFEASIBLE), state.course.why is Why.ALL_FAILED
    if all_failed or state.course.why is Why.DIVERGED:
        stop = Stop(Ending.FAILED, str(context.error or "A run failed."))
    if limits.restarts is not None:
        if state.restarts >= limits.restarts:
            return stop
    elif not limits.budgeted and state.setbacks >= (_FAILED_TRIES if all_failed else _OTHER_TRIES):
        return stop
    if all_failed:
        stage = _restart(
            context, _elsewhere(run, state.setbacks + 1), state.particles or run.particles
        )
    else:
        stage = _larger_swarm(context, patient=False)
    if isinstance(stage, Stop):
        return stop
    state.setbacks += 1
    return stage


def _is_turn_of_tries(context: Context) -> bool:
    """Charge the last run, and say whether the tries have credit left."""
    course, basins, on_terms = context.state.course, context.state.basins, context.run.on_terms
    cost, course.began = context.searched - course.began, context.searched
    if course.role is Role.SWARM:
        basins.credit += (_SHARE_ON_TERMS if on_terms else _SHARE_ON_ENERGY) * cost
    elif course.role is Role.TRY:
        basins.credit -= cost
    return basins.credit + (_HEAD_START if on_terms else 0) > 0


def _descend(context: Context, role: Role, centre: torch.Tensor, width: float) -> Descent:
    start = context.run.start
    context.begin_run(role, replace(start, centre=centre, spread=width * start.spread))
    return Descent()


def _larger_swarm(context: Context, patient: bool = True) -> Descent | Stop:
    state = context.state
    particles = state.particles or context.run.particles
    if (number := state.restarts - state.basins.tries + 1) <= _LAST_GROWTH:
        particles += math.ceil(particles * min(number / _SLOW_GROWTH, 1))
    return _restart(context, replace(context.run.start, patient=patient), particles)


def _restart(context: Context, start: Start, particles: int) -> Descent | Stop:
    if stop := context.out_of_budget(particles):
        return stop
    context.begin_run(Role.SWARM, start, particles)
    context.state.particles = context.run.particles
    context.state.restarts += 1
    return Descent()


def _elsewhere(run: Run, setbacks: int) -> Start:
    """The start that follows so many runs in a row that ended in an error.

    The narrower ones are about the best point, where the objective is known to work.
    """
    start, (power, narrower) = run.start, divmod((setbacks - 1) % _CYCLE + 2, 2)
    limit = size_limit(start.spread.dtype) / 1e3
    usable = narrower and run.is_best_near(limit)
    spread = start.spread * (_NARROWER if narrower else _WIDER) ** power
    tiny = torch.finfo(spread.dtype).tiny ** 0.5 * (start.spread > 0)
    return Start(
        centre=run.opt.best if usable else start.centre,
        spread=spread.clamp(max=limit).maximum(tiny),
    )
