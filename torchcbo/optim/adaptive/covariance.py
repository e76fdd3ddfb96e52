"""The covariance on the active modes, learned as in CMA-ES with diagonal decoding."""

import math

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.linear import bordered, geometric_mean, row_norms
from torchcbo.optim.adaptive.pairs import Selection
from torchcbo.schema import saved, stored

# Beyond this many active modes a full matrix is too slow, to learn and to apply.
FULL_LIMIT = 320
# Modes that are coupled by more than this have found a valley across them, and learn faster.
_SKEWED, _HASTE = 1.5, 1.3
# The logarithm of the most that one update may stretch an axis: about twofold.
_LARGEST_UPDATE = 0.7
# The factor's shortest axis, beside its longest: its inverse must keep some digits.
_THINNEST = 1e-9


@stored("covariance")
class Covariance:
    """An offset is `scales * (factor @ normal)`. Past `FULL_LIMIT` modes there is no factor.

    Attributes:
        step_path, shape_path: evolution paths, for the step size and the rank-one update.
        updates: of the factor, since its rounding was last cleaned up.
        eps: the precision of the swarm.
    """

    scales: Array = saved("scales", "K", finite=True)
    factor: Array | None = saved("factor", "K K", finite=True)
    inverse: Array | None = saved("inverse", "K K", finite=True)
    step_path: Array = saved("step_path", "K")
    shape_path: Array = saved("shape_path", "K")
    updates: int = saved("updates", default=0)
    eps: float = saved("eps", finite=True)

    @staticmethod
    def identity(modes: int, eps: float, deviation: float = 1.0) -> "Covariance":
        return Covariance(
            scales=np.full(modes, deviation),
            factor=np.eye(modes) if modes <= FULL_LIMIT else None,
            inverse=np.eye(modes) if modes <= FULL_LIMIT else None,
            step_path=np.zeros(modes),
            shape_path=np.zeros(modes),
            eps=eps,
        )

    def deviations(self) -> Array:
        """(K,) the standard deviation of each mode."""
        return self.scales if self.factor is None else self.scales * row_norms(self.factor)

    def axes(self) -> Array | None:
        """(K, K) columns whose outer products sum to the covariance, if it is full."""
        return None if self.factor is None else self.scales[:, None] * self.factor

    def offsets(self, normals: Array) -> Array:
        """Map (P, K) standard normal draws to offsets."""
        return self.scales * (normals if self.factor is None else normals @ self.factor.T)

    def extend(self, deviations: Array, rng: np.random.Generator) -> None:
        """Add independent modes."""
        ones = np.ones(len(deviations))
        if self.factor is None or self.inverse is None or len(self.scales) + len(ones) > FULL_LIMIT:
            self.scales, self.factor, self.inverse = self.deviations(), None, None
        else:
            self.factor, self.inverse = bordered(self.factor, ones), bordered(self.inverse, ones)
        self.scales = np.concatenate([self.scales, deviations])
        # A path of zeros would be read as a step size that is too large.
        self.step_path = np.concatenate([self.step_path, rng.standard_normal(len(ones))])
        self.shape_path = np.concatenate([self.shape_path, np.zeros(len(ones))])

    def is_skewed(self) -> bool:
        """Whether it has found a valley across the modes."""
        return geometric_mean(self._couplings()) > _SKEWED

    def reshape(self, axes: Array, rng: np.random.Generator) -> None:
        """Take (K, K) `axes`, or (K,) deviations, and forget the paths."""
        if self.factor is None:
            self.scales = axes if axes.ndim == 1 else row_norms(axes)
        else:
            self._condition(np.diag(axes) if axes.ndim == 1 else axes)
        self.step_path = rng.standard_normal(len(axes))
        self.shape_path = np.zeros(len(axes))

    def learn(self, normals: Array, selection: Selection, rate: float, random: bool) -> float:
        """Adapt the shape, at `rate` times the usual speed, to a ranked swarm of mirrored draws.

        Returns the factor on the step size that cumulative step-size adaptation asks for.
        """
        modes, factor, inverse = normals.shape[1], self.factor, self.inverse
        pull = np.subtract(*selection.weights.reshape(2, -1))
        couplings = self._couplings()
        skewed = geometric_mean(couplings) > _SKEWED
        # Against chance, a long pull shows that slopes outweigh curvature, and widens the swarm.
        # But a minibatch has slopes even at the minimum, and a sharp valley has short pulls far
        # from it, so there only the pull's direction counts.
        usual = max(float(pull @ pull), 1e-12) if random or skewed else selection.chance
        shift = pull @ normals / math.sqrt(usual)
        fading = selection.path_rate(modes)
        self.step_path = _extended(self.step_path, shift, fading)
        excess = math.sqrt(self.step_path @ self.step_path / (modes - 0.5)) - 1

        # Positive where both ends of a pair did well, so that the swarm should widen there.
        contrast = rate * np.add(*selection.contrast.reshape(2, -1))
        if factor is None or inverse is None:
            change = contrast @ normals**2
        else:  # Diagonal decoding: the natural gradient in each mode's own scale.
            change = contrast @ ((normals @ factor.T) * (normals @ inverse))
            change /= 1 + couplings
        self.scales = self.scales * np.exp(selection.spectrum_rate(modes, factor is None) * change)
        if factor is not None:
            haste = _HASTE if skewed else 1.0
            self._learn_factor(normals, shift, haste * contrast, selection.size, rate)
        return math.exp(min(1.0, fading / (1 + fading) * excess))

    def deform(self, rows: Array, strengths: Array) -> None:
        """Multiply the factor by exp(rows.T @ diag(strengths) @ rows / 2), for orthogonal rows."""
        assert self.factor is not None and self.inverse is not None
        squares = np.einsum("ij,ij->i", rows, rows) + 1e-300
        logs = np.minimum(np.maximum(strengths * squares / 2, -_LARGEST_UPDATE), _LARGEST_UPDATE)
        growth = np.exp(logs)
        self.factor = self.factor + ((self.factor @ rows.T) * ((growth - 1) / squares)) @ rows
        self.inverse = self.inverse + (rows.T * ((1 / growth - 1) / squares)) @ (
            rows @ self.inverse
        )

    def damage(self) -> str | None:
        halved = (self.factor is None) != (self.inverse is None)
        return "only one of factor and inverse is there" if halved else None

    def _couplings(self) -> Array:
        """(K,) each at least one, and the larger the more a mode is correlated with the others."""
        if self.factor is None or self.inverse is None:
            return np.ones(1)
        variances = np.einsum("ij,ij->i", self.factor, self.factor)
        return variances * np.einsum("ij,ij->j", self.inverse, self.inverse)

    def _learn_factor(
        self, normals: Array, shift: Array, contrast: Array, size: float, rate: float
    ) -> None:
        """CMA-ES's rank-mu and rank-one updates, at Hansen's rates, but as exponentials, which
        keep the factor invertible."""
        pairs, modes = normals.shape
        rank_mu = min(0.5, 2 * (size - 1.75 + 1 / size) / ((modes + 2) ** 2 + size))
        if pairs <= modes:  # then the draws are orthogonal
            self.deform(normals, rank_mu * contrast)
        else:
            strengths, directions = np.linalg.eigh((normals.T * contrast) @ normals)
            self.deform(directions.T, rank_mu * strengths)
        fading = (4 + size / modes) / (modes + 4 + 2 * size / modes)
        self.shape_path = _extended(self.shape_path, shift, fading)
        # Half the usual rate: a long axis along the path crowds out the others in a sharp valley.
        rank_one = rate / ((modes + 1.3) ** 2 + size)
        self.deform(self.shape_path[None], np.array([rank_one]))
        self.scales *= math.exp(-rank_one / 2)
        self.updates += 1
        # Seldom enough that the decomposition costs no more than the updates.
        if self.updates > 10 + modes and (axes := self.axes()) is not None:
            self._condition(axes)

    def _condition(self, axes: Array) -> None:
        """Split `axes` into scales and a factor whose condition the swarm's floats can carry."""
        self.scales = np.maximum(row_norms(axes), 1e-100)
        left, singular, right = np.linalg.svd(axes / self.scales[:, None])
        singular = np.maximum(singular, singular[0] * max(_THINNEST, 10 * self.eps))
        self.factor, self.inverse = (left * singular) @ right, (right.T / singular) @ left.T
        self.updates = 0


def _extended(path: Array, shift: Array, fading: float) -> Array:
    """An evolution path after one more step; standard normal, if the shifts are independent."""
    return (1 - fading) * path + math.sqrt(fading * (2 - fading)) * shift
