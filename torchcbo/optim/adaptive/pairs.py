"""What a swarm of mirrored pairs measures: ranks, slopes and curvatures.

The rows of such a swarm are `centre + offsets`, then `centre - offsets`, then the centre itself,
then spare particles.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchcbo.optim.weights import Array

# The weights are worth about this share of the particles.
_EFFECTIVE_SHARE = 0.3


def pair_count(particles: int) -> int:
    """How many pairs a swarm has. The smallest swarms do without a spare, or even a centre."""
    return max(1, (particles - 1) // 2) if particles < 6 else (particles - 2) // 2


def median(values: Array) -> float:
    """The upper median, with NaN as largest; a tenth of `np.median`'s time on a few values."""
    return float(np.sort(values)[len(values) // 2])


def shared_ranks(energies: Array) -> Array:
    """Ranks from zero, equal energies sharing theirs.

    >>> shared_ranks(np.array([5.0, 1.0, 5.0, 9.0])).tolist()
    [1.5, 0.0, 1.5, 3.0]
    """
    ordered = np.sort(energies)
    return (ordered.searchsorted(energies) + ordered.searchsorted(energies, "right") - 1) / 2


def rank_weights(ranks: Array, alive: NDArray[np.bool_] | bool = True) -> Array:
    """Gibbs weights of the ranks, and zero for particles that failed."""
    weights = np.exp(ranks * (-2 / (_EFFECTIVE_SHARE * len(ranks)))) * alive
    return weights / weights.sum()


class Reading:
    """The (N,) energies of a mirrored swarm, in which a failed particle has +inf.

    Slopes and curvatures are first and second derivatives along the offsets. `slope` and
    `curvature` are their typical sizes, and `rounding` is a difference that means nothing.
    """

    def __init__(self, energies: Array, pairs: int, eps: float) -> None:
        self.energies, self.pairs, self.eps = energies, pairs, eps
        self.mirrored = energies[: 2 * pairs]
        self.ordered = np.sort(self.mirrored)
        self.lowest, self.highest = float(self.ordered[0]), float(self.ordered[-1])
        self.has_centre = len(energies) > 2 * pairs
        self.centre = float(energies[2 * pairs]) if self.has_centre else self.lowest
        self.rounding = 2 * eps * abs(min(self.lowest, self.centre))
        rises = self.mirrored - self.centre
        self.slopes = (rises[:pairs] - rises[pairs:]) / 2
        self.curvatures = rises[:pairs] + rises[pairs:]
        self.slope = median(np.abs(self.slopes))
        self.curvature = median(np.abs(self.curvatures))

    def is_flat(self) -> bool:
        """Whether most particles tie with the centre, and none is better."""
        middle = float(self.ordered[self.pairs])
        return max(middle, self.centre) - min(self.lowest, self.centre) <= self.rounding < math.inf

    def scatter(self) -> float:
        """The typical distance of the pairs' energies from their median."""
        return median(np.abs(self.mirrored - self.ordered[self.pairs]))

    def roughness(self) -> float:
        """How far the objective is from a parabola along the first pair, beside its curvature.

        The last particle must lie half way out along the first offset. Zero for a quadratic,
        in proportion to the swarm's size where smooth, and near one at kinks, ripples or noise.
        """
        parabola = self.centre + self.slopes[0] / 2 + self.curvatures[0] / 8
        miss = float(abs(self.energies[-1] - parabola) / (3 / 16 * self.curvature))
        return miss if math.isfinite(miss) and math.isfinite(self.curvature) else math.inf

    def promises(self, doubt: float = 0.0) -> Array:
        """The fall in energy that each pair's parabola offers, within four offsets of the centre.

        Slopes are first made less favourable by `doubt`, and curvatures, being noisier, by more.
        """
        slopes = np.maximum(np.abs(self.slopes) - doubt, 0)
        curvatures = self.curvatures + 4 * doubt
        reach = np.where(4 * curvatures > slopes, slopes / curvatures, 4)
        falls = reach * (slopes - reach * curvatures / 2)
        return np.where(np.isfinite(falls), falls, 0.0)

    def centre_weights(self) -> Array:
        """(N,) weights that pick the centre, or failing that the best particle."""
        if not self.has_centre and self.highest < math.inf:
            return np.full(2, 0.5)
        alive = self.has_centre and self.centre < math.inf
        return self.only(2 * self.pairs if alive else int(self.energies.argmin()))

    def only(self, particle: int) -> Array:
        """(N,) weights that pick one particle."""
        weights = np.zeros(len(self.energies))
        weights[particle] = 1.0
        return weights


@dataclass(frozen=True)
class Selection:
    """What the ranks say.

    Attributes:
        weights: (2P,) Gibbs weights.
        contrast: (2P,) the weights, less those of the reversed ranks.
        size: the effective number of particles.
        chance: the mean squared difference of the weights within pairs, summed, for random ranks.
    """

    weights: Array
    contrast: Array
    size: float
    chance: float

    @staticmethod
    def of(reading: Reading) -> "Selection":
        pairs, energies = reading.pairs, reading.mirrored
        ranks = shared_ranks(energies)
        # On a symmetric saddle the two ends of every pair would cancel for ever.
        if reading.slope == 0:
            ranks[pairs:] += (reading.slopes == 0) & (reading.curvatures < 0)
        weights = rank_weights(ranks, energies < math.inf)
        contrast = weights - rank_weights(-ranks)
        squares = float(weights @ weights)
        return Selection(
            weights,
            contrast,
            1 / squares,
            max(squares - (1 - squares) / (2 * pairs - 1), 1e-12),
        )

    def path_rate(self, modes: int) -> float:
        """How fast the step size's evolution path forgets."""
        return (self.size + 2) / (modes + self.size + 5)

    def spectrum_rate(self, modes: int, alone: bool) -> float:
        """The learning rate of each mode's own deviation; faster with no factor to disturb."""
        return min(0.3, (3.5 if alone else 1) * self.size / (4 * modes + 10))
