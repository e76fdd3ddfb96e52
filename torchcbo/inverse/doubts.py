"""What a fit shows to be wrong with the data, their error or the prior, and what would help."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.tangent import OUTLIER, stand_out, typical_size

# A misfit is called impossible if chance gives it less often than this.
_TOO_LARGE, _TOO_SMALL = 1e-4, 1e-6
# Fewer spare data than this can't show that `error` is too large.
_LEAST_SPARE = 10
# An error that is fitted to fewer spare data than this is uncertain by over 30%.
_FEW_SPARE = 5
# Outliers are exceptions: at most this share of the data.
_MOST_OUTLIERS = 0.25
# A fitted error of this many times a robust one is the work of outliers.
_INFLATED = 2.0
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

    @property
    def has_pattern(self) -> bool:
        """Whether neighbours along an axis of the data have residuals too alike for noise."""
        roots = self.data.arranged(self.likelihood.roots(self.residuals))
        large = self.data.arranged(stand_out(self.residuals).astype(float))
        for axis in range(roots.ndim):
            rows, marks = np.moveaxis(roots, axis, 0), np.abs(np.moveaxis(large, axis, 0)) > 0
            products = np.nan_to_num((rows[1:] * rows[:-1].conj()).real)
            # The prior's pull leaves a smooth pattern too, of about the size of its own energy.
            if products.sum() > self.z @ self.z and (
                _lean_one_way(products) or _come_in_runs(marks, products, np.isfinite(roots).sum())
            ):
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


def doubts(laplace: Laplace, fit_error: bool) -> str:
    """All that the user should be warned of after a fit that has converged."""
    fit = Fit.of(laplace)
    found = [_doubt_of_error(laplace) if fit_error else ""]
    if fit.is_too_poor:
        found.append(_poor_fit(laplace, fit_error))
    elif (fit_error or fit.likelihood.robust) and fit.has_pattern:
        found.append(
            "Neighbouring data have like residuals, which is no mere noise. Either the errors "
            "are correlated, the model wrong, or x only a local minimum (try restarts="
            f"{' with error=posterior.error' if fit_error else ''}). The error bars may be too "
            f"narrow. The fit misses {fit.worst(fit.likelihood.factor)}."
        )
    elif fit_error and (inflation := _inflation(laplace)):
        found.append(inflation)
    elif _is_too_good(laplace):
        found.append(
            f"The misfit is {_misfit(fit):.3g}: too small for chance, with {fit.data.count} data. "
            "Either error is too large, and the error bars too wide, or the data were made without "
            f"noise.{'' if fit_error else ' If error is a guess, pass fit_error=True.'}"
        )
    return " ".join(filter(None, found))


def doubt_of_unconverged(laplace: Laplace) -> str:
    """Steps converge slowly where large residuals are left, so a poor fit may be the cause."""
    if laplace.tangent is None or laplace.energy == math.inf or not Fit.of(laplace).is_too_poor:
        return ""
    return _poor_fit(laplace, laplace.fit_error)


def findings(laplace: Laplace) -> str:
    """What `robust` and `fit_error` have found, for the message."""
    fit, fitted, found = Fit.of(laplace), laplace.fitted, []
    if fitted is not None:
        found.append(
            f"The error is {fitted.likelihood.factor:.3g} times the one given, to within "
            f"{fitted.uncertainty:.0%}."
        )
    if fit.likelihood.robust and fit.outliers.any():
        found.append(f"As outliers, the fit misses {fit.worst(fit.likelihood.factor)}.")
    return " ".join(found)


def _misfit(fit: Fit) -> float:
    return float(np.square(fit.residuals / fit.likelihood.factor).mean())


def _doubt_of_error(laplace: Laplace) -> str:
    if laplace.fitted is None:
        return (
            "The data are too few, or too exact, to tell their error: the model can fit them all. "
            "error was used as given."
        )
    if laplace.fitted.spare < _FEW_SPARE:
        return (
            f"The data are too few to tell their error well: it is uncertain by "
            f"{laplace.fitted.uncertainty:.0%}, which the error bars leave out."
        )
    return ""


def _inflation(laplace: Laplace) -> str:
    remedy, better = _remedy(laplace, fit_error=True)
    factor = laplace.likelihood.factor
    if better is None or factor < _INFLATED * better.likelihood.factor:
        return ""
    worst = better.worst(factor)
    return f"A few data inflate the fitted error. A robust fit misses {worst}. {remedy}"


def _is_too_good(laplace: Laplace) -> bool:
    from scipy.special import chdtr

    # Where the data are weaker than the prior, at least half of the noise's variance stays.
    spare = len(laplace.residuals) - int((laplace.gaussian.gains > 1).sum())
    squares = np.square(laplace.likelihood.roots(Fit.of(laplace).residuals)).sum()
    return spare >= _LEAST_SPARE and chdtr(spare, 2 * squares) < _TOO_SMALL


def _poor_fit(laplace: Laplace, fit_error: bool) -> str:
    fit = Fit.of(laplace)
    remedy, better = _remedy(laplace, fit_error)
    # A fit that follows the outliers misses their neighbours too, so it would name the wrong data.
    who, worst = "A robust" if better else "The", (better or fit).worst(fit.likelihood.factor)
    return (
        f"The misfit is {_misfit(fit):.3g}, and x is {np.linalg.norm(fit.z):.3g} prior deviations "
        f"from the prior's mean: too much for chance, with {fit.data.count} data. Either error is "
        "too small, the prior too narrow or off centre, the model wrong, or x only a local minimum "
        "(try restarts=). The error bars are then too narrow. "
        f"{who} fit misses {worst}. {remedy}"
    ).strip()


def _remedy(laplace: Laplace, fit_error: bool) -> tuple[str, Fit | None]:
    """The arguments that mend the fit of the linearized model; and that fit, if it is robust."""
    given = laplace.likelihood
    if given.counts is not None:
        return "", None
    if not given.robust and not laplace.forward.data.correlated:
        robust = replace(Likelihood.parse(True), factor=given.factor)
        for refit in (False, True):
            fit = _mended(laplace, robust, refit)
            if fit is not None and fit.has_gross_errors:
                also = " and fit_error=True" if refit and not fit_error else ""
                return f"If those are outliers, pass robust=True{also}.", fit
    if not fit_error and (fit := _mended(laplace, given, refit=True)) is not None:
        return (
            f"The residuals are like noise of {fit.likelihood.factor:.2g} times error: if error is "
            "a guess, pass fit_error=True."
        ), None
    return "", None


def _mended(laplace: Laplace, likelihood: Likelihood, refit: bool) -> Fit | None:
    """The fit of the linearized model under another likelihood, if that is plausible."""
    tangent, z, residuals = laplace.tangent, laplace.z, laplace.residuals
    assert tangent is not None
    if refit:
        if (fitted := tangent.fit_error(z, residuals, likelihood)) is None:
            return None
        likelihood = fitted.likelihood
    step = tangent.step(z, residuals, likelihood)[0]
    fit = Fit(laplace.forward.data, likelihood, z + step, residuals + tangent.change(step))
    return None if fit.is_too_poor or fit.has_pattern else fit
