"""A cloud on a growing set of modes. It lives on the host, where small matrices are fast."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Modes, as_array
from torchcbo.objectives.accuracy import LEAST_DIGITS
from torchcbo.optim.adaptive.cloud import FLOOR, Cloud
from torchcbo.optim.adaptive.covariance import Covariance
from torchcbo.optim.adaptive.detectors.control import Control, Spare
from torchcbo.optim.adaptive.detectors.move import Move
from torchcbo.optim.adaptive.linear import finest_width, geometric_mean, orthogonal_normals
from torchcbo.optim.adaptive.pairs import PROBE, Reading
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.schema import saved, stored

# Without progress the swarm may widen only so many times, or it would in an irrelevant mode.
_REACH = 100.0
# A swarm whose ranks are mostly chance widens by this much a step, up to the prior.
_DROWNED_GROWTH = 1.05


def _nothing() -> Array:
    return np.empty((0, 0))


@stored("nested cloud")
class NestedCloud(Cloud):
    """A particle is `centre`, plus `prior` times an offset on the K active modes.

    Offsets and deviations are in units of the prior.

    Attributes:
        origin: the first centre; `last_centre` is the one before this, in the active modes.
        ceiling: the largest useful deviation; `reach` is the largest allowed for now.
        active, dormant: mode indices, in the order in which they were or will be opened.
        normals, offsets: of the pairs last drawn.
        lowest: the best energy of any pair.
    """

    centre: Array = saved("centre", "M", finite=True)
    origin: Array = saved("origin", "M", finite=True)
    prior: Array = saved("prior", "M", finite=True)
    ceiling: Array = saved("ceiling", "M")
    active: Modes = saved("active", "K")
    dormant: Modes = saved("dormant", "_")
    covariance: Covariance = saved("covariance")
    normals: Array = saved("normals", "p d", default_factory=_nothing, revisable=True)
    offsets: Array = saved("offsets", "p d", default_factory=_nothing, revisable=True)
    last_centre: Array = saved(
        "last_centre", "_", default_factory=lambda: np.empty(0), revisable=True
    )
    lowest: float = saved("lowest", default=math.inf, revisable=True)
    reach: float = saved("reach", default=_REACH, revisable=True)
    collapsed: bool = saved("collapsed", default=False, revisable=True)

    @property
    def size(self) -> int:
        return len(self.active)

    def deviations(self) -> Array:
        return self.covariance.deviations()

    def step_size(self) -> float:
        """The geometric mean of the active modes' deviations."""
        return geometric_mean(self.deviations())

    def recentre(self, point: Tensor) -> None:
        """Begin at the (M,) `point` instead, in the active modes."""
        self.centre[self.active] = as_array(point)[self.active]
        self.origin = self.centre.copy()

    def modes_and_prior(self) -> tuple[Modes, Modes, Array]:
        return self.active, self.dormant, self.prior

    def shape(self) -> Array:
        """(K, K) axes if it has learned correlations, else (K,) deviations."""
        axes = self.covariance.axes()
        return axes if axes is not None and self.covariance.is_skewed() else self.deviations()

    def land(
        self, point: Tensor, active: Modes, shape: Array | None, rng: np.random.Generator
    ) -> None:
        """Go on from the (M,) `point`, with perhaps more modes `active` and a new `shape`."""
        if len(opened := active[self.size :]):
            self.open(opened, np.ones(len(opened)), rng)
        self.centre[active] = as_array(point)[active]
        if shape is not None:
            self.covariance.reshape(shape, rng)
        self.collapsed = False
        self.confine()

    def points(self, offsets: Array) -> Array:
        """The (N, K) active coefficients of the particles at `offsets`."""
        return self.centre[self.active] + offsets * self.prior[self.active]

    def move(self, offset: Array) -> None:
        """Move the centre by (K,) `offset`."""
        self.centre[self.active] = self.points(offset)

    def write(self, swarm: Tensor, points: Array) -> None:
        """Make the (N, M) `swarm` the centre, but for its (N, K) active coefficients."""
        swarm.copy_(torch.from_numpy(self.centre).to(swarm.dtype))
        active = torch.from_numpy(self.active).to(swarm.device)
        swarm.index_copy_(1, active, torch.from_numpy(points).to(swarm.dtype).to(swarm.device))

    def draw(self, swarm: Tensor, rows: Rows, control: Control, rng: np.random.Generator) -> None:
        """Write the next particles into the (N, M) `swarm`."""
        self.normals = orthogonal_normals(rng, rows.count("plus"), self.size)
        self.offsets = self.covariance.offsets(self.normals)
        if control.zoom > 1:
            self.offsets *= self.room_for(control.zoom)
        offsets = np.zeros((len(rows), self.size))
        offsets[rows["plus"]], offsets[rows["minus"]] = self.offsets, -self.offsets
        if control.spare is Spare.PROBE:
            offsets[rows["spare"]] = PROBE * self.offsets[0]
        points = self.points(offsets)
        if control.spare is Spare.ECHO:
            points[rows["spare"]] = self.last_centre
        self.write(swarm, points)

    def adapt(self, move: Move, reading: Reading, control: Control) -> None:
        """Move the centre, and learn from the swarm last drawn."""
        covariance, stretch, rows = self.covariance, move.stretch, reading.rows
        self.last_centre = self.centre[self.active]
        chosen = move.weights if move.selection is None else move.selection.weights
        self.move(move.share * (chosen[rows["plus"]] - chosen[rows["minus"]]) @ self.offsets)
        if move.selection is not None:
            gain, random = control.randomness.gain, control.randomness.seen
            stretch = covariance.learn(self.normals, move.selection, gain, random)
            # A centre that is held back keeps its pull, which is then no reason to widen.
            stretch = min(stretch, stretch**gain)
            if move.drowned:
                stretch = _DROWNED_GROWTH if self.deviations().max() < 1 else 1.0
        factors = self.room_for(stretch) if move.across_plateau else stretch
        covariance.scales = covariance.scales * factors
        if reading.lowest < self.lowest or move.stretch > 1:
            self.lowest = min(self.lowest, reading.lowest)
            self.reach = max(_REACH, _REACH * float(self.deviations().max()))
        deviations = self.confine(self.reach)
        self.collapsed = self.unresolved(deviations)
        width, size = (deviations * self.prior[self.active]).max(), np.abs(self.centre[self.active])
        self.narrow = bool(width <= covariance.eps**LEAST_DIGITS * size.max())

    def room_for(self, zoom: float) -> Array:
        """(K,) as much of the factor `zoom` as each mode has room for."""
        room = np.minimum(self.ceiling[self.active], self.widest / self.prior[self.active])
        return np.clip(room / self.deviations(), 1, zoom)

    def unresolved(self, deviations: Array) -> bool:
        """Whether a swarm of these (K,) deviations is lost in the rounding of its centre."""
        grain = 2 * self.covariance.eps * np.abs(self.centre[self.active]) / self.prior[self.active]
        return bool((deviations <= grain + 10 * FLOOR).all())

    def confine(self, reach: float = math.inf) -> Array:
        """Keep each deviation above the floor, and below `reach` and its ceiling. Returns them."""
        deviations = self.deviations()
        confined = np.minimum(np.maximum(deviations, FLOOR), self.ceiling[self.active])
        np.minimum(confined, reach, out=confined)
        self.covariance.scales = self.covariance.scales * (confined / deviations)
        return confined

    def open(self, modes: Modes, multiples: Array, rng: np.random.Generator) -> Array:
        """Make dormant `modes` active, with deviations that are `multiples` of the finest ones'.

        Returns the deviations of all active modes.
        """
        self.covariance.extend(multiples * finest_width(self.deviations()), rng)
        self.active = np.concatenate([self.active, modes])
        self.dormant = self.dormant[~np.isin(self.dormant, modes)]
        self.collapsed = False
        return self.confine()

    def damage(self) -> str | None:
        modes = np.concatenate([self.active, self.dormant])
        whole = self.size and len(np.unique(modes)) == len(modes) and self.prior[modes].all()
        return None if whole else "the active and dormant modes are not distinct free modes"
