"""What the clouds of a checkpoint share. Gibbs steps draw their swarms from the one in `nested`."""

import math

from torch import Tensor

from torchcbo.host import on_host
from torchcbo.optim.scheme import PATIENCE
from torchcbo.schema import saved, stored

# No mode's deviation falls below this fraction of its prior.
FLOOR = 1e-17
# Learning a spectrum takes about this many evaluations for each mode, but not for ever.
_LEARNING, _LONGEST_PATIENCE = 30, 2000


def patience_for(modes: int, particles: int) -> float:
    """How many steps without progress mean that a search in so many modes has stagnated."""
    return min(PATIENCE + _LEARNING * modes / particles, _LONGEST_PATIENCE)


@stored(None)
class Cloud:
    """It lives in free coordinates, which `fold` maps into the bounds.

    Attributes:
        widest: the largest coefficient that a search outwards may try.
        narrow: whether the particles agree to most digits.
    """

    widest: float = saved("widest", finite=True)
    narrow: bool = saved("narrow", default=False)

    @property
    def size(self) -> int:
        """The number of active modes, K."""
        raise NotImplementedError


@stored("wide cloud")
class WideCloud(Cloud):
    """Earlier releases wrote it for very many modes. The strategy goes on from it."""

    centre: Tensor = saved("centre", "M", finite=True)
    last_centre: Tensor = saved("last_centre", "M", finite=True)
    prior: Tensor = saved("prior", "M", finite=True)
    modes: int = saved("modes")
    scales: Tensor = saved("scales", "M", finite=True)
    ceiling: Tensor = saved("ceiling", "M")
    velocity: Tensor = saved("velocity", "M")

    @property
    def size(self) -> int:
        return self.modes

    def step_size(self) -> float:
        """The geometric mean of the free modes' deviations, in units of the prior."""
        logs = (self.scales.clamp(min=FLOOR).log() * (self.prior > 0)).sum()
        return math.exp(float(on_host(logs)) / self.modes)

    def damage(self) -> str | None:
        return None if 0 < self.modes <= len(self.prior) else "the count of free modes is wrong"
