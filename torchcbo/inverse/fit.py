"""Whether chance explains the residuals of a fit: their size, their pattern and their outliers."""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.tangent import OUTLIER, stand_out, typical_size

# A misfit or a pattern is called impossible if chance gives it less often than this.
_TOO_LARGE = 1e-4
# Residuals are compared with those up to so many places on, since series may be interleaved.
_MOST_LAG = 4
# Outliers are exceptions: at most this share of the data.
_MOST_OUTLIERS = 0.25
# The most data that a message names.
_MOST_NAMED = 8


def most_energy(count: int, likelihood: Likelihood) -> float:
    """The most that the least energy can be by chance: twice it is chi-squared, if linear."""
    from scipy.special import chdtri

    return likelihood.mean_square * chdtri(count, _TOO_LARGE) / 2


@dataclass(frozen=True)
class Fit:
    """The (D,) `residuals` at z, in units of the given error."""

    data: Measurements
    likelihood: Likelihood
    z: Array
    residuals: Array

    @staticmethod
    def of(laplace: Laplace) -> "Fit":
        return Fit(laplace.forward.data, laplace.likelihood, laplace.z, laplace.residuals)

    def __post_init__(self) -> None:
        object.__setattr__(self, "z", self.likelihood.surprise(self.z))
        object.__setattr__(self, "residuals", self.likelihood.as_normal(self.residuals))

    @property
    def outliers(self) -> Mask:
        return np.abs(self.residuals) > OUTLIER * self.likelihood.factor

    @property
    def is_too_poor(self) -> bool:
        """Whether chance can't explain the energy. A robust fit is excused some outliers."""
        residuals = self.residuals
        if self.likelihood.robust and self.outliers.mean() <= _MOST_OUTLIERS:
            residuals = residuals[~self.outliers]
        energy = self.likelihood.energies(self.z, residuals)
        return bool(energy > most_energy(len(residuals), self.likelihood))

    def is_suspect(self, fit_error: bool) -> bool:
        """Whether x may be a wrong minimum. A fitted error or long tails excuse no pattern."""
        return self.is_too_poor or ((fit_error or self.likelihood.robust) and self.has_pattern)

    @property
    def has_pattern(self) -> bool:
        """Whether the residuals along an axis of the data are too alike, or too wavy, for noise."""
        roots = self.data.arranged(self.likelihood.roots(self.residuals))
        large = np.abs(self.data.arranged(stand_out(self.residuals).astype(float))) > 0
        # The prior's pull leaves a smooth pattern too, of about the size of its own energy.
        pull, count = float(self.z @ self.z), int(np.isfinite(roots).sum())
        for axis in np.flatnonzero(np.array(roots.shape) > 1):
            rows, marks = np.moveaxis(roots, axis, 0), np.moveaxis(large, axis, 0)
            if _has_wave(rows, pull):
                return True
            for lag in range(1, _MOST_LAG + 1):
                products = np.nan_to_num((rows[lag:] * rows[:-lag].conj()).real)
                in_runs = lag == 1 and _come_in_runs(marks, products, count)
                if products.sum() > pull and (in_runs or _lean_one_way(products)):
                    return True
        return False

    @property
    def has_gross_errors(self) -> bool:
        """Whether a residual is larger, beside the others, than normal noise of any size allows."""
        from scipy.special import ndtri

        size = max(typical_size(self.residuals), self.likelihood.factor)
        return bool(np.abs(self.residuals).max() > -size * ndtri(_TOO_LARGE / len(self.residuals)))

    def worst(self, error: float) -> str:
        """The outliers by index, or else the three worst data, with their misses over `error`."""
        sizes = np.nan_to_num(np.abs(self.data.arranged(self.residuals)), nan=-1.0)
        count = int((sizes > OUTLIER * self.likelihood.factor).sum() or min(3, (sizes >= 0).sum()))
        named = []
        for flat in np.argsort(-sizes, axis=None, kind="stable")[: min(count, _MOST_NAMED)]:
            index = np.unravel_index(flat, sizes.shape)
            name = f"data[{', '.join(map(str, index))}]" if index else "data"
            named.append(f"{name} by {sizes[index] / error:.3g}")
        more = f", and {count - _MOST_NAMED} more" if count > _MOST_NAMED else ""
        return ", ".join([f"{named[0]} errors", *named[1:]]) + more


def _lean_one_way(products: Array) -> bool:
    """Independent errors give neighbours' products independent signs, whatever their size. So
    Hoeffding's inequality bounds their sum."""
    return bool(products.sum() > math.sqrt(-2 * math.log(_TOO_LARGE) * np.square(products).sum()))


def _come_in_runs(large: Mask, products: Array, count: int) -> bool:
    """Whether large residuals of one sign are neighbours more often than Poisson's law allows."""
    from scipy.special import pdtrc

    pairs = int((large[1:] & large[:-1] & (products > 0)).sum())
    return pairs > 0 and pdtrc(pairs - 1, large.sum() ** 2 / count) < _TOO_LARGE


def _has_wave(rows: Array, least: float) -> bool:
    """Whether one frequency along the first axis holds more of the residuals than noise would put
    in any, and more than `least`: the peak of Schuster's periodogram."""
    from scipy.special import chdtri

    known = np.isfinite(rows).reshape(len(rows), -1)
    columns = np.nan_to_num(rows).reshape(known.shape)
    # Padding finds a wave between two frequencies. Each power is half a chi-squared of 2 degrees.
    powers = np.abs(np.fft.fft(columns, 2 * len(rows), axis=0)) ** 2 / known.sum(axis=0).clip(1)
    variance = max(float(np.square(np.abs(columns[known])).mean()), 1 + np.iscomplexobj(rows))
    chance = _TOO_LARGE / rows.size
    alone, together = chdtri(2, chance) / 2, chdtri(2 * known.shape[1], chance) / 2
    # A real series has no phase at its highest and lowest frequency, so these count half.
    powers[:: len(rows)] /= 2
    peaks = powers.max() / alone, powers.sum(axis=1).max() / together
    return bool(max(peaks) > variance and 2 * powers.sum(axis=1).max() > least)
