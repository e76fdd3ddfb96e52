"""The posterior of a linearized model, held as the few directions that the data inform."""

from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array, Modes

# A flat prior is stood in for by a Gaussian so many times wider than the data leave its entry, were
# all others known. Half of float64's digits hide that prior, and the other half carry the draws.
_FLAT = 1e8


@dataclass(frozen=True)
class Gaussian:
    """Its precision is I + J'J, for J = `left` diag(`gains`) `right` on `modes`, and 0 elsewhere.

    That is in the coordinates z / `stretch`, which differ from z only where the prior is flat.

    Attributes:
        modes: (K,) the entries of z whose response was measured.
        left, gains, right: (D, R), (R,) in descending order, and (R, K).
        widest: (dim,) the most that `stretch` may be, which is over 1 where the prior is flat. Or
            None, if it is nowhere.

    >>> Gaussian.of(np.array([1]), np.array([[0.75]])).shrunk(np.ones(2))
    array([1. , 0.8])
    """

    modes: Modes
    left: Array
    gains: Array
    right: Array
    widest: Array | None = None
    stretch: Array | float = 1.0

    @staticmethod
    def of(modes: Modes, columns: Array, widest: Array | None = None) -> "Gaussian":
        """From the (K, D) responses of the residuals to `modes`."""
        if widest is None:
            return Gaussian(modes, *np.linalg.svd(columns.T, full_matrices=False))
        stretch = widest.copy()
        narrowed = widest[modes] * np.linalg.norm(columns, axis=1) / _FLAT
        stretch[modes] /= np.where(widest[modes] > 1, np.maximum(narrowed, 1), 1)
        stretched = Gaussian.of(modes, stretch[modes, None] * columns)
        return replace(stretched, widest=widest, stretch=stretch)

    @property
    def columns(self) -> Array:
        """(K, D), as `of` takes them."""
        return (self.left * self.gains @ self.right / self._stretch_of_modes).T

    @property
    def unstretched(self) -> "Gaussian":
        """That of z / `stretch`, whose directions are those of the draws that `shrunk` takes."""
        return replace(self, widest=None, stretch=1.0)

    @property
    def _stretch_of_modes(self) -> Array | float:
        return self.stretch[self.modes] if isinstance(self.stretch, np.ndarray) else self.stretch

    def reweighted(self, ratios: Array) -> "Gaussian":
        """With each row of J times its entry of (D,) `ratios`."""
        if self.widest is not None:
            return Gaussian.of(self.modes, self.columns * ratios, self.widest)
        if (ratios == ratios[0]).all():
            return Gaussian(self.modes, self.left, ratios[0] * self.gains, self.right)
        left, gains, turn = np.linalg.svd(ratios[:, None] * self.left * self.gains, False)
        return Gaussian(self.modes, left, gains, turn @ self.right)

    @property
    def widths(self) -> Array:
        """(R,) the deviations along the rows of `right`. All other directions have 1."""
        return 1 / np.hypot(1, self.gains)

    @property
    def log_volume(self) -> float:
        """The logarithm of the determinant of `shrunk`."""
        return float(np.log(self.widths).sum() + np.log(self.stretch).sum())

    def along(self, z: Array) -> Array:
        """The (..., R) components of (..., dim) along the rows of `right`."""
        return z[..., self.modes] / self._stretch_of_modes @ self.right.T

    def moved(self, z: Array, components: Array) -> Array:
        """A copy of (..., dim), with (..., R) `components` added."""
        z = z.copy()
        z[..., self.modes] += components @ self.right * self._stretch_of_modes
        return z

    def shrunk(self, normal: Array) -> Array:
        """Deviations from the mean, from standard normal draws (..., dim)."""
        offsets = normal * self.stretch
        return self.moved(offsets, self.along(offsets) * (self.widths - 1))

    def whitened(self, offsets: Array) -> Array:
        """The inverse of `shrunk`."""
        return self.moved(offsets, self.along(offsets) * (1 / self.widths - 1)) / self.stretch

    def response(self, z: Array) -> Array:
        """J z, as (..., D)."""
        return (self.along(z) * self.gains) @ self.left.T

    def step(self, z: Array, residuals: Array, stiffness: float = 1.0) -> Array:
        """The d that minimizes |residuals + J d|^2 + stiffness |z + d|^2, where z is pulled."""
        if self.widest is not None:
            z = np.where(self.widest > 1, 0.0, z)
        along, gains = self.along(z), self.gains
        informed = -(gains * (residuals @ self.left) + stiffness * along) / (stiffness + gains**2)
        return self.moved(-z, along + informed)

    def gain_of(self, step: Array) -> float:
        """What a (dim,) Newton step gains: half its squared length in deviations."""
        return float(self.squared_lengths(step)) / 2

    def squared_lengths(self, offsets: Array) -> Array:
        """Of (..., dim), in deviations."""
        informed = np.square(self.along(offsets) * self.gains).sum(axis=-1)
        return np.square(offsets / self.stretch).sum(axis=-1) + informed

    def leverages(self) -> Array:
        """(D,) the variances of the predictions, in squared errors."""
        return np.square(self.left) @ (1 - self.widths**2)

    def variances(self) -> Array:
        """(K,) of `modes`."""
        squares = self.right**2
        uninformed = np.maximum(1 - squares.sum(axis=0), 0) * (len(self.gains) < len(self.modes))
        return (self.widths**2 @ squares + uninformed) * np.square(self._stretch_of_modes)
