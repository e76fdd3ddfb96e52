"""The Gaussian that Gibbs steps draw their swarms from. Its kinds are `nested` and `wide`."""

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Modes
from torchcbo.optim.adaptive.detectors.control import Control
from torchcbo.optim.adaptive.detectors.move import Move
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.schema import saved, stored

# No mode's deviation falls below this fraction of its prior.
FLOOR = 1e-17
# A swarm whose ranks are mostly chance widens by this much a step, up to the prior.
DROWNED_GROWTH = 1.05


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

    @property
    def is_free(self) -> bool:
        """Whether any mode may move."""
        return True

    @property
    def mirrored(self) -> bool:
        """Whether the last swarm drawn was mirrored."""
        return True

    def draw(
        self,
        swarm: Tensor,
        rows: Rows,
        control: Control,
        rng: np.random.Generator,
        generator: torch.Generator,
    ) -> None:
        """Write the next particles into the (N, M) `swarm`."""
        raise NotImplementedError

    def adapt(self, move: Move, reading: Reading, control: Control) -> None:
        """Move the centre, and learn from the swarm last drawn."""
        raise NotImplementedError

    def point(self) -> Tensor:
        """The (M,) centre, to be read only. It may be on the host, in float64."""
        raise NotImplementedError

    def recentre(self, point: Tensor) -> None:
        """Begin at the (M,) `point` instead, in the active modes."""
        raise NotImplementedError

    def modes_and_prior(self) -> tuple[Modes, Modes, Array]:
        """The active modes, the dormant ones, and the (M,) prior."""
        raise NotImplementedError

    def shape(self) -> Array:
        """(K, K) axes if it has learned correlations, else (K,) deviations, over the prior."""
        raise NotImplementedError

    def bend(self, reading: Reading) -> float:
        """The objective's mean curvature along one of those axes, by the swarm last drawn."""
        raise NotImplementedError

    def cap(self, scales: Tensor) -> None:
        """Narrow each mode to at most its entry of the (M,) `scales`, in units of the prior."""
        raise NotImplementedError

    def land(
        self, point: Tensor, active: Modes, shape: Array | None, rng: np.random.Generator
    ) -> None:
        """Go on from the (M,) `point`, with perhaps more modes `active` and a new `shape`."""
        raise NotImplementedError

    def has_collapsed(self, control: Control) -> bool:
        """Whether the swarm is lost in the rounding of its centre."""
        raise NotImplementedError

    def step_size(self) -> float:
        """The geometric mean of the active modes' deviations, in units of the prior."""
        raise NotImplementedError
