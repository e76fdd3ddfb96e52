"""Measure the noise of each output, as what a polynomial leaves of its values along a short line.

This is the difference table of Moré and Wild (Estimating computational noise, 2011), for uneven
places. Most objectives are exact, so a glance at three places comes first. A kink or a steep curve
leaves something too, so what is left counts as noise only if the output jumps by that much over
the shortest distance, or not at all, or if a line of another length leaves the same.

A place is a multiple of a direction that is as long as the unknowns are large.
"""

from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.objectives.accuracy import Accuracy
from torchcbo.schema import saved, stored

# Where a line is sampled. The spacing is uneven, so that rounding errors fall into no pattern.
LINE = np.array([0.0, -2.9, -1.7, -0.8, 1.2, 2.1, 3.0, 0.5])
# A line has this many more places than its polynomial has coefficients.
_SPARE = 3
# The glance: as short as an exact model's differences, still straight, and far enough to change.
_SHORT, _STRAIGHT, FAR = 1e-7, 1e-4, 0.1
# An exact model's slopes over the first two of those distances agree to this share.
_SAME_SLOPE = 0.01
# A change of so many units in the last place is beyond the rounding of any exact model.
_AUDIBLE = 100
# Below this relative noise, outputs are as exact as float64 usually leaves them.
_EXACT = 1e-13
# The first line's spacing, and the factor to that of a narrower or a wider one.
_SPACING, _OTHER = 1e-3, 20
# A change over the shortest distance is a jump if it is this share of what the line leaves.
_JUMP = 0.05
# What a line leaves, beside its range: too little to matter; too much for a narrower line to
# resolve; and as much as a kink does.
_NEGLIGIBLE, _COARSE, _KINKED = 1e-7, 1e-3, 0.02
# Doubtful outputs are worth a second line if they are this many, beside those found noisy.
_MANY = 0.25


