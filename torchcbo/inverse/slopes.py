"""Derivatives of the residuals, each by a difference of the length that it needs.

A difference errs by the model's noise over its length, and by the model's curvature times its
length. What that error does to the error bars grows with the deviation along its direction. So the
lengths follow from the noise, and from each unknown's own slope and deviation.
"""

from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.local.differences import derivatives
from torchcbo.local.noise import PLACES, roughness

# A line has so many points, and grows by this factor while it lies on a few stairs.
_POINTS, _OFF_THE_STAIRS = 6, 100.0
# It grows no further once its points are this many units apart.
_WIDEST_SPACING = 0.01
# No model is taken to be more exact than this share of its response; up to the second, it is exact.
_ROUNDING, _EXACT = 1e-15, 1e-13
# No difference is longer than so many deviations: a forward one, and a central one.
_LONGEST_FORWARD, _LONGEST_CENTRAL = 0.3, 2.0
# A difference after a failure, as a multiple of the first. Failures may be random, or to one side.
_RETRIES = (1.0, -1.0, 0.7, -0.7, 0.4, -0.4, 0.1, -0.1)
FAILING = "The model fails too close to x for its response to be measured."


@dataclass(frozen=True)
class Noise:
    """Each residual's `deviations` from a smooth function, by rounding, tolerances or chance; and
    its `slopes` along the line on which that was heard. Both are (D,)."""

    deviations: Array
    slopes: Array

    @staticmethod
    def heard(
        forward: Forward, z: Array, direction: Array, spacing: float
    ) -> tuple["Noise", Array, Array]:
        """As what a cubic leaves along a short line, after Moré and Wild. Returns also z and its
        residuals; or if the model fails there, those of the next point on the line."""
        places, rows = _line(forward, z, spacing * direction)
        rises = rows - rows[0]
        stairs = np.diff(rises[:, rises.any(axis=0)], axis=0) == 0
        if 2 * stairs.sum() >= stairs.size and spacing < _WIDEST_SPACING:
            return Noise.heard(forward, z, direction, _OFF_THE_STAIRS * spacing)
        slopes = rises[-1] / (spacing * (places[-1] - places[0]))
        least = _ROUNDING * (np.abs(slopes) + np.abs(rows[0]))
        noise = Noise(np.maximum(roughness(places - places[0], rises), least), slopes)
        return noise, z + places[0] * spacing * direction, rows[0]

    def or_louder(self, other: "Noise") -> "Noise":
        return Noise(np.maximum(self.deviations, other.deviations), other.slopes)

    def size(self, weights: Array) -> float:
        """The length of the noise in the weighted residuals."""
        return max(float(np.linalg.norm(self.deviations * weights)), _ROUNDING)

    def is_rounding(self, residuals: Array) -> bool:
        """Whether it is no more than double precision leaves."""
        scale = np.linalg.norm(self.slopes) + np.linalg.norm(residuals)
        return bool(np.linalg.norm(self.deviations) <= _EXACT * scale)


@dataclass(frozen=True)
class Differences:
    """The (N,) `lengths` of differences along some directions, and which of them are `central`."""

    lengths: Array
    central: Mask

    @staticmethod
    def suited(noise: float, bends: Array, deviations: Array, allowed: float) -> "Differences":
        """For directions with these second derivatives. They are central where forward ones would
        be wrong, over a deviation, by more than the `allowed` squared number of errors."""
        forward = np.minimum(2 * np.sqrt(noise / bends), _LONGEST_FORWARD * deviations)
        central = 2 * (noise * deviations / forward) ** 2 > allowed
        long_enough = np.maximum(noise / np.sqrt(2 * allowed), np.cbrt(forward / deviations) ** 2)
        longer = deviations * np.minimum(long_enough, _LONGEST_CENTRAL)
        return Differences(np.where(central, longer, forward), central)

    @property
    def costs(self) -> np.ndarray:
        """(N,) in evaluations."""
        return 1 + self.central

    @property
    def blurs(self) -> Array:
        """(N,) the variance of each derivative, over that of the noise."""
        return np.where(self.central, 0.5, 2.0) / self.lengths**2

    def __getitem__(self, rows: np.ndarray | slice) -> "Differences":
        return Differences(self.lengths[rows], self.central[rows])

    def __add__(self, other: "Differences") -> "Differences":
        return Differences(
            np.append(self.lengths, other.lengths), np.append(self.central, other.central)
        )

    def along(self, directions: Array, forward: Forward, z: Array, residuals: Array) -> Array:
        """The (N, D) derivatives along (N, dim) `directions`, at z with these `residuals`."""
        ahead, behind = np.full((2, len(directions), len(residuals)), np.nan)
        lengths, failed = self.lengths[:, None].copy(), np.full(len(directions), True)
        for share in _RETRIES:
            lengths[failed] = share * self.lengths[failed, None]
            moves, both = lengths * directions, failed & self.central
            rises = forward(z + np.vstack([moves[failed], -moves[both]])) - residuals
            ahead[failed], behind[both] = np.split(rises, [failed.sum()])
            failed = np.isnan(ahead[:, 0]) | (self.central & np.isnan(behind[:, 0]))
            if not failed.any():
                there, back = (forward.prior.secants(z, side * moves) for side in (1, -1))
                return derivatives(lengths * there, ahead, -lengths * back, behind)[0]
        raise Unfinished(FAILING)


def _line(forward: Forward, z: Array, move: Array) -> tuple[Array, Array]:
    """Enough multiples of `move` at which the model works, and its residuals there."""
    places, rows = np.empty(0), np.empty((0, forward.data.count))
    for share in _RETRIES:
        new = share * np.append(0, PLACES)[share != 1 : _POINTS]
        found = forward(z + new[:, None] * move)
        works = ~np.isnan(found[:, 0])
        places, rows = np.append(places, new[works]), np.vstack([rows, found[works]])
        if len(places) >= _POINTS - 1:
            return places, rows
    raise Unfinished(FAILING)
