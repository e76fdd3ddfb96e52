"""`kernel_width`: each particle has its own consensus, of the good points near it.

Particle i gives point j the weight exp(-alpha * cost), with cost = E_j + |x_i - x_j|^2 / 2 k^2.
"""

import math
import sys
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Mask, as_array, on_host
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.hilbert import pairs
from torchcbo.optim.hilbert.batch import Selection, take
from torchcbo.optim.weights import for_everyone
from torchcbo.schema import saved, stored

# The relative error in a weight for which distances may come from a matrix product.
_WEIGHT_ERROR = 1e-11
# A weight below exp(-this) of the largest counts as zero: it adds nothing, and is slow.
_NEGLIGIBLE = 80.0
# Around one minimum, points whose energies round alike differ in cost by fewer units in the last
# place than this.
_ROUNDING = 8
# The fewest particles whose spread says anything.
_SAMPLE = 8


@stored("polarization")
class Polarization:
    """The kernel's width, and the consensus points of the last step, if there was one.

    Attributes:
        means: each particle's consensus.
        levels: the mean energy under each one's weights, above the step's least.
        resolution: costs that differ by less than this can't be told apart.
    """

    width: float = saved("width", finite=True)
    means: Tensor | None = saved("means", "n M", finite=True, default=None)
    levels: Array = saved("levels", "n", finite=True, default_factory=lambda: np.empty(0))
    resolution: float = saved("resolution", default=0.0)

    def formed(
        self, swarm: Tensor, points: Tensor, ranked: Evaluation, alpha: float
    ) -> tuple["Polarization", Array]:
        """Each particle's consensus of the (B, M) `points`, and the best one's (B,) weights."""
        (alive,) = (ranked.energies < math.inf).nonzero()
        if len(alive) < len(ranked.energies):
            points = take(points, alive)
        points, energies = pairs.precise(points), ranked.energies[alive]
        means, levels = torch.empty_like(swarm), np.empty(swarm.shape[0])
        lowest, best, least = float(energies.min()), np.empty(0), math.inf
        error = _WEIGHT_ERROR / alpha if alpha else math.inf
        with np.errstate(over="ignore", under="ignore"):
            gaps = np.minimum(energies - lowest, sys.float_info.max / 4)  # sums stay finite
            for rows, costs in self._costs(pairs.precise(swarm), points, error):
                costs += gaps
                # Subtract before multiplying, or the product would round the differences away.
                costs -= costs.min(axis=1, keepdims=True)
                near = costs <= (_NEGLIGIBLE / alpha if alpha else math.inf)
                weights = np.zeros(costs.shape)
                weights[near] = np.exp(-alpha * costs[near]) if alpha else 1.0
                weights /= weights.sum(axis=1, keepdims=True)
                pairs.weigh_into(means, rows, weights, points)
                levels[rows] = block = weights.dot(gaps)
                if block[row := block.argmin()] < least:
                    best, least = weights[row], block[row]

        # The kernel's standard deviation is a cost of 1 / 2 alpha.
        resolution = (0.5 / alpha if alpha else math.inf) + _ROUNDING * ranked.eps * abs(lowest)
        formed = Polarization(width=self.width, means=means, levels=levels, resolution=resolution)
        return formed, for_everyone(alive, best, len(ranked.energies))

    def best(self) -> Tensor:
        """The (M,) consensus of least mean energy."""
        assert self.means is not None
        return take(self.means, [int(self.levels.argmin())])[0]

    def distinct(self, blur: float) -> Tensor:
        """The (C, M) consensus points from which no better one would draw a particle, best first.

        Points within the distance `blur` count as one.
        """
        assert self.means is not None
        order = self.levels.argsort(kind="stable")
        means, levels = take(self.means, order), self.levels[order]
        slack = self.resolution + (blur / self.width) * (blur / self.width) / 2
        kept, places = [], np.arange(len(means))
        with np.errstate(over="ignore", under="ignore"):
            for rows, costs in self._costs(pairs.precise(means), pairs.precise(means), error=0.0):
                drawn = costs + (levels - levels[rows, None]) <= slack
                kept.append(~(drawn & (places < places[rows, None])).any(axis=1))
        return take(means, np.flatnonzero(np.concatenate(kept)))

    def around_best(self, swarm: Tensor, rows: Selection, weights: Array) -> Mask:
        """Which of the particles in `rows` make up the best consensus, or are heading for it."""
        assert self.means is not None
        astray = (self.means - self.best()).norm(dim=1) - (self.means - swarm).norm(dim=1)
        detours = as_array(astray)[rows]
        limit = max(0.0, np.sort(detours)[:_SAMPLE][-1])
        return (detours <= limit) | (weights >= weights.mean())

    def followers(self, blur: float) -> int:
        """How many particles have their consensus within the distance `blur` of the best."""
        assert self.means is not None
        return int(on_host(((self.means - self.best()).norm(dim=1) <= blur).sum()))

    def _costs(self, swarm: Tensor, points: Tensor, error: float) -> Iterator[tuple[slice, Array]]:
        """|x_i - x_j|^2 / 2 k^2 to `error`, less each row's least, for some rows at a time."""
        for rows, costs in pairs.squared_distances(swarm, points, error * self.width * self.width):
            # The nearest point keeps a finite cost, however narrow the kernel.
            costs -= costs.min(axis=1, keepdims=True)
            costs /= 2 * self.width
            costs /= self.width
            yield rows, costs

    def damage(self) -> str | None:
        if not (self.width > 0 and self.resolution >= 0):
            return "the width or the resolution is not a positive number"
        return "there are levels but no means" if self.means is None and len(self.levels) else None