@dataclass(frozen=True)
class Line:
    """A polynomial through each output's values. All but `coefficients` (n, T) are (T,).

    Attributes:
        left: the deviation of the values from it.
        span: their range.
        moves: whether they change on both sides. Rounding does; a saturated output does not.
    """

    coefficients: Array
    left: Array
    span: Array
    moves: Mask

    @staticmethod
    def through(places: Array, values: Array) -> "Line":
        """From (n, T) `values`. The polynomial is of their rises over the first."""
        powers, rises = np.vander(places, len(places) - _SPARE, increasing=True), values - values[0]
        coefficients = np.linalg.lstsq(powers, rises, rcond=None)[0]
        left = np.sqrt(np.square(rises - powers @ coefficients).sum(axis=0) / _SPARE)
        low, middle, high = rises[np.argsort(places)[[0, len(places) // 2, -1]]]
        return Line(coefficients, left, np.ptp(rises, axis=0), (low != middle) & (middle != high))


@stored("noise table")
class NoiseTable:
    """Evaluate the `wanted` places and `enter` their outputs, until that gives an `Accuracy`.

    Attributes:
        parts: how many outputs each part has. Only within a part do they share a unit.
        two_sided: whether places may be negative.
        thorough: whether the result is to be confirmed, so that a search may end by it.
        rises: over the outputs at the point, for the `places` so far; not finite where one failed.
    """

    parts: list[int] = saved("parts", "_")
    two_sided: bool = saved("two_sided")
    thorough: bool = saved("thorough")
    wanted: Array = saved("wanted", "_", finite=True)
    places: Array = saved("places", "n", finite=True)
    rises: Array = saved("rises", "n T")

    @staticmethod
    def begin(parts: list[int], two_sided: bool, glance: bool, room: int) -> "NoiseTable":
        """Begin with a `glance`, or else a whole line. The first `room` rows cost the same."""
        table = NoiseTable(
            parts=parts,
            two_sided=two_sided,
            thorough=not glance,
            wanted=np.array([_SHORT, _STRAIGHT, FAR]),
            places=np.empty(0),
            rises=np.empty((0, sum(parts))),
        )
        if not glance:
            lines = [table._places(_SPACING * factor) for factor in (1, _OTHER, 1 / _OTHER)]
            places = np.concatenate([table.wanted, lines[0], lines[1][1:], lines[2][1:]])
            table.wanted = places[: max(room, len(table.wanted) + len(lines[0]))]
        return table

    @property
    def is_glance(self) -> bool:
        return not self.thorough and not len(self.places)

    def enter(self, here: Array, outputs: Array, eps: float) -> Accuracy | None:
        """Take the (n, T) `outputs` at the wanted places. None means that more are wanted."""
        glance = self.is_glance
        self.places = np.append(self.places, self.wanted)
        self.rises = np.vstack([self.rises, outputs - here])
        miss, expected = self._misses(_AUDIBLE * eps * np.abs(here))
        silent = (self.rises[0] == 0) & (expected > 0)
        if glance:
            miss *= (here != 0) | ~silent  # a hinge that is at zero is rightly silent
            agree = (self._sizes(miss) <= _SAME_SLOPE * self._sizes(expected)).all()
            if agree and not (silent & (here != 0)).any():
                return Accuracy(eps=eps)
        line = self._line(_SPACING)
        noise = None if line is None else self._noise(line, silent)
        kinked = line is not None and noise is not None and self._is_kinked(line)
        if len(self.wanted):
            return None
        accuracy = Accuracy(eps=eps, measured_at=here, confirmed=self.thorough, kinked=kinked)
        if line is not None and noise is not None:
            # The rounding of float64 itself is no news, however short the line.
            noise = noise * (noise > _AUDIBLE * np.finfo(np.float64).eps * np.abs(here))
            if (relative := self._relative(line, noise)) > _EXACT:
                accuracy.noise, accuracy.relative = noise, relative
                accuracy.scatter = self._scatter()
        return accuracy

    def _is_kinked(self, line: Line) -> bool:
        """Whether an output bends as sharply on a narrower line, where noise would be as large."""
        sharp = line.left > _KINKED * line.span
        narrower = self._line(_SPACING / _OTHER) if sharp.any() else None
        if narrower is None:
            return False
        sharp &= (narrower.left > _KINKED * narrower.span) & narrower.moves
        return bool((sharp & (narrower.left < line.left / _OTHER**0.5)).any())

    def _misses(self, rounding: Array) -> tuple[Array, Array]:
        """(T,) each: how far the rises over the shortest distance are from those that the longer
        ones predict, and the size of these. Neither counts what curvature or `rounding` explain."""
        short, straight, far = self._glanced()
        expected = np.where(straight != 0, straight / _STRAIGHT, far / FAR) * _SHORT
        curve = np.abs(far - straight * FAR / _STRAIGHT) / FAR**2 * _STRAIGHT * _SHORT
        doubt = rounding + 2 * curve
        return (np.abs(short - expected) - doubt).clip(0), (np.abs(expected) - doubt).clip(0)

    def _glanced(self) -> Array:
        return np.nan_to_num(self.rises[:3], posinf=0.0)

    def _relative(self, line: Line, noise: Array) -> float:
        """The noise beside the change over a distance of 1, in the part where that is largest."""
        # The far place may have left the model's range, and the line may show nothing but noise.
        slopes, curves = np.abs(line.coefficients[1:3]) + noise
        along, far = slopes / _SPACING + curves / _SPACING**2, np.abs(self._glanced()[2]) / FAR
        change = np.where(far > 0, np.minimum(far, along), along)
        return float((self._sizes(noise) / (self._sizes(change) + 1e-300)).max())

    def _noise(self, line: Line, silent: Mask) -> Array | None:
        """(T,) what the first `line` leaves, where that is noise; None if it takes another."""
        smooth = line.coefficients[1] * _SHORT / _SPACING
        jumps = np.maximum(np.abs(self._glanced()[0] - smooth), self._scatter()) > _JUMP * line.left
        jumps |= self.rises[0] == 0
        noise = line.left * (line.moves & jumps)
        coarse = silent & ~line.moves
        if coarse.sum() > silent.sum() / 2:
            if (wider := self._line(_SPACING * _OTHER)) is None:
                return None
            noise = np.where(coarse & wider.moves, wider.left, noise)
        if self.thorough and noise.any():
            # A rounded output may have a kink too, of which a narrower line sees less or nothing.
            if (narrower := self._line(_SPACING / _OTHER)) is None:
                return None
            again = np.where(narrower.moves & (noise > 0), narrower.left, noise)
            kinked = again < noise / _OTHER**0.5
            still = narrower.left > _KINKED * narrower.span
            noise = np.where(kinked, again * ~still, np.hypot(noise, again) / 2**0.5)
        doubtful = ~jumps & (line.left > _NEGLIGIBLE * line.span)
        if doubtful.sum() <= _MANY * np.count_nonzero(noise):
            return noise
        widen = np.median(line.left[doubtful] / line.span[doubtful]) > _COARSE
        if (other := self._line(_SPACING * _OTHER if widen else _SPACING / _OTHER)) is None:
            return None
        # What a kink leaves grows with the spacing, and what a curve leaves grows faster still.
        narrow, wide = (line, other) if widen else (other, line)
        same = (wide.left < _OTHER**0.5 * narrow.left) & (wide.left < _KINKED * wide.span)
        return np.where(doubtful & same & wide.moves, wide.left, noise)

    def _places(self, spacing: float) -> Array:
        """Of a line. The first is the point itself, evaluated again."""
        line = LINE[:-1]
        return spacing * (line if self.two_sided else np.append(0.0, line[1:] + LINE.max()))

    def _line(self, spacing: float) -> Line | None:
        """None if places are `wanted` for it, or if too many have failed."""
        places = self._places(spacing)
        self.wanted = places[~np.isin(places, self.places)]
        rows = np.isin(self.places, places) & np.isfinite(self.rises[:, 0])
        if len(self.wanted) or rows.sum() < len(places) - 1:
            return None
        return Line.through(self.places[rows] / spacing, self.rises[rows])

    def _scatter(self) -> Array:
        """(T,) how much the outputs changed when the point was evaluated again."""
        return np.nan_to_num(np.abs(self.rises[self.places == 0][0]), posinf=0.0)

    def _sizes(self, values: Array) -> Array:
        """The length of each part of (T,) `values`."""
        parts = np.split(values, np.cumsum(self.parts)[:-1])
        return np.array([np.linalg.norm(part) for part in parts])

    def damage(self) -> str | None:
        whole = sum(self.parts) == self.rises.shape[1] and len(self.wanted) > 0
        return None if whole else "the noise table doesn't match the outputs"
