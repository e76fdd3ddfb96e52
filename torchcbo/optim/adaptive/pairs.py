"""What a swarm of mirrored pairs measures: ranks, slopes and curvatures."""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.optim.adaptive.linear import median
from torchcbo.optim.adaptive.rows import Rows

# A probe lies so close to the centre that ripples show in its slope, even if they are low.
PROBE = 1 / 32
# The weights are worth about this share of the particles.
_EFFECTIVE_SHARE = 0.3
# A pair's parabola is trusted up to this many offsets from the centre.
_TRUSTED = 4


def shared_ranks(energies: Array) -> Array:
    """Ranks from zero, equal energies sharing theirs.

    >>> shared_ranks(np.array([5.0, 1.0, 5.0, 9.0])).tolist()
    [1.5, 0.0, 1.5, 3.0]
    """
    ordered = np.sort(energies)
    return (ordered.searchsorted(energies) + ordered.searchsorted(energies, "right") - 1) / 2


def rank_weights(ranks: Array, alive: Mask | bool = True) -> Array:
    """Gibbs weights of the ranks, and zero for particles that failed."""
    weights = np.exp(ranks * (-2 / (_EFFECTIVE_SHARE * len(ranks)))) * alive
    return weights / weights.sum()


def promised_falls(slopes: Array, curvatures: Array, doubt: float, trusted: float) -> Array:
    """The fall that each parabola offers within `trusted` of its centre.

    Slopes are first made less favourable by `doubt`, and curvatures, being noisier, by more.
    """
    slopes, curvatures = np.maximum(np.abs(slopes) - doubt, 0), curvatures + 4 * doubt
    reach = np.where(trusted * curvatures > slopes, slopes / curvatures, trusted)
    falls = reach * (slopes - reach * curvatures / 2)
    return np.where(np.isfinite(falls), falls, 0.0)


class Reading:
    """The (N,) energies of a mirrored swarm, in which a failed particle has +inf.

    Slopes and curvatures are first and second derivatives along the offsets. `slope` and
    `curvature` are their typical sizes, and `rounding` is a difference that means nothing.
    """

    def __init__(self, energies: Array, rows: Rows, eps: float) -> None:
        self.energies, self.rows, self.eps, self.pairs = energies, rows, eps, rows.count("plus")
        self.mirrored = energies[: rows["minus"].stop]
        self.ordered = np.sort(self.mirrored)
        self.lowest, self.highest = float(self.ordered[0]), float(self.ordered[-1])
        self.middle = float(self.ordered[self.pairs])
        self.has_centre = rows.count("centre") > 0
        self.centre_energy = float(energies[rows["centre"]][0]) if self.has_centre else self.lowest
        self.spare_energy = float(energies[rows["spare"]][0]) if rows.count("spare") else None
        self.rounding = 2 * eps * abs(min(self.lowest, self.centre_energy))
        rises = self.mirrored - self.centre_energy
        plus, minus = rises[rows["plus"]], rises[rows["minus"]]
        self.slopes, self.curvatures = (plus - minus) / 2, plus + minus
        self.slope = median(np.abs(self.slopes))
        self.curvature = median(np.abs(self.curvatures))

    def is_flat(self) -> bool:
        """Whether most particles tie with the centre, and none is better."""
        span = max(self.middle, self.centre_energy) - min(self.lowest, self.centre_energy)
        return span <= self.rounding < math.inf

    def scatter(self) -> float:
        """The typical distance of the pairs' energies from their median."""
        return median(np.abs(self.mirrored - self.middle))

    def roughness(self) -> float:
        """How far the objective is from a parabola along the first pair, beside its curvature.

        The spare must lie at `PROBE` times the first offset. Zero for a quadratic, in
        proportion to the swarm's size where smooth, and near one at kinks, ripples or randomness.
        """
        curvature = self.curvature
        parabola = self.centre_energy + PROBE * (self.slopes[0] + PROBE * self.curvatures[0] / 2)
        # The unit is the miss at a kink in the centre, times three halves.
        miss = float(abs(self.spare_energy - parabola) / (0.75 * PROBE * (1 - PROBE) * curvature))
        return miss if math.isfinite(miss) and math.isfinite(curvature) else math.inf

    def promises(self, doubt: float = 0.0) -> Array:
        """The fall in energy that each pair's parabola offers, less what `doubt` explains."""
        return promised_falls(self.slopes, self.curvatures, doubt, _TRUSTED)

    def centre_weights(self) -> Array:
        """(N,) weights that pick the centre, or failing that the best particle."""
        if not self.has_centre and self.highest < math.inf:
            return np.full(2, 0.5)
        alive = self.has_centre and self.centre_energy < math.inf
        return self.only(self.rows["centre"].start if alive else int(self.energies.argmin()))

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
            ranks[reading.rows["minus"]] += (reading.slopes == 0) & (reading.curvatures < 0)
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
        """How fast the step size's evolution path forgets, as in CMA-ES."""
        return (self.size + 2) / (modes + self.size + 5)

    def spectrum_rate(self, modes: int, alone: bool) -> float:
        """The learning rate of each mode's own deviation; faster with no factor to disturb."""
        return min(0.3, (3.5 if alone else 1) * self.size / (4 * modes + 10))
