"""Derivatives of the residuals at one point, by steps that suit the model's own noise."""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.objectives.accuracy import difference_length
from torchcbo.objectives.noise_table import LINE, Line

# The spacing, in prior deviations, of the line on which noise is measured.
# It widens until the predictions change at all.
_SPACINGS = (1e-3, 1e-2, 1e-1, 1.0)
# Above this noise, in errors of the data, longer steps are worth a look at these distant places.
_AUDIBLE, _DISTANT = 1e-7, np.array([-1.0, 0.3, 0.8])
# No model is taken to be more exact than this share of its response.
_EXACT = 1e-14
# A step after a failure, as a multiple of the first. Failures may be random, or lie on one side.
_RETRIES = (1.0, -1.0, 0.7, -0.7, 0.4, -0.4, 0.1, -0.1)
# The model is taken to be straight over at most so many of a fine mode's prior deviations.
_FARTHEST = 30
# A repeated difference is at least this share of the first.
_SHORTEST_REPEAT = 0.8
_FAILING = "The model fails too close to x for its response to be measured."


@dataclass(frozen=True)
class Differences:
    """At `z`, the model has `residuals`, and a draw from the prior changes them by about `slope`.

    `noise` is the length of their part that is not smooth: rounding, tolerances and randomness.
    Over `least_step` they curve by no more than that. A derivative is a forward difference, or
    else the mean of so many `central` ones.
    """

    forward: Forward
    z: Array
    residuals: Array
    slope: float
    noise: float
    least_step: float
    central: int = 0

    @staticmethod
    def at(forward: Forward, z: Array, random: np.random.Generator) -> "Differences":
        """Measure the noise as what a polynomial leaves along a short line, after Moré and Wild."""
        for spacing in _SPACINGS:
            places, values = _line(forward, z, spacing * random.standard_normal(len(z)))
            if (values != values[0]).any():
                break
        line = Line.through(places, values)
        fit, left = line.coefficients, float(np.linalg.norm(line.left))
        # A slope that the noise may explain says nothing.
        slope = max(float(np.linalg.norm(fit[1]) - left) / spacing, 1.0)
        residuals = values[0] if places[0] == 0 else values[0] + fit[0]
        noise = max(left, _EXACT * slope)
        curvature = float(np.linalg.norm(fit[2]))
        least_step = spacing * math.sqrt(noise / (noise + curvature))
        if noise > _AUDIBLE and curvature < noise:
            least_step = max(least_step, _straight_reach(forward, z, residuals, noise, random))
        return Differences(forward, z, residuals, slope, noise, least_step)

    def steps(self, directions: Array, slopes: Array) -> Array:
        """(N,) for (N, dim) `directions`, along which the derivatives are about `slopes` long."""
        # A slope is taken to change over one prior deviation; over more, in a direction that
        # changes both the unknown and the predictions less than the widest does.
        spread = self.forward.prior.spread
        finer = spread[0] / (np.linalg.norm(directions * spread, axis=1) + 1e-300)
        reach = np.minimum(finer, self.slope / (slopes + 1e-300)).clip(1, _FARTHEST)
        change = np.maximum(slopes * reach, self.noise if self.central else 1.0)
        shares = difference_length(self.noise / change, self.central > 0)
        return reach * np.maximum(shares, self.least_step)

    def along(self, directions: Array, steps: Array) -> Array:
        """The (N, D) derivatives along (N, dim) `directions`."""
        # Each repeat has its own length, since rounding repeats itself.
        shares = np.linspace(1, _SHORTEST_REPEAT, max(self.central, 1))
        found = [self._quotients(directions, share * steps[:, None]) for share in shares]
        return np.mean(found, axis=0)

    def blur(self, steps: Array) -> Array:
        """The squared length of the noise in each of those derivatives."""
        return (self.noise / steps) ** 2 * (0.5 / self.central if self.central else 2.0)

    def _quotients(self, directions: Array, steps: Array) -> Array:
        found = np.full((len(directions), len(self.residuals)), math.nan)
        for share in _RETRIES:
            rows = np.isnan(found[:, 0])
            step = share * steps[rows]
            moves = step * directions[rows]
            if self.central:
                ahead, behind = np.split(self.forward(self.z + np.vstack([moves, -moves])), 2)
                found[rows] = (ahead - behind) / (2 * step)
            else:
                found[rows] = (self.forward(self.z + moves) - self.residuals) / step
            if not np.isnan(found).any():
                return found
        raise Unfinished(_FAILING)


def _straight_reach(
    forward: Forward, z: Array, residuals: Array, noise: float, random: np.random.Generator
) -> float:
    """How far the residuals stay within `noise` of a straight line; 0 if the model fails."""
    changes = forward(z + np.outer(_DISTANT, random.standard_normal(len(z)))) - residuals
    straight = np.outer(_DISTANT, _DISTANT @ changes) / (_DISTANT @ _DISTANT)
    curvature = float(np.linalg.norm(changes - straight))
    return 0.0 if math.isnan(curvature) else math.sqrt(noise / (noise + curvature))


def _line(forward: Forward, z: Array, direction: Array) -> tuple[Array, Array]:
    """Enough places on a line at which the model works, and its residuals there."""
    places, values = np.empty(0), np.empty((0, forward.data.count))
    for share in _RETRIES:
        new = share * (LINE if share == 1 else LINE[1:])
        found = forward(z + new[:, None] * direction)
        works = ~np.isnan(found[:, 0])
        places, values = np.append(places, new[works]), np.vstack([values, found[works]])
        if len(places) >= len(LINE) - 1:
            return places, values
    raise Unfinished(_FAILING)
