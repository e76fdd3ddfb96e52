"""Scouts: mirrored pairs in bands of dormant modes, which find the bands worth opening."""

import math

import numpy as np

from torchcbo.host import Array, Modes
from torchcbo.optim.adaptive.nested import NestedCloud
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.schema import saved, stored

# A survey may double the subspace, or open this many modes.
_LEAST_ROOM = 12
# Slopes within this many deviations of the objective's randomness promise nothing.
_DOUBT = 3
# The limits on a new mode's deviation, as multiples of the finest active modes'.
_NARROWEST, _WIDEST = 1 / 32, 256.0


@stored("scouts")
class Scouts:
    """Pairs at `radius` from the centre, each in one band of dormant modes.

    A band is worth opening if a direction in it promises a fall in energy above `bar`. Its modes
    then get the deviation at which they bend the objective by `bend`, as the active ones do.

    Attributes:
        edges: of the bands, as places among the dormant modes.
        width: the deviation of the finest active modes.
    """

    edges: list[int] = saved("edges", "_")
    width: float = saved("width")
    radius: float = saved("radius")
    bar: float = saved("bar", default=0.0)
    bend: float = saved("bend", default=0.0)

    @staticmethod
    def over(cloud: NestedCloud, pairs: int, width: float, radius: float) -> "Scouts":
        # Each band widens the subspace by half, whatever M is; the last takes what is left.
        edges, dormant = [0], len(cloud.dormant)
        while edges[-1] < dormant:
            edge = edges[-1] + max(2, (cloud.size + edges[-1]) // 2)
            edges.append(min(edge, dormant) if len(edges) < pairs else dormant)
        return Scouts(edges=edges, width=width, radius=radius)

    def place(
        self, points: Array, rows: Rows, cloud: NestedCloud, rng: np.random.Generator
    ) -> None:
        """Turn the pairs among (N, M) `points`, copies of the centre, into scouts."""
        plus, minus = points[rows["plus"]], points[rows["minus"]]
        for pair in range(len(plus)):
            modes = self._band(cloud, pair % (len(self.edges) - 1))
            # Signs, unlike normal draws, can't miss a lone mode.
            offset = np.copysign(cloud.prior[modes], rng.random(len(modes)) - 0.5)
            offset *= self.radius / math.sqrt(len(modes))
            plus[pair, modes] += offset
            minus[pair, modes] -= offset

    def report(
        self, reading: Reading, cloud: NestedCloud, randomness: float, pairs: int
    ) -> tuple[Modes, Array] | None:
        """The modes to open, perhaps none, and their deviations as multiples of `width`.

        None means that the best band is too wide to open whole. It has then been split among
        `pairs` pairs, for another step of scouting.
        """
        band_of = np.arange(reading.pairs) % (len(self.edges) - 1)
        visits = np.bincount(band_of)
        promises = (
            np.bincount(band_of, reading.promises(_DOUBT * randomness + reading.rounding)) / visits
        )
        curvatures = np.bincount(band_of, reading.curvatures) / visits
        ranked = np.argsort(-promises, kind="stable")
        worthy = ranked[promises[ranked] > max(self.bar, reading.rounding)].tolist()
        room = max(cloud.size, _LEAST_ROOM)
        if worthy and len(self._band(cloud, worthy[0])) > room and pairs > 1:
            low, high = self.edges[worthy[0]], self.edges[worthy[0] + 1]
            parts = min(pairs, high - low)
            self.edges = [low + (high - low) * part // parts for part in range(parts + 1)]
            return None

        # A band is no wider than the finest active modes, unless it has shown the prior wrong.
        widest = _WIDEST if self.edges[0] > 0 or 0 not in worthy else 1.0
        variances = self.bend / curvatures * (self.radius / self.width) ** 2
        modes, multiples = [cloud.dormant[:0]], [np.empty(0)]
        for band in worthy:
            members = self._band(cloud, band)
            if len(members) <= room or band == worthy[0]:
                modes.append(members[:room])
                multiples.append(np.full(len(modes[-1]), _multiple(variances[band], widest)))
                room -= len(modes[-1])
        return np.concatenate(modes), np.concatenate(multiples)

    def _band(self, cloud: NestedCloud, band: int) -> Modes:
        return cloud.dormant[self.edges[band] : self.edges[band + 1]]


def _multiple(variance: float, widest: float) -> float:
    """The deviation for `variance`, in half octaves: the energies' last digits leave no trace."""
    if not 0 < variance < math.inf:
        return 1.0
    return min(max(2.0 ** (round(math.log2(variance)) / 2), _NARROWEST), widest)
