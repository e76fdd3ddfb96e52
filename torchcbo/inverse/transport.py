"""A map from standard normal coordinates to points that follow the posterior's curved valleys.

The Gaussian approximation misses where precise data hold the point on a curved surface: a draw
that is typical in the weakly measured directions leaves that surface by many deviations. So the
model is evaluated with only those directions drawn, and the strongly measured ones are shifted to
cancel what is not linear in the result. Each shift depends on other directions than it moves, so
the map keeps volume, and chains that run in its coordinates are exact without any Jacobian.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.forward import energies
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.laplace import Laplace

# A direction is stiff if the data narrow it by more than this factor.
_STIFF = 3.0


@dataclass(frozen=True)
class Transport:
    """Each of `cuts`, in descending order, shifts so many of the most strongly measured directions.

    A point costs an evaluation for each cut, and one more for its energy.
    """

    laplace: Laplace
    gaussian: Gaussian
    cuts: tuple[int, ...] = ()

    @staticmethod
    def choices(laplace: Laplace, gaussian: Gaussian) -> list["Transport"]:
        """No shift; one of all the stiff directions; one of the stiffest few; and those two."""
        stiff = min(int((gaussian.gains > _STIFF).sum()), len(laplace.z) - 1)
        few = math.isqrt(stiff)
        cuts = [(), (stiff,), (few,), (stiff, few)][: 1 if not stiff else 2 if few == stiff else 4]
        return [Transport(laplace, gaussian, choice) for choice in cuts]

    @property
    def cost(self) -> int:
        return len(self.cuts) + 1

    def __call__(self, normal: Array) -> tuple[Array, Array]:
        """The points z (N, dim) for `normal` (N, dim), and their (N,) energies."""
        offsets = self.gaussian.shrunk(normal)
        z = self.laplace.z + self.gaussian.moved(offsets, self._shifts(offsets, shifted=False))
        return z, energies(z, self.laplace.forward(z))

    def inverse(self, z: Array) -> Array:
        """What maps to the points (N, dim). It costs an evaluation for each cut."""
        gaussian, offsets = self.gaussian, z - self.laplace.z
        offsets = gaussian.moved(offsets, -self._shifts(offsets, shifted=True))
        return gaussian.moved(offsets, gaussian.along(offsets) * (1 / gaussian.widths - 1))

    def _shifts(self, offsets: Array, shifted: bool) -> Array:
        """(N, R), for `offsets` from the most probable point that already include them, or not."""
        laplace, gaussian = self.laplace, self.gaussian
        given = gaussian.along(offsets)
        shifts, pull = np.zeros_like(given), gaussian.gains * gaussian.widths**2
        for cut in self.cuts:
            # The directions before the cut are at their shift alone, and the others are final.
            change = np.zeros_like(given) if shifted else shifts.copy()
            change[:, :cut] = (shifts - given)[:, :cut]
            partial = gaussian.moved(offsets, change)
            bend = laplace.forward(laplace.z + partial) - laplace.residuals
            bend = np.nan_to_num(bend - gaussian.response(partial))  # no shift, after a failure
            shifts[:, :cut] = -(bend @ gaussian.left * pull)[:, :cut]
        return shifts
