"""What follows a run that failed in every particle, diverged or stayed infeasible."""

import torch

from torchcbo.driver import restarts
from torchcbo.driver.limits import Ending, Stop
from torchcbo.driver.stages.descent import Descent
from torchcbo.driver.stages.stage import Context
from torchcbo.driver.state import Why
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start, size_limit

# After a swarm that failed whole, the next ones are in turn wider and narrower by powers of the
# first two. After as many as the third, they begin again.
_WIDER, _NARROWER, _CYCLE = 3.0, 0.1, 24
# Without a budget, so many runs may follow a swarm that failed whole, and so many another setback.
_FAILED_TRIES, _OTHER_TRIES = 12, 2


def recover(context: Context) -> Descent | Stop:
    """A restart, if the limits allow one; else why the search has come to nothing."""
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
        stage = restarts.swarm(context, _elsewhere(run, state.setbacks + 1), grow=False)
    else:
        stage = restarts.swarm(context, run.start)
    if isinstance(stage, Stop):
        return stop
    state.setbacks += 1
    return stage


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
