"""The Gaussian that a swarm is drawn from, on the active modes, and how it learns."""

import math

import numpy as np
from numpy.typing import NDArray

from torchcbo.optim.adaptive.pairs import Selection
from torchcbo.optim.adaptive.part import Part
from torchcbo.optim.weights import Array

Modes = NDArray[np.int64]

# Beyond this many active modes a full covariance is too slow, to learn and to apply.
FULL_LIMIT = 320
# No mode's deviation falls below this fraction of its prior.
FLOOR = 1e-17
# A cloud whose modes are coupled by more than this has found a valley across them.
_SKEWED = 1.5


class Cloud(Part):
    """A particle is `centre`, plus `prior * scales * (factor @ normal)` on the K active modes.

    Offsets and deviations are in units of the prior. Past `FULL_LIMIT` modes it is no longer
    `full`, and has no factor.

    Args:
        centre, prior: (M,).
        ceiling: (M,) the largest useful deviation.
        active, dormant: mode indices, in the order in which they were or will be opened.
        eps: the precision of the swarm.
    """

    def __init__(
        self, centre: Array, prior: Array, ceiling: Array, active: Modes, dormant: Modes, eps: float
    ) -> None:
        self.centre, self.origin, self.prior, self.ceiling = centre, centre.copy(), prior, ceiling
        self.active, self.dormant, self.eps = active, dormant, eps
        self.scales = np.ones(len(active))
        self.full = True
        self.factor, self.inverse = np.eye(len(active)), np.eye(len(active))
        self.step_path, self.shape_path = np.zeros(len(active)), np.zeros(len(active))
        self.updates = 0

    def deviations(self) -> Array:
        """(K,) the standard deviation of each active mode."""
        if not self.full:
            return self.scales
        return self.scales * row_norms(self.factor)

    def axes(self) -> Array:
        """(K, K) columns whose outer products sum to a full cloud's covariance."""
        return self.scales[:, None] * self.factor

    def offsets(self, normals: Array) -> Array:
        """Map (P, K) standard normal draws to offsets."""
        return self.scales * (normals @ self.factor.T if self.full else normals)

    def points(self, offsets: Array) -> Array:
        """The (N, K) active coefficients of the particles at `offsets`."""
        return self.centre[self.active] + offsets * self.prior[self.active]

    def move(self, offset: Array) -> None:
        """Move the centre by (K,) `offset`."""
        self.centre[self.active] = self.points(offset)

    def collapsed(self, deviations: Array) -> bool:
        """Whether a swarm of these (K,) deviations is lost in the rounding of its centre."""
        grain = 2 * self.eps * np.abs(self.centre[self.active]) / self.prior[self.active]
        return bool((deviations <= grain + 10 * FLOOR).all())

    def narrow(self, deviations: Array) -> bool:
        """Whether a swarm of these (K,) deviations differs only in its centre's later digits."""
        width = (deviations * self.prior[self.active]).max()
        return bool(width <= self.eps**0.6 * np.abs(self.centre[self.active]).max())

    def confine(self, reach: float) -> Array:
        """Keep each deviation above the floor, and below `reach` and its ceiling. Returns them."""
        deviations = self.deviations()
        confined = np.minimum(np.maximum(deviations, FLOOR), self.ceiling[self.active])
        np.minimum(confined, reach, out=confined)
        self.scales = self.scales * (confined / deviations)
        return confined

    def open(self, modes: Modes, multiples: Array, rng: np.random.Generator) -> None:
        """Make dormant `modes` active, with deviations that are `multiples` of the finest ones'."""
        deviations = multiples * finest_level(self.deviations())
        if self.full and len(self.active) + len(modes) > FULL_LIMIT:
            self.scales, self.full = self.deviations(), False
            self.factor = self.inverse = np.empty((0, 0))
        if self.full:
            ones = np.ones(len(modes))
            self.factor, self.inverse = bordered(self.factor, ones), bordered(self.inverse, ones)
        self.active = np.concatenate([self.active, modes])
        self.dormant = self.dormant[~np.isin(self.dormant, modes)]
        self.scales = np.concatenate([self.scales, deviations])
        # A path of zeros would be read as a step size that is too large.
        self.step_path = np.concatenate([self.step_path, rng.standard_normal(len(modes))])
        self.shape_path = np.concatenate([self.shape_path, np.zeros(len(modes))])

    def reshape(self, axes: Array, rng: np.random.Generator) -> None:
        """Take the covariance `axes @ axes.T`, or its diagonal, and forget the paths."""
        if self.full:
            self._condition(axes)
        else:
            self.scales = row_norms(axes)
        self.step_path = rng.standard_normal(len(axes))
        self.shape_path = np.zeros(len(axes))

    def learn(self, normals: Array, selection: Selection, rate: float, random: bool) -> float:
        """Adapt the covariance's shape, at `rate` times the usual speed, to a ranked swarm.

        Returns the factor on the step size that cumulative step-size adaptation asks for.
        """
        (pairs, modes), weights = normals.shape, selection.weights
        pull = weights[:pairs] - weights[pairs:]
        # (K,) each at least one, and the larger the more a mode is correlated with the others.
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
        contrast = rate * (selection.contrast[:pairs] + selection.contrast[pairs:])
        if not self.full:
            change = contrast @ normals**2
        else:  # Diagonal decoding: the natural gradient in each mode's own scale.
            change = contrast @ ((normals @ self.factor.T) * (normals @ self.inverse))
            change /= 1 + couplings
        self.scales = self.scales * np.exp(selection.spectrum_rate(modes, not self.full) * change)
        if self.full:
            haste = 1.3 if skewed else 1.0
            self._learn_factor(normals, shift, haste * contrast, selection.size, rate)
        return math.exp(min(1.0, fading / (1 + fading) * excess))

    def _couplings(self) -> Array:
        if not self.full:
            return np.ones(1)
        variances = np.einsum("ij,ij->i", self.factor, self.factor)
        return variances * np.einsum("ij,ij->j", self.inverse, self.inverse)

    def _learn_factor(
        self, normals: Array, shift: Array, contrast: Array, size: float, rate: float
    ) -> None:
        """CMA-ES's rank-mu and rank-one updates, as exponentials, which keep it invertible."""
        pairs, modes = normals.shape
        rank_mu = min(0.5, 2 * (size - 1.75 + 1 / size) / ((modes + 2) ** 2 + size))
        if pairs <= modes:  # then the draws are orthogonal
            self._deform(normals, rank_mu * contrast)
        else:
            strengths, directions = np.linalg.eigh((normals.T * contrast) @ normals)
            self._deform(directions.T, rank_mu * strengths)
        fading = (4 + size / modes) / (modes + 4 + 2 * size / modes)
        self.shape_path = _extended(self.shape_path, shift, fading)
        # Half the usual rate: a long axis along the path crowds out the others in a sharp valley.
        rank_one = rate / ((modes + 1.3) ** 2 + size)
        self._deform(self.shape_path[None], np.array([rank_one]))
        self.scales *= math.exp(-rank_one / 2)
        self.updates += 1
        if self.updates > 10 + modes:
            self._condition(self.axes())

    def _deform(self, rows: Array, strengths: Array) -> None:
        """Multiply the factor by exp(rows.T @ diag(strengths) @ rows / 2), for orthogonal rows."""
        squares = np.einsum("ij,ij->i", rows, rows) + 1e-300
        growth = np.exp(np.minimum(np.maximum(strengths * squares / 2, -0.7), 0.7))
        self.factor = self.factor + ((self.factor @ rows.T) * ((growth - 1) / squares)) @ rows
        self.inverse = self.inverse + (rows.T * ((1 / growth - 1) / squares)) @ (
            rows @ self.inverse
        )

    def _condition(self, axes: Array) -> None:
        """Split `axes` into scales and a factor whose condition the swarm's floats can carry."""
        self.scales = np.maximum(row_norms(axes), 1e-100)
        left, singular, right = np.linalg.svd(axes / self.scales[:, None])
        singular = np.maximum(singular, singular[0] * max(1e-9, 10 * self.eps))
        self.factor, self.inverse = (left * singular) @ right, (right.T / singular) @ left.T
        self.updates = 0


