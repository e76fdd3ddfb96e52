"""Where the next run starts, and with how many particles."""

import math

import torch

from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start, size_limit

# Restart k adds k / _SLOW_RESTARTS of the swarm, at most doubling it: many small runs find a
# narrow basin soonest, but only a large swarm sees past ripples.
_SLOW_RESTARTS = 12
# The last restart to add any, at some 600 times the first size.
_LAST_GROWTH = 14
# The width of a run that is to stay in the start's basin, beside the first run's.
_HOME = 0.03
# After a swarm that failed whole, the next ones are in turn wider and narrower by powers of these,
_WIDER, _NARROWER = 3.0, 0.1
# and after so many they begin again.
_CYCLE = 24
# A point within so many times the first swarm's reach has not run away.
_NEAR = 1e3


def grown(particles: int, restart: int) -> int:
    """The swarm size for restart number `restart`."""
    if restart > _LAST_GROWTH:
        return particles
    return particles + math.ceil(particles * min(restart / _SLOW_RESTARTS, 1))


def is_best_near(run: Run, limit: float = math.inf) -> bool:
    """Whether the best point is of the start's size, and below `limit`."""
    return float(run.tally.best.abs().max()) < min(limit, _NEAR * run.start.reach())


def at_home(run: Run) -> Start:
    """The start, with a swarm so narrow that it stays in that basin."""
    return Start(centre=run.start.centre, spread=run.start.spread * _HOME)


def elsewhere(run: Run, setbacks: int) -> Start:
    """The start that follows so many runs in a row that ended in an error.

    The narrower ones are about the best point, where the objective is known to work.
    """
    start, (power, narrower) = run.start, divmod((setbacks - 1) % _CYCLE + 2, 2)
    limit = size_limit(start.spread.dtype) / 1e3
    usable = narrower and is_best_near(run, limit)
    spread = start.spread * (_NARROWER if narrower else _WIDER) ** power
    tiny = torch.finfo(spread.dtype).tiny ** 0.5 * (start.spread > 0)
    return Start(
        centre=run.opt.best if usable else start.centre,
        spread=spread.clamp(max=limit).maximum(tiny),
    )
