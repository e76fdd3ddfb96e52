"""What the phases of a run share, and hand from one to the next."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Modes, as_array
from torchcbo.local import Run
from torchcbo.optim.adaptive.cloud import Cloud
from torchcbo.optim.adaptive.covariance import Covariance
from torchcbo.optim.adaptive.detectors.control import Control
from torchcbo.optim.adaptive.fold import fold_, unfold
from torchcbo.optim.adaptive.growth import Growth
from torchcbo.optim.adaptive.nested import NestedCloud
from torchcbo.optim.scheme import Setup, Status
from torchcbo.optim.start import Start
from torchcbo.schema import saved, stored

# A run begins with this many modes, and any that tie with them.
_FIRST_MODES = 8
# A swarm wider than this many half-widths of the box would fold into mere uniform draws.
_WIDEST_IN_BOX = 1.5
# A search outwards stays this many times short of what counts as divergence.
_DIVERGENCE_MARGIN = 100


@stored("knowledge")
class Knowledge:
    """
    Attributes:
        saved_cloud: the `cloud`; but an old file's wide one, until the strategy takes over.
        particles: the size of a full swarm.
        margin: under bounds, how far inside them the fold begins to bend.
        headroom: for parameters, the widest swarm under noise, in units of the prior.
        drift_pause: Gibbs steps until the drift may start again.
        drifts: how often it has handed back.
        dormant_gain, active_gain: what the last scouts, and the last Gibbs swarm, promised in all.
        may_skip_probe: whether a drift on `Terms` may start before a probe has found a parabola.
        local: the last drift's run of the local method, once that has ended.
        solved: whether the drift has just found nothing more to gain.
    """

    saved_cloud: Cloud = saved("cloud")
    control: Control = saved("control", default_factory=Control, revisable=True)
    growth: Growth = saved("growth", default_factory=Growth, revisable=True)
    particles: int = saved("particles")
    seed: int = saved("seed")
    margin: Tensor | None = saved("margin", "M", finite=True)
    headroom: Tensor | None = saved("headroom", "M", finite=True, default=None, since=3)
    drift_pause: int = saved("drift_pause", default=0, revisable=True)
    drifts: int = saved("drifts", default=0, revisable=True)
    dormant_gain: float = saved("dormant_gain", default=math.inf, revisable=True)
    active_gain: float = saved("active_gain", default=math.inf, revisable=True)
    may_skip_probe: bool = saved("may_skip_probe", default=True, revisable=True)
    local: Run | None = saved("local", default=None, revisable=True)
    solved: bool = saved("solved", default=False, revisable=True)

    @staticmethod
    def at(start: Start, particles: int, setup: Setup, width: float) -> "Knowledge":
        """What is known at the start, whose spread is the prior. The cloud has `width` times it."""
        box, centre, prior, margin = setup.box, start.centre, start.spread, None
        ceiling = centre.new_full((), math.inf).expand_as(centre)
        if box is not None:
            half = box.upper / 2 - box.lower / 2
            prior = margin = prior.minimum(half)
            ceiling = torch.where(prior > 0, _WIDEST_IN_BOX * half / prior, ceiling)
            centre = unfold(centre, box, prior)
        widest = setup.size_limit / _DIVERGENCE_MARGIN
        active, dormant = first_modes(setup.noise.eigenvalues, prior)
        cloud = NestedCloud(
            centre=as_array(centre),
            origin=as_array(centre),
            prior=as_array(prior),
            ceiling=as_array(ceiling),
            active=active,
            dormant=dormant,
            covariance=Covariance.identity(len(active), torch.finfo(centre.dtype).eps, width),
            widest=widest,
        )
        seed = setup.generator.initial_seed()
        return Knowledge(
            saved_cloud=cloud,
            particles=particles,
            seed=seed,
            margin=margin,
            headroom=start.headroom,
            may_skip_probe=not start.patient,
        )

    @property
    def cloud(self) -> NestedCloud:
        assert isinstance(self.saved_cloud, NestedCloud)
        return self.saved_cloud

    @property
    def has_dormant(self) -> bool:
        return isinstance(self.saved_cloud, NestedCloud) and len(self.cloud.dormant) > 0

    def active_status(self) -> Status:
        """Whether the active modes have more to give."""
        return self.control.status(self.cloud.collapsed)

    def rng(self, setup: Setup, use: int = 0) -> np.random.Generator:
        """One of four streams that belong to this step, so that a checkpoint need hold none."""
        return np.random.default_rng(self.seed + ((4 * setup.steps + use) << 64))

    def seed_for(self, setup: Setup) -> int:
        """A seed for what this step plans."""
        return int(self.rng(setup, 3).integers(2**62))

    def fold_(self, points: Tensor, setup: Setup) -> Tensor:
        """Map (N, M) points from the cloud's free coordinates into the bounds, in place."""
        if setup.box is None or self.margin is None:
            return points
        return fold_(points, setup.box, self.margin)

    def unfold(self, point: Tensor, setup: Setup) -> Tensor:
        """Free coordinates that fold to the (M,) `point`."""
        if setup.box is None or self.margin is None:
            return point
        return unfold(point, setup.box, self.margin)

    def open(self, modes: Modes, multiples: Array, setup: Setup) -> None:
        """Make dormant `modes` active, with deviations that are `multiples` of the finest ones'."""
        self.growth = Growth.after_opening(self.cloud.open(modes, multiples, self.rng(setup, 1)))
        self.control.refresh()


def first_modes(
    eigenvalues: Tensor, prior: Tensor, least: int = _FIRST_MODES
) -> tuple[Modes, Modes]:
    """The free modes that are active at first, and the dormant ones by falling eigenvalue."""
    values, free = as_array(eigenvalues), np.flatnonzero(as_array(prior) > 0)
    order = free[np.argsort(-values[free], kind="stable")]
    if len(order) <= least:
        return order, order[:0]
    # Equal eigenvalues start together: the prior gives no reason to prefer one of them.
    count = np.count_nonzero(values[free] >= values[order[least - 1]] * (1 - 1e-6))
    return order[:count], order[count:]
