"""Whether another run follows, where it starts, and with how many particles."""

import math

import torch

from torchcbo.driver.check import Verdict
from torchcbo.driver.limits import Ending, Stop
from torchcbo.driver.stages.descent import Descent
from torchcbo.driver.stages.stage import Context
from torchcbo.driver.state import Why
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start, size_limit

# Restart k adds k / _SLOW_RESTARTS of the swarm, at most doubling it: many small runs find a
# narrow basin soonest, but only a large swarm sees past ripples.
_SLOW_RESTARTS = 12
# The last restart to add any, at some 600 times the first size.
_LAST_GROWTH = 14
# The width of a run that is to stay in the start's basin, beside the first run's.
_HOME = 0.03
# After a swarm that failed whole, the next ones are in turn wider and narrower by powers of the
# first two. After as many as the third, they begin again.
_WIDER, _NARROWER, _CYCLE = 3.0, 0.1, 24
# Without a budget, so many runs may follow a swarm that failed whole, and so many another setback.
_FAILED_TRIES, _OTHER_TRIES = 12, 2


def next_run(context: Context) -> Descent | Stop | None:
    """The run that looks for a lower minimum, if the limits allow one."""
    run, state, limits = context.run, context.state, context.limits
    if limits.goal is not None:
        wanted = limits.goal.wants_restart(run, state)
        return _restart(context, _grown(context), None) if wanted else None
    if _should_go_home(context):
        state.homed = True
        home = Start(centre=run.start.centre, spread=run.start.spread * _HOME)
        return _rival_run(context, context.first_particles, home)
    satisfied = state.verdict(run) is Verdict.MINIMUM and limits.tol is not None
    if state.restarts < limits.most_restarts(satisfied):
        return _restart(context, _grown(context), None)
    return None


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
        start = _elsewhere(run, state.setbacks + 1)
        stage = _restart(context, state.particles or run.particles, start)
    else:
        stage = _restart(context, _grown(context), None)
    if isinstance(stage, Stop):
        return stop
    state.setbacks += 1
    return stage


def _should_go_home(context: Context) -> bool:
    """Whether to descend from the start, once, in case the swarm strayed from its basin."""
    run, state, limits = context.run, context.state, context.limits
    if state.homed or limits.tol or limits.restarts is not None or run.collapses_anywhere:
        return False
    return state.varied and not state.is_random(run)


def _restart(context: Context, particles: int, start: Start | None) -> Descent | Stop:
    if stop := context.out_of_budget(particles):
        return stop
    stage = _rival_run(context, particles, start)
    context.state.particles = context.run.particles
    context.state.restarts += 1
    return stage


def _rival_run(context: Context, particles: int, start: Start | None) -> Descent:
    run, state = context.run, context.state
    comparable = run.tally.feasible and not (run.collapses_anywhere or state.is_random(run))
    context.begin_run(particles, start)
    if comparable:
        state.course.rival = run.tally.best_energy
    return Descent()


def _grown(context: Context) -> int:
    """The swarm size for the next restart."""
    state = context.state
    particles, restart = state.particles or context.run.particles, state.restarts + 1
    if restart > _LAST_GROWTH:
        return particles
    return particles + math.ceil(particles * min(restart / _SLOW_RESTARTS, 1))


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