def orthogonal_normals(rng: np.random.Generator, count: int, modes: int) -> Array:
    """(count, modes) standard normal rows, orthogonal within each run of `modes` rows."""
    size = min(count, modes)
    draws = rng.standard_normal((-(-count // size), size, modes))
    frames, triangles = np.linalg.qr(draws.transpose(0, 2, 1))
    lengths = np.sqrt(np.einsum("bij,bij->bi", draws, draws))
    lengths = np.copysign(lengths, triangles.diagonal(axis1=1, axis2=2))
    return (frames.transpose(0, 2, 1) * lengths[..., None]).reshape(-1, modes)[:count]


def row_norms(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def bordered(matrix: Array, diagonal: Array) -> Array:
    """`matrix`, continued down its diagonal."""
    larger = np.diag(np.concatenate([np.zeros(len(matrix)), diagonal]))
    larger[: len(matrix), : len(matrix)] = matrix
    return larger


def finest(values: Array) -> Array:
    """The entries of (K,) `values` that belong to the last-opened third of the modes."""
    return values[2 * len(values) // 3 :]


def finest_level(deviations: Array) -> float:
    """The typical deviation of the last-opened modes."""
    return geometric_mean(finest(deviations))


def geometric_mean(values: Array) -> float:
    return float(np.exp(np.log(values).sum() / len(values)))


def _extended(path: Array, shift: Array, fading: float) -> Array:
    """An evolution path after one more step; standard normal, if the shifts are independent."""
    return (1 - fading) * path + math.sqrt(fading * (2 - fading)) * shift
