"""Which columns of the Jacobian are worth an evaluation at one point.

A column that was never measured is taken to be zero, and an old one to be unchanged. Slopes along
a few draws from the posterior, the *probes*, tell what each guess costs: the gain that it hides
from the next step, and what it does to the error bars. Columns are bought, widest mode first, until
that is little. So the cost follows the number of modes to which the data respond.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array, Modes
from torchcbo.inverse.forward import Forward
from torchcbo.inverse.slopes import Differences, Noise
from torchcbo.inverse.tangent import Step, Tangent
from torchcbo.local.arrays import ROOM

# The probes of a band; and if what is left of that may have to count as noise.
_PROBES, _PROBES_OF_NOISE = 5, 12
# The fewest columns that are bought at once. Up to twice as many cost no more than probing them.
_FEWEST = 8
# A band is searched by halving if its later modes respond so many times more than its first ones.
_SPARSE = 3.0
# A step is worth taking if the guesses hide less than this share of its gain.
_HIDDEN_SHARE = 0.3
# In the end they may hide this gain, which is a third of a deviation in one direction.
_GAP = 0.05
# The step that is left untaken may promise this gain.
_TOLERANCE = 0.02
# With fewer columns than this, more are cheap, and both of those shrink.
_CHEAP = 64
# A step that gains less than this may be the last, so the error bars begin to count.
NEAR = 1.0
# They count too once the budget has fewer evaluations than this, beyond one for each column.
_LEAST_SURVEY = 36
# The share of a prediction's variance that may be false: from unmeasured columns, which add theirs;
# and from old ones, whose errors add to the deviation itself.
_FALSE_IF_NEW, _FALSE_IF_OLD = 0.1, 0.03
# A prediction's variance counts as at least this share of the mean over all the data.
_LEAST_VARIANCE = 0.1
# The squared errors by which the noise in all the columns, or in a probe, may move the predictions.
_COLUMN_NOISE, _PROBE_NOISE = 0.05, 0.003
# Slopes are taken to change over a unit, or over so many deviations if that is less.
_STRAIGHT = 30.0
# A slope of less than so many errors in a unit may still bend as much as that one.
_LEAST_SLOPE = 0.03


@dataclass(frozen=True)
class Band:
    """`modes` that are guessed at, in the order of buying, and the slopes along probes of them.

    Attributes:
        probes, slopes, blurs: (P, dim), (P, D), and (P,) as in `Tangent`.
        is_old: whether the modes have columns from another point.
        is_sparse: whether the response seems to lie not in its first modes, but further in.
    """

    modes: Modes
    probes: Array
    slopes: Array
    blurs: Array
    is_old: bool
    is_sparse: bool = False


@dataclass
class Survey:
    """The measuring at the point of `tangent`, which has these `residuals`.

    Attributes:
        fresh: the modes whose columns were measured here.
        careful: whether differences must be exact enough for the error bars, and not only a step.
        until: the count of evaluations that the survey may not pass.
        hidden: the gain that the guesses hide, as last estimated.
    """

    forward: Forward
    tangent: Tangent
    residuals: Array
    noise: Noise
    fresh: Modes
    careful: bool = False
    until: float = math.inf
    bands: tuple[Band, ...] = ()
    hidden: float = 0.0

    @property
    def gap(self) -> float:
        """The gain that may be hidden in the end."""
        return _GAP * min(len(self.tangent.modes) / _CHEAP, 1)

    @property
    def tolerance(self) -> float:
        """The gain that the last step may still promise."""
        return _TOLERANCE * (self.gap / _GAP) ** 2

    def move_to(self, z: Array, residuals: Array) -> None:
        """At another point all columns are old."""
        if z is not self.tangent.z:
            self.fresh = self.fresh[:0]
        widest = self.forward.prior.widest(z)
        self.tangent = replace(self.tangent, z=z, widest=widest, unseen=None)
        self.residuals = residuals

    def is_exact(self, step: Step) -> bool:
        """Whether nothing calls for care: the model has no noise, and every unknown an effect."""
        is_quiet = self.noise.is_rounding(self.residuals) and self.blur(step) < self.tolerance
        return is_quiet and bool(self.tangent.columns.any(axis=1).all())

    def blur(self, step: Step) -> float:
        """The squared distance, in deviations, by which the model's noise may misplace the mean."""
        # It matters where residuals are left, and where the data say little: it passes for more.
        left, gaussian = step.weights * step.residuals, step.gaussian
        exposed = max(len(left) - gaussian.leverages().sum(), left @ left) / len(left)
        spread = self.tangent.blurs @ gaussian.variances()
        return self.noise.size(step.weights) ** 2 * float(1 + exposed * spread)

    def begin(self, step: Step, random: np.random.Generator, renew: bool) -> None:
        """One batch: the columns that are needed anyway, all old ones if `renew`, and probes."""
        tangent, dim = self.tangent, len(self.tangent.z)
        better = self._differences(step)[0].blurs[tangent.modes] < tangent.blurs / 4
        noisy = tangent.modes[better & (self.careful and self.blur(step) > _COLUMN_NOISE / 10)]
        old = np.setdiff1d(tangent.modes, np.setdiff1d(self.fresh, noisy))
        new = np.setdiff1d(np.arange(dim), tangent.modes)
        wanted = old if renew or len(old) <= 2 * _FEWEST else noisy
        if not len(tangent.modes):
            wanted = new[: _first_count(self.forward)]
        count = _PROBES if self._room > 2 * dim else _PROBES_OF_NOISE
        if self.forward.workers > 1:  # the rest of the batch takes no more time
            queue, spare = np.append(old, new), max(self.forward.workers - count, 0)
            wanted = np.union1d(wanted, queue[:spare])
        cost = 1 + self.careful  # of a probe, at most
        wanted = self._affordable(wanted, step, cost * count)
        if len(np.setdiff1d(old, wanted)):
            wanted = self._affordable(wanted, step, cost * (count + _PROBES))
        old, new = np.setdiff1d(old, wanted), np.setdiff1d(new, wanted)

        # Of unit variance. No entry is small, which would hide a mode, and no two can cancel.
        normal = np.sqrt(random.uniform(0.5, 1.5, (count, dim)))
        normal *= random.choice([-1, 1], normal.shape)
        measured = np.isin(np.arange(dim), tangent.modes)
        of_old = step.gaussian.shrunk(normal[: _PROBES if len(old) else 0] * measured)
        of_new = normal[: count if len(new) else 0] * np.isin(np.arange(dim), new)
        slopes, blurs = self._measure(wanted, np.vstack([of_old, of_new]), step)
        cut = len(of_old)
        self.bands = (
            Band(old, of_old, slopes[:cut], blurs[:cut], is_old=True),
            Band(new, of_new, slopes[cut:], blurs[cut:], is_old=False),
        )

    def improve(self, step: Step) -> bool:
        """Spend one batch on the band that most spoils this step. False if none does, or if the
        evaluations have run out: then what the columns miss is left in the tangent, as noise."""
        bands = [band for band in self.bands if len(band.modes)]
        misses = [self._misses(band, step) for band in bands]
        faults = self._faults(bands, misses, step)
        if sum(faults) < 1:
            return False
        band = bands.pop(int(np.argmax(faults)))
        if band.is_sparse and len(band.modes) > 2 * _FEWEST and self._room >= 2 * len(band.probes):
            self.bands = (*bands, *self._halves(band, step))
            return True
        done = len(self.fresh) if band.is_old else len(self.tangent.modes)
        count = max(_FEWEST, done // (2 if band.is_old else 3), self.forward.workers)
        modes = self._affordable(band.modes[:count], step)
        if not len(modes):
            self.tangent = replace(self.tangent, unseen=self.unseen(step))
            return False
        self._measure(modes, band.probes[:0], step)
        rest = replace(band, modes=band.modes[len(modes) :])
        bought = self.tangent.columns[np.isin(self.tangent.modes, modes)] * step.weights
        left = np.square(self._misses(rest, step) * step.weights).mean()
        is_sparse = not band.is_old and left > _SPARSE * len(rest.modes) * np.square(bought).mean()
        self.bands = (*bands, replace(rest, is_sparse=bool(is_sparse)))
        return True

    def unseen(self, step: Step) -> Array | None:
        """What the columns miss, as in `Tangent`; None if nothing is guessed at."""
        misses = [self._misses(band, step) for band in self.bands if len(band.modes)]
        return np.vstack([miss / math.sqrt(len(miss)) for miss in misses]) if misses else None

    def _faults(self, bands: list[Band], misses: list[Array], step: Step) -> list[float]:
        """What each band's guess costs, as a share of what all may."""
        gaussian, left = step.gaussian, step.weights * step.residuals
        variances = gaussian.leverages()
        variances = np.maximum(variances, _LEAST_VARIANCE * variances.mean() + 1e-12)
        faults, self.hidden = [], 0.0
        is_final = self.forward.evaluator.remaining < len(self.tangent.modes) + _LEAST_SURVEY
        for band, miss in zip(bands, misses, strict=True):
            miss = miss * step.weights
            hidden = min(float(np.square(miss @ left).mean()), float(left @ left)) / 2
            fault = hidden / max(self.gap, _HIDDEN_SHARE * step.gain)
            self.hidden += hidden
            if step.gain < NEAR or is_final:
                false = (np.square(miss).mean(axis=0) / variances).max()
                # What the measured modes can't explain away would narrow the band's own error bars.
                explained = np.square(miss @ gaussian.left) @ (1 - gaussian.widths**2)
                telling = np.square(miss).sum() - explained.sum()
                allowed = _FALSE_IF_OLD if band.is_old else _FALSE_IF_NEW
                fault = max(fault, false / allowed, telling / len(miss) / (2 * self.gap))
            faults.append(fault)
        return faults

    def _misses(self, band: Band, step: Step) -> Array:
        """(P, D) what the columns miss of the band's slopes, less what noise may account for."""
        tangent = self.tangent
        misses = band.slopes - tangent.change(band.probes)
        blurs = band.blurs + np.square(band.probes[:, tangent.modes]) @ tangent.blurs
        chance = 2 * self.noise.size(step.weights) ** 2 * blurs.sum()
        size = np.square(misses * step.weights).sum()
        return misses * math.sqrt(1 - chance / size) if size > chance else 0 * misses

    def _halves(self, band: Band, step: Step) -> tuple[Band, Band]:
        """The first half is probed, and the second has the rest of the slopes."""
        first, second = np.array_split(band.modes, 2)
        probes = band.probes * np.isin(np.arange(len(self.tangent.z)), first)
        slopes, blurs = self._measure(first[:0], probes, step)
        rest = band.probes - probes, band.slopes - slopes, band.blurs + blurs
        return Band(first, probes, slopes, blurs, False, True), Band(second, *rest, False, True)

    @property
    def _room(self) -> float:
        return self.until - self.forward.evaluations

    def _affordable(self, modes: Modes, step: Step, kept: int = 0) -> Modes:
        """The first of them, with `kept` evaluations to spare, and within the bounds of memory."""
        costs = self._differences(step)[0].costs[modes].cumsum()
        most = max(ROOM // len(self.tangent.z), self.forward.batch)
        return modes[costs <= self._room - kept][:most]

    def _differences(self, step: Step) -> tuple[Differences, Array]:
        """Those for all columns, and the (dim,) second derivatives that they are suited to."""
        tangent, prior = self.tangent, self.forward.prior
        units, widths = units_at(tangent.z), np.ones(prior.dim)
        # An unmeasured mode is taken to respond in proportion to its prior deviation.
        shares = np.minimum(prior.spread / prior.spread[_first_count(self.forward) - 1], 1)
        slopes = np.linalg.norm(self.noise.slopes * step.weights) * shares / np.linalg.norm(shares)
        slopes[tangent.modes] = np.linalg.norm(tangent.columns * step.weights, axis=1)
        widths[tangent.modes] = np.sqrt(step.gaussian.variances())
        widths = np.minimum(np.maximum(widths, 1 / np.hypot(1, slopes)), units)
        bends = np.maximum(slopes, _LEAST_SLOPE / units) / np.minimum(units, _STRAIGHT * widths)
        allowed = _COLUMN_NOISE / max(len(tangent.modes), 2 * _FEWEST) if self.careful else math.inf
        return Differences.suited(self.noise.size(step.weights), bends, widths, allowed), bends

    def _measure(self, modes: Modes, probes: Array, step: Step) -> tuple[Array, Array]:
        """Put these columns in the tangent. Returns the slopes along `probes`, and their blurs."""
        z, (of_columns, bends) = self.tangent.z, self._differences(step)
        allowed, ones = _PROBE_NOISE if self.careful else math.inf, np.ones(len(probes))
        noise = self.noise.size(step.weights)
        both = of_columns[modes] + Differences.suited(noise, probes**2 @ bends, ones, allowed)
        directions = np.vstack([modes[:, None] == np.arange(len(z)), probes])
        slopes, cut = both.along(directions, self.forward, z, self.residuals), len(modes)
        if cut:
            self.tangent = self.tangent.renewed(modes, slopes[:cut], both.blurs[:cut])
            self.fresh = np.union1d(self.fresh, modes)
        return slopes[cut:], both.blurs[cut:]


def units_at(z: Array) -> Array:
    """(dim,) a prior deviation; or more, for an unknown that has left its start far behind."""
    return np.maximum(np.abs(z) / 2, 1)


def _first_count(forward: Forward) -> int:
    """How many modes are measured unasked: all numbers, the widest few, and any as wide."""
    prior = forward.prior
    if prior.dim <= 2 * _FEWEST:
        return prior.dim
    needed = prior.numbers | (
        prior.spread >= prior.spread[~prior.flat][:_FEWEST].min(initial=np.inf)
    )
    return int(np.flatnonzero(needed)[-1]) + 1
