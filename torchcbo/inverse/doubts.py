"""What a fit shows to be wrong with the data, their error, the prior or the basis.

Each doubt is one warning, which names one cause and its remedy.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.evidence import Evidence, log_evidence, with_fitted_error
from torchcbo.inverse.fit import Fit
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.spectra import Spectrum

# A misfit is too small if chance gives it less often than this.
_TOO_SMALL = 1e-6
# Fewer spare data than this can't show that `error` is too large, or inflated.
_LEAST_SPARE = 10
# An error that is fitted to fewer spare data than this is uncertain by over 30%.
_FEW_SPARE = 5
# A fitted error of this many times a robust one is the work of outliers.
_INFLATED = 2.0
# The data clearly prefer another prior at these odds. Bands that are too narrow do the harm, so the
# second suffice if that prior would make the function's variance so many times as large.
_CLEAR_ODDS, _ODDS_IF_WIDER, _WIDER = 1000, 35, 2.0
# The prior decides an unknown that keeps this share of its deviation, or that it moves by as many.
_DECIDED = 0.5
# Missing modes spoil a band if they hold this share of its variance: it then covers 78%, not 90%.
_MISSING = 0.8


@dataclass(frozen=True)
class Doubts:
    """About a minimum. With `fit_prior` that is the linear model's, under the best prior.

    Attributes:
        fit_error, fit_prior: whether the user has asked for them.
        unscaled: if the space is a plain vector with the default `scale`, whether it has an `init`.
    """

    laplace: Laplace
    fit_error: bool
    fit_prior: bool = False
    unscaled: bool | None = None

    @cached_property
    def fit(self) -> Fit:
        return Fit.of(self.laplace)

    def all(self) -> list[str]:
        """What the user should be warned of, if it has converged."""
        # Whatever spoils the fit would make the other tests speak too.
        cause = self._of_scale() or self.of_poor_fit() or self._of_residuals() or self._of_prior()
        return list(filter(None, [cause, self._of_fitted_error(), *self._of_missing_modes()]))

    def findings(self) -> str:
        """What `robust` and `fit_error` have found, for the message."""
        fit, fitted, found = self.fit, self.laplace.fitted, []
        if fitted is not None:
            found.append(
                f"The error is {fitted.likelihood.factor:.3g} times the one given, to within "
                f"{100 * fitted.uncertainty:.2g}%."
            )
        if fit.likelihood.robust and fit.outliers.any():
            found.append(f"As outliers, the fit misses {fit.worst(fit.likelihood.factor)}.")
        return " ".join(found)

    def of_poor_fit(self) -> str:
        """The cause is whatever mends the fit of the linearized model."""
        fit, laplace = self.fit, self.laplace
        if not fit.is_too_poor:
            return ""
        opening = (
            f"The misfit is {self._misfit:.3g}, and x is {np.linalg.norm(fit.z):.3g} deviations "
            f"from the prior's mean: too much for chance, with {fit.data.count} data."
        )
        if outliers := self._of_outliers():
            return f"{opening} {outliers}"
        worst = f"The fit misses {fit.worst(fit.likelihood.factor)}"
        noisier = None
        if not self.fit_error and fit.likelihood.counts is None:
            noisier = with_fitted_error(laplace, laplace)
        if noisier is not None and _mended(noisier) is None:
            noisier = None
        helps = (of_prior := self._of_prior()) and _mended(self._evidence.best)
        if helps and (noisier is None or log_evidence(self._evidence.best) > log_evidence(noisier)):
            return f"{opening} {of_prior}"
        if fit.z @ fit.z > self._misfit * fit.data.count:
            return f"{opening} The prior is too narrow or off centre: widen it, or move its mean."
        if noisier is not None:
            return (
                f"{opening} {worst}, and the residuals are like noise of "
                f"{noisier.likelihood.factor:.2g} times error. If error is a guess, pass "
                "fit_error=True; if not, x may be a local minimum."
            )
        return f"{opening} {worst}. {_WRONG}"

    @property
    def _misfit(self) -> float:
        return float(np.square(self.fit.residuals / self.fit.likelihood.factor).mean())

    def _of_residuals(self) -> str:
        """For a misfit that is not too large."""
        from scipy.special import chdtr

        fit, factor = self.fit, self.fit.likelihood.factor
        if fit.is_suspect(self.fit_error):
            return self._of_prior() or (
                "The residuals have a pattern, which is no mere noise, so the error bars are too "
                f"narrow. {_WRONG} If the errors are correlated, pass their covariance as error."
            )
        is_sure = self.laplace.fitted and self.laplace.fitted.spare >= _LEAST_SPARE
        if is_sure and (outliers := self._of_outliers(most=factor / _INFLATED)):
            return f"A few data inflate the fitted error. {outliers}"
        if self.fit_error:  # which has explained a small misfit, or says why not
            return ""
        # Where the data are weaker than the prior, at least half of the noise's variance stays.
        spare = len(fit.residuals) - int((self.laplace.gaussian.gains > 1).sum())
        squares = np.square(fit.likelihood.roots(fit.residuals)).sum()
        if spare < _LEAST_SPARE or chdtr(spare, 2 * squares) >= _TOO_SMALL:
            return ""
        return (
            f"The misfit is {self._misfit:.3g}: too small for chance, with {fit.data.count} data. "
            "Unless the data were made without noise, error is too large, and the error bars too "
            "wide. If error is a guess, pass fit_error=True."
        )

    def _of_outliers(self, most: float = math.inf) -> str:
        """If a robust fit of the linearized model is plausible, with a factor of at `most` that."""
        laplace, given = self.laplace, self.laplace.likelihood
        if given.robust or given.counts is not None or laplace.forward.data.correlated:
            return ""
        robust = replace(laplace, likelihood=replace(given, degrees=Likelihood.parse(True).degrees))
        for refit in (False, True)[self.fit_error :]:
            fit = _mended(with_fitted_error(robust, robust) if refit else robust)
            if fit is not None and fit.has_gross_errors and fit.likelihood.factor <= most:
                also = " and fit_error=True" if refit and not self.fit_error else ""
                # A fit that follows the outliers misses their neighbours, and would name those.
                return (
                    f"A robust fit misses {fit.worst(given.factor)}. If those are outliers, pass "
                    f"robust=True{also}."
                )
        return ""

    def _of_fitted_error(self) -> str:
        fitted = self.laplace.fitted
        if self.fit_error and fitted is None:
            return (
                "The data are too few, or too exact, to tell their error: the model can fit them "
                "all. error was used as given, so give its true size."
            )
        if fitted is None or fitted.spare >= _FEW_SPARE:
            return ""
        return (
            f"The data are too few to tell their error well: it is uncertain by "
            f"{fitted.uncertainty:.0%}, which the error bars leave out. Give its true size if you "
            "know it, without fit_error."
        )

    @cached_property
    def _spectra(self) -> list[Spectrum]:
        return Spectrum.of_functions(self.laplace.forward.prior)

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence.of(self.laplace, self._spectra)

    def _of_prior(self) -> str:
        if self.fit_prior or not self._spectra:
            return ""
        found = max(self._evidence.weighings, key=lambda one: one.log_odds)
        given, best = (
            _variance(one, found.spectrum) for one in (self.laplace, self._evidence.best)
        )
        odds = _ODDS_IF_WIDER if best > _WIDER * given else _CLEAR_ODDS
        if found.log_odds < math.log(odds * len(self._spectra)):
            return ""
        return (
            f"The data clearly prefer another prior, with {found}, so the error bars are "
            f"{'too narrow' if best > given else 'too wide'}. "
            "Pass fit_prior=True, or change the prior."
        )

    def _of_scale(self) -> str:
        """Without `init`, a standard normal prior may well be meant, unless the data refute it."""
        if self.unscaled is None:
            return ""
        laplace, gaussian = self.laplace, self.laplace.gaussian
        deviations = np.sqrt(_variances(laplace))
        pulled = np.abs(gaussian.shrunk(gaussian.shrunk(laplace.z))) / deviations
        shares = np.maximum(deviations, pulled / 2)
        if shares.max() < _DECIDED:
            return ""
        if not self.unscaled:
            (found,) = Evidence.of(laplace, [Spectrum.of_all(laplace.forward.prior)]).weighings
            if found.log_odds < math.log(_ODDS_IF_WIDER) or found.factors()[0] < 1:
                return ""
        misfit = ", and the misfit is too much for chance" * self.fit.is_too_poor
        return (
            f"The default prior, {'init' if self.unscaled else 0} +- 1, and not the data, has "
            f"decided x[{laplace.forward.prior.free[shares.argmax()]}] or its error bar{misfit}. "
            "Pass scale=, for how far each unknown may be from init. For a fit with no prior, give "
            "guesses by name, as in Unknowns(rate=0.5)."
        )

    def _of_missing_modes(self) -> list[str]:
        found = []
        for spectrum in self._spectra:
            within = _variance(self.laplace, spectrum)
            if (share := spectrum.missing_variance() / within) > _MISSING:
                basis = getattr(spectrum.basis, "basis", spectrum.basis)
                owner = f" of {spectrum.name}" if spectrum.name else ""
                found.append(
                    f"The {type(basis).__name__}{owner} has too few modes for these data: with the "
                    f"prior's modes beyond its {len(spectrum.entries)}, the function's bands would "
                    f"be about {math.sqrt(1 + share):.2g} times as wide. Give the basis more modes."
                )
        return found


_WRONG = "Either x is only a local minimum (try restarts=), or the model wrong."


def _variances(laplace: Laplace) -> Array:
    """(dim,) of z."""
    variances = np.ones(len(laplace.z))
    variances[laplace.gaussian.modes] = laplace.gaussian.variances()
    return variances


def _variance(laplace: Laplace, spectrum: Spectrum) -> float:
    """That of one function in the posterior, summed over its modes."""
    return float((_variances(laplace) * laplace.forward.prior.spread**2)[spectrum.entries].sum())


def _mended(laplace: Laplace | None) -> Fit | None:
    """The fit at the minimum of the linearized model, if that is plausible."""
    if laplace is None:
        return None
    step = laplace.step()
    fit = Fit(laplace.forward.data, laplace.likelihood, laplace.z + step.move, step.residuals)
    return None if fit.is_too_poor or fit.has_pattern else fit
