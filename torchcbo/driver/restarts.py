"""Whether another run follows, where it starts, and with how many particles.

There are two kinds of restart, which share the evaluations. Many cheap tries find a narrow basin
soonest: each descends from the best point of a `Draw`, and is dropped as soon as its model promises
too little. But only a large swarm sees past ripples.
"""

import math
from dataclasses import replace

import torch

from torchcbo.driver.check import Verdict
from torchcbo.driver.limits import Stop
from torchcbo.driver.stages.descent import Descent, may_restart
from torchcbo.driver.stages.draw import Draw, Pattern
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.driver.state import Role
from torchcbo.optim.start import Start

# Larger swarm k adds k / _SLOW_GROWTH of the last one's size, up to the second of them.
_SLOW_GROWTH, _LAST_GROWTH = 12, 14
# The widths of a try, and of a run that is to stay in its basin, beside the first run's.
_TRY_WIDTH, _NARROW = 0.3, 0.03
# A first run that creeps may take so many evaluations, a few tries' worth, before it is cut short.
_ALLOWANCE = 300
# It goes on once the search is so many times as long, or has this share of its budget left.
_POSTPONED, _RESERVE = 12, 0.2


def next_run(context: Context) -> Stage | Stop | None:
    """What looks for a lower minimum; a `Stop` if the budget can't pay; None if nothing is to."""
    run, state, basins, limits = context.run, context.state, context.state.basins, context.limits
    allowed, patient = may_restart(context), replace(run.start, patient=True)
    if run.collapses_anywhere or state.is_random(run) or not state.varied:
        return swarm(context, patient) if allowed else None  # no single energy means much
    by_default = limits.tol is None and limits.goal is None and limits.restarts is None
    if by_default and not (run.on_terms or basins.swarmed) and run.basis is not None:
        basins.swarmed = True  # The one restart that needs no budget: one number may have ripples.
        context.begin_run(Role.SWARM, patient)
        return Descent()
    if allowed and state.verdict(run) is Verdict.MINIMUM and not basins.redrawn:
        basins.redrawn = True
        return Draw.of(Pattern.SINGLE_MODES, context)
    if not allowed:
        return None
    if not basins.has_credit(run):
        return swarm(context, patient)
    state.restarts, basins.tries = state.restarts + 1, basins.tries + 1
    return Draw.of(Pattern.ABOUT_BEST if basins.tries % 2 == 0 else Pattern.ABOUT_START, context)


def after_draw(draw: Draw, context: Context) -> Stage | Stop | None:
    """As a rule, a descent from its best point."""
    run, state = context.run, context.state
    if draw.pattern is Pattern.SINGLE_MODES:
        if state.verdict(run) is Verdict.MINIMUM:  # it has found nothing lower
            return next_run(context)
        state.basins.redrawn = False
        return _descend(context, Role.POLISH, run.opt.best, _NARROW)
    if state.course.why is None:  # The first run is not over, but was interrupted for this draw.
        if not draw.holds_best(run):
            return Descent()
        state.restarts, state.basins.tries = state.restarts + 1, state.basins.tries + 1
        stage = _descend(context, Role.TRY, run.opt.best, _TRY_WIDTH)
        state.course.creep_until = context.searched + _ALLOWANCE  # it takes the first run's place
        return stage
    centre = run.start.centre if draw.point is None else run.admitted(draw.point[None])[0]
    return _descend(context, Role.TRY, centre, _TRY_WIDTH)


def before_polish(context: Context) -> Stage | Stop:
    """The best point is that of a run that crept. Look elsewhere, until its last digits are due."""
    course, basins, limits = context.state.course, context.state.basins, context.limits
    if course.role is Role.FIRST and not course.creep_until:
        # Most fits have one basin, so the first run is at first only interrupted, for one draw.
        course.why, course.creep_until = None, _ALLOWANCE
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


def swarm(context: Context, start: Start, grow: bool = True) -> Descent | Stop:
    """A restart with a whole swarm, as a rule larger than the last."""
    state = context.state
    particles = state.swarm_particles or context.run.particles
    if grow and (number := state.restarts - state.basins.tries + 1) <= _LAST_GROWTH:
        particles += math.ceil(particles * min(number / _SLOW_GROWTH, 1))
    if stop := context.out_of_budget(particles):
        return stop
    context.begin_run(Role.SWARM, start, particles)
    state.swarm_particles, state.restarts = context.run.particles, state.restarts + 1
    return Descent()


def _descend(context: Context, role: Role, centre: torch.Tensor, width: float) -> Descent:
    start = context.run.start
    context.begin_run(role, replace(start, centre=centre, spread=width * start.spread))
    return Descent()
