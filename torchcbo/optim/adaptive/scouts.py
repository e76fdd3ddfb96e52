"""Scouts: mirrored pairs in bands of dormant modes, which find the bands worth opening."""

import math

import numpy as np

from torchcbo.optim.adaptive.cloud import Cloud, Modes
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.part import Part
from torchcbo.optim.weights import Array


class Scouts(Part):
    """One survey of the dormant modes, by `pairs` pairs at `radius` from the centre.

    `level` is the deviation of the finest active modes.

    A band is worth opening if a direction in it promises a fall in energy above `bar`. Its modes
    then get the deviation at which they bend the objective by `bend`, as the active ones do.
    """

    def __init__(self, cloud: Cloud, pairs: int, level: float, radius: float) -> None:
        self.level, self.radius, self.bar, self.bend = level, radius, 0.0, 0.0
        # Each band widens the subspace by half, whatever M is; the last takes what is left.
        self.edges, active, dormant = [0], len(cloud.active), len(cloud.dormant)
        while self.edges[-1] < dormant:
            edge = self.edges[-1] + max(2, (active + self.edges[-1]) // 2)
            self.edges.append(min(edge, dormant) if len(self.edges) < pairs else dormant)

    def place(self, points: Array, cloud: Cloud, rng: np.random.Generator) -> None:
        """Turn the (2P, M) `points`, copies of the centre, into mirrored scouts."""
        pairs = len(points) // 2
        for pair in range(pairs):
            modes = self._band(cloud, pair % (len(self.edges) - 1))
            # Signs, unlike normal draws, can't miss a lone mode.
            offset = np.copysign(cloud.prior[modes], rng.random(len(modes)) - 0.5)
            offset *= self.radius / math.sqrt(len(modes))
            points[pair, modes] += offset
            points[pairs + pair, modes] -= offset

    def report(
        self, reading: Reading, cloud: Cloud, noise: float, pairs: int
    ) -> tuple[Modes, Array] | None:
        """The modes to open, perhaps none, and their deviations as multiples of `level`.

        None means that the best band is too wide to open whole. It has then been split among
        `pairs` pairs, for another step of scouting.
        """
        band_of = np.arange(reading.pairs) % (len(self.edges) - 1)
        visits = np.bincount(band_of)
        promises = np.bincount(band_of, reading.promises(3 * noise + reading.rounding)) / visits
        curvatures = np.bincount(band_of, reading.curvatures) / visits
        ranked = np.argsort(-promises, kind="stable")
        worthy = ranked[promises[ranked] > max(self.bar, reading.rounding)].tolist()
        room = max(len(cloud.active), 12)
        if worthy and len(self._band(cloud, worthy[0])) > room and pairs > 1:
            low, high = self.edges[worthy[0]], self.edges[worthy[0] + 1]
            parts = min(pairs, high - low)
            self.edges = [low + (high - low) * part // parts for part in range(parts + 1)]
            return None

        # A band is no wider than the finest active modes, unless it has shown the prior wrong.
        widest = 256.0 if self.edges[0] > 0 or 0 not in worthy else 1.0
        variances = self.bend / curvatures * (self.radius / self.level) ** 2
        modes, multiples = [cloud.dormant[:0]], [np.empty(0)]
        for band in worthy:
            members = self._band(cloud, band)
            if len(members) <= room or band == worthy[0]:
                modes.append(members[:room])
                multiples.append(np.full(len(modes[-1]), _multiple(variances[band], widest)))
                room -= len(modes[-1])
        return np.concatenate(modes), np.concatenate(multiples)

    def _band(self, cloud: Cloud, band: int) -> Modes:
        return cloud.dormant[self.edges[band] : self.edges[band + 1]]


def _multiple(variance: float, widest: float) -> float:
    """The deviation for `variance`, in half octaves: the energies' last digits leave no trace."""
    if not 0 < variance < math.inf:
        return 1.0
    return min(max(2.0 ** (round(math.log2(variance)) / 2), 1 / 32), widest)
