"""The posterior of a linearized model, held as the few directions that the data inform."""

from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Modes


@dataclass(frozen=True)
class Gaussian:
    """Its precision is I + J'J, for J = `left` diag(`gains`) `right` on `modes`, and 0 elsewhere.

    Attributes:
        modes: (K,) the entries of z whose response was measured.
        left, gains, right: (D, R), (R,) in descending order, and (R, K).

    >>> Gaussian.of(np.array([1]), np.array([[0.75]])).shrunk(np.ones(2))
    array([1. , 0.8])
    """

    modes: Modes
    left: Array
    gains: Array
    right: Array

    @staticmethod
    def of(modes: Modes, columns: Array) -> "Gaussian":
        """From the (K, D) responses of the residuals to `modes`."""
        return Gaussian(modes, *np.linalg.svd(columns.T, full_matrices=False))

    def reweighted(self, ratios: Array) -> "Gaussian":
        """With each row of J times its entry of (D,) `ratios`."""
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
        return float(np.log(self.widths).sum())

    def along(self, z: Array) -> Array:
        """The (..., R) components of (..., dim) along the rows of `right`."""
        return z[..., self.modes] @ self.right.T

    def moved(self, z: Array, components: Array) -> Array:
        """A copy of (..., dim), with (..., R) `components` added."""
        z = z.copy()
        z[..., self.modes] += components @ self.right
        return z

    def shrunk(self, normal: Array) -> Array:
        """Deviations from the mean, from standard normal draws (..., dim)."""
        return self.moved(normal, self.along(normal) * (self.widths - 1))

    def whitened(self, offsets: Array) -> Array:
        """The inverse of `shrunk`."""
        return self.moved(offsets, self.along(offsets) * (1 / self.widths - 1))

    def response(self, z: Array) -> Array:
        """J z, as (..., D)."""
        return (self.along(z) * self.gains) @ self.left.T

    def step(self, z: Array, residuals: Array, stiffness: float = 1.0) -> Array:
        """The d that minimizes |residuals + J d|^2 + stiffness |z + d|^2."""
        along, gains = self.along(z), self.gains
        informed = -(gains * (residuals @ self.left) + stiffness * along) / (stiffness + gains**2)
        return self.moved(-z, along + informed)

    def gain_of(self, step: Array) -> float:
        """What a (dim,) Newton step gains: half its squared length in deviations."""
        return float(self.squared_lengths(step)) / 2

    def squared_lengths(self, offsets: Array) -> Array:
        """Of (..., dim), in deviations."""
        informed = np.square(self.along(offsets) * self.gains).sum(axis=-1)
        return np.square(offsets).sum(axis=-1) + informed

    def variances(self) -> Array:
        """(K,) of `modes`."""
        return np.maximum(1 - (1 - self.widths**2) @ self.right**2, 0)
