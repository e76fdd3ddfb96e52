"""A map from standard normal coordinates to points that follow the posterior's curved valleys.

The Gaussian approximation misses where precise data hold the point on a curved surface: a draw
that is typical in the weakly measured directions leaves that surface by many deviations. So the
model is evaluated with only those directions drawn, and the strongly measured ones are shifted to
cancel what is not linear in the result. Each shift depends on other directions than it moves, so
the map keeps volume, and chains that run in its coordinates are exact without any Jacobian.

Each minimum has such a map, for the region in which its Gaussian is the nearest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.inverse.laplace import Laplace

# A direction is stiff if the data narrow it by more than this factor.
_STIFF = 3.0


@dataclass(frozen=True)
class Transport:
    """Each of `cuts`, in descending order, shifts so many of the most strongly measured directions.

    A point costs an evaluation for each cut, and one more for its energy. Its `region` is the
    index of its minimum.
    """

    minima: list[Laplace]
    cuts: tuple[int, ...] = ()

    @staticmethod
    def choices(minima: list[Laplace]) -> list["Transport"]:
        """No shift; one of all the stiff directions; one of the stiffest few; and those two."""
        stiff = min(int((minima[0].gaussian.gains > _STIFF).sum()), len(minima[0].z) - 1)
        few, cuts = math.isqrt(stiff), list[tuple[int, ...]]([()])
        if stiff:
            cuts.append((stiff,))
        if few < stiff:
            cuts += [(few,), (stiff, few)]
        return [Transport(minima, choice) for choice in cuts]

    @property
    def cost(self) -> int:
        return len(self.cuts) + 1

    def __call__(self, normal: Array, regions: Modes) -> tuple[Array, Array]:
        """The points z (N, dim) for `normal`, and their energies: infinite outside `regions`."""
        offsets = np.empty_like(normal)
        for minimum, rows in self.each(regions):
            offsets[rows] = minimum.gaussian.shrunk(normal[rows])
        z = self._centres(regions) + offsets + self._shifts(offsets, regions, shifted=False)
        return z, np.where(self.regions(z) == regions, self.energies(z), math.inf)

    def inverse(self, z: Array) -> Array:
        """What maps to the points (N, dim) in their regions. Each cut costs an evaluation."""
        regions = self.regions(z)
        offsets = z - self._centres(regions)
        normal = offsets - self._shifts(offsets, regions, shifted=True)
        for minimum, rows in self.each(regions):
            normal[rows] = minimum.gaussian.whitened(normal[rows])
        return normal

    def energies(self, z: Array) -> Array:
        """The negative log posterior at (N, dim)."""
        return self.minima[0].likelihood.energies(z, self.minima[0].forward(z))

    def regions(self, z: Array) -> Modes:
        if len(self.minima) == 1:
            return np.zeros(len(z), np.int64)
        return np.argmin([one.gaussian.squared_lengths(z - one.z) for one in self.minima], axis=0)

    def each(self, regions: Modes) -> Iterator[tuple[Laplace, Mask]]:
        """Each minimum, and the rows that are in its region."""
        for index, minimum in enumerate(self.minima):
            yield minimum, regions == index

    def _centres(self, regions: Modes) -> Array:
        return np.array([one.z for one in self.minima])[regions]

    def _shifts(self, offsets: Array, regions: Modes, shifted: bool) -> Array:
        """(N, dim), for `offsets` from the minima that already include them, or not."""
        shifts, partial = np.zeros_like(offsets), np.empty_like(offsets)
        for cut in self.cuts:
            # The directions before the cut are at their shift alone, and the others are final.
            final = offsets if shifted else offsets + shifts
            for minimum, rows in self.each(regions):
                along = minimum.gaussian.along(shifts[rows])
                partial[rows] = _replaced(minimum, final[rows], along, cut)
            residuals = self.minima[0].forward(self._centres(regions) + partial)
            for minimum, rows in self.each(regions):
                along = _cancelling(minimum, partial[rows], residuals[rows])
                shifts[rows] = _replaced(minimum, shifts[rows], along, cut)
        return shifts


def _replaced(minimum: Laplace, offsets: Array, components: Array, cut: int) -> Array:
    """(N, dim) `offsets` with the first `cut` of (N, R) `components` in the place of their own."""
    change = components - minimum.gaussian.along(offsets)
    change[:, cut:] = 0
    return minimum.gaussian.moved(offsets, change)


def _cancelling(minimum: Laplace, offsets: Array, residuals: Array) -> Array:
    """The (N, R) components that cancel what is not linear in the `residuals` at `offsets`."""
    gaussian = minimum.gaussian
    bend = np.nan_to_num(minimum.bends(offsets, residuals))  # no shift, after a failure
    return -(bend @ gaussian.left) * gaussian.gains * gaussian.widths**2
