"""Scouts: random directions in bands of dormant modes, which find the bands worth opening."""

import math

import numpy as np

from torchcbo.host import Array, Modes
from torchcbo.schema import saved, stored

# A band may be opened whole if it at most doubles the subspace, or has this many modes.
_LEAST_ROOM = 12
# The limits on a new mode's deviation, as multiples of the finest active modes'.
_NARROWEST, _WIDEST = 1 / 32, 256.0


@stored("scouts")
class Scouts:
    """`count` directions of length `radius`, in units of the prior, that take the bands in turn.

    Attributes:
        edges: of the bands, as places among the dormant modes.
    """

    edges: list[int] = saved("edges", "_")
    count: int = saved("count")
    radius: float = saved("radius")
    seed: int = saved("seed", default=0)

    @staticmethod
    def over(active: int, dormant: int, count: int, radius: float, seed: int) -> "Scouts":
        # Each band widens the subspace by half, whatever M is; the last takes what is left.
        edges = [0]
        while edges[-1] < dormant:
            edge = edges[-1] + max(2, (active + edges[-1]) // 2)
            edges.append(min(edge, dormant) if len(edges) < count else dormant)
        return Scouts(edges=edges, count=count, radius=radius, seed=seed)

    @property
    def bands(self) -> int:
        return len(self.edges) - 1

    def covers(self, dormant: int) -> bool:
        """Whether the bands are all of the `dormant` modes, and not one band narrowed down."""
        return self.edges[0] == 0 and self.edges[-1] == dormant

    def directions(self, dormant: Modes, prior: Array) -> list[tuple[Modes, Array]]:
        """For each scout, its modes and its offset in them."""
        rng, found = np.random.default_rng(self.seed), []
        for scout in range(self.count):
            modes = self._members(dormant, scout % self.bands)
            # Signs, unlike normal draws, can't miss a lone mode.
            signed = np.copysign(prior[modes], rng.random(len(modes)) - 0.5)
            found.append((modes, signed * (self.radius / math.sqrt(len(modes)))))
        return found

    def by_band(self, values: Array) -> Array:
        """The mean over each band's scouts of (count,) `values`."""
        band = np.arange(self.count) % self.bands
        return np.bincount(band, values) / np.bincount(band)

    def total(self, promises: Array) -> float:
        """What all the bands offer, if each scout promises so much along its one direction."""
        return float(self.by_band(promises) @ np.diff(self.edges))

    def worthy(self, promises: Array, bar: float) -> list[int]:
        """The bands whose scouts promise more than `bar`, best first."""
        offers = self.by_band(promises)
        ranked = np.argsort(-offers, kind="stable")
        return ranked[offers[ranked] > bar].tolist()

    def narrowed(self, worthy: list[int], active: int, count: int) -> "Scouts | None":
        """`count` scouts that share out the best band, if it is too wide to open whole."""
        if not worthy or count < 2:
            return None
        low, high = self.edges[worthy[0]], self.edges[worthy[0] + 1]
        if high - low <= max(active, _LEAST_ROOM):
            return None
        parts = min(count, high - low)
        edges = [low + (high - low) * part // parts for part in range(parts + 1)]
        return Scouts(edges=edges, count=count, radius=self.radius, seed=self.seed + 1)

    def opening(
        self, worthy: list[int], active: int, dormant: Modes, variances: Array, growth: float = 1
    ) -> tuple[Modes, Array]:
        """The modes to open, and their deviations as multiples of the finest active modes'.

        `variances` are the squares of the multiples that would suit each band. The subspace
        grows by about the share `growth`.
        """
        # A band is no wider than the finest active modes, unless it has shown the prior wrong.
        widest = _WIDEST if self.edges[0] > 0 or 0 not in worthy else 1.0
        most = max(active, _LEAST_ROOM)
        room, modes, multiples = int(growth * most), [dormant[:0]], [np.empty(0)]
        for band in worthy:
            members = self._members(dormant, band)
            # Of a band that doesn't fit, the start is opened if the prior seems right up to there.
            if len(members) <= room or band == worthy[0] or band - 1 in worthy:
                modes.append(members[: max(room, most if band == worthy[0] else 0)])
                multiples.append(np.full(len(modes[-1]), _multiple(variances[band], widest)))
                room -= len(modes[-1])
        return np.concatenate(modes), np.concatenate(multiples)

    def damage(self) -> str | None:
        whole = 0 < self.bands <= self.count and self.edges[0] >= 0 < np.diff(self.edges).min()
        return None if whole else "the bands are not one after another"

    def _members(self, dormant: Modes, band: int) -> Modes:
        return dormant[self.edges[band] : self.edges[band + 1]]


def _multiple(variance: float, widest: float) -> float:
    """The deviation for `variance`, in half octaves: the energies' last digits leave no trace."""
    if not 0 < variance < math.inf:
        return 1.0
    return min(max(2.0 ** (round(math.log2(variance)) / 2), _NARROWEST), widest)
