"""How `invert` works on a corrected model: by `Laplace`, whose Jacobian the fine minimum takes."""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchcbo.host import Array, Modes
from torchcbo.inverse.fit import Fit
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.tangent import Step
from torchcbo.levels.correction import PROBES, Corrected, correct, distortion, signs

# Steps end once they promise this gain, a fifth of a deviation. Probes may find the second.
_PROMISED, _HIDDEN = 0.02, 0.12
# A probe's length, as a share of a draw: long beside a solver's rounding, short for curvature.
_LENGTH = 0.1
# The share of a prediction's variance by which the two models may differ over a draw.
_FALSE = 0.3
# The deviation of a coefficient, and that of a typical informed direction, may be this far off.
_DEVIATION = 0.08
# At most so many coefficients have their deviations checked by a probe of their own.
_SUSPECTS = 2
# A prediction's variance counts as at least this share of the mean over all the data.
_LEAST_VARIANCE = 0.1
# No one direction of a deviation's length may move the two models' residuals this far apart.
_DISTORTION = 0.7
# If less than this is left to gain, going on costs less than a search with the fine model.
NEAR = 25.0


@dataclass
class Helped:
    """
    Attributes:
        laplace: the best point so far on the fine model, with the corrected one's Jacobian.
        promise, hidden: what the last step and the last probes have left to gain.
        known: how much of the correction that Jacobian has.
    """

    laplace: Laplace
    helper: Forward
    random: np.random.Generator
    promise: float = math.inf
    hidden: float = math.inf
    known: int = 0
    _has_bought: bool = False
    _step: Step = field(init=False)
    _draws: Array = field(init=False)
    _errors: Array = field(init=False)

    @staticmethod
    def of(
        coarse: Laplace,
        helper: Forward,
        fine: Forward,
        random: np.random.Generator,
        fit_error: bool,
    ) -> "Helped":
        """Before any evaluation. `helper` is the model of the `coarse` minimum."""
        laplace = Laplace(fine, coarse.likelihood, coarse.z, fit_error, helper=helper)
        laplace.tangent = coarse.tangent
        return Helped(laplace, helper, random)

    def run(self) -> bool:
        """Returns whether the point and its error bars are confirmed.

        Raises `Unfinished` at a limit of the fine model. Any trouble with the helper just ends it.
        """
        laplace = self.laplace
        laplace.residuals = laplace.forward(laplace.z[None])[0]
        if laplace.tangent is None or np.isnan(laplace.residuals[0]):
            return False
        units = np.ones_like(laplace.z)
        model = Corrected(self._coarse, laplace.forward, laplace.z, laplace.residuals, units)
        laplace.converged = correct(model, self) and self._bars_hold(model)
        return laplace.converged

    def next_point(self, model: Corrected) -> Array | None:
        laplace, old = self.laplace, self.laplace.linear
        learned = model.duals[self.known :, old.modes].T @ model.rises[self.known :]
        laplace.tangent, self.known = replace(old, columns=old.columns + learned), len(model.duals)
        corrected, self.promise = copy.copy(laplace), math.inf
        corrected.forward, corrected.path = self.helper.corrected(model.offsets), []
        try:
            corrected.converge(self.random)
        except Unfinished:
            return None
        laplace.likelihood, laplace.fitted = corrected.likelihood, corrected.fitted
        laplace.tangent, self.promise = corrected.tangent, laplace.energy - corrected.energy
        return corrected.z if self.promise > _PROMISED else None

    def accepts(self, model: Corrected, x: Array, y: Array) -> bool:
        if is_lower := bool(self.laplace.likelihood.energies(x, y) < self.laplace.energy):
            self.laplace.z, self.laplace.residuals = x, y
        return is_lower

    def probes(self, model: Corrected) -> Array | None:
        if self.promise == math.inf:
            return None
        self._step = self.laplace.step()
        self._draws = self._step.gaussian.shrunk(signs(self.random, PROBES, len(model.x)))
        return _LENGTH * self._draws

    def doubt(self, errors: Array) -> float:
        step = self._step
        errors = self._errors = errors * step.weights / _LENGTH
        self.hidden = float(np.nanmean(np.square(errors @ (step.weights * step.residuals)))) / 2
        variances = step.gaussian.leverages()
        variances = np.maximum(variances, _LEAST_VARIANCE * variances.mean() + 1e-12)
        false = float((np.nanmean(np.square(errors), axis=0) / variances).max())
        return max(self.hidden / _HIDDEN, false / _FALSE, (distortion(errors) / _DISTORTION) ** 2)

    def columns(self, model: Corrected) -> tuple[Modes, Array]:
        tangent = self.laplace.linear
        sizes = np.linalg.norm(tangent.columns * self.laplace.weights, axis=1)
        is_near = self.hidden < NEAR and not Fit.of(self.laplace).is_too_poor
        may_buy, self._has_bought = is_near and not self._has_bought, True
        return tangent.modes[: None if may_buy else 0], _LENGTH / np.hypot(1, sizes)

    def _bars_hold(self, model: Corrected) -> bool:
        """An error in line with the responses changes deviations even if it is small.

        The last probes bound that for each coefficient, and the most suspect ones are measured.
        """
        gaussian, errors = self._step.gaussian, np.nan_to_num(self._errors)
        informed = max(float(gaussian.leverages().sum()), 1.0)
        if abs(_narrowing(gaussian, self._draws, errors).mean()) > _DEVIATION * informed:
            return False
        plain, deviations = gaussian.unstretched, np.sqrt(gaussian.unstretched.variances() + 1e-16)
        pulls = errors @ plain.left * plain.gains * plain.widths**2 @ plain.right
        bounds = np.sqrt(np.square(pulls).mean(axis=0)) / deviations
        suspects = np.argsort(-bounds)[: min(_SUSPECTS, int((bounds > _DEVIATION).sum()))]
        # The way that the posterior's mean moves, if a coefficient is a deviation off.
        units = np.equal.outer(plain.modes[suspects], np.arange(len(model.x))) * 1.0
        moves = gaussian.shrunk(plain.shrunk(units)) / deviations[suspects, None]
        errors = model.errors(_LENGTH * moves) * self._step.weights / _LENGTH
        return bool((np.abs(_narrowing(gaussian, moves, errors)) <= _DEVIATION).all())

    def _coarse(self, z: Array) -> Array:
        try:
            return self.helper(z)
        except Unfinished:
            return np.full((len(z), len(self.laplace.residuals)), math.nan)


def _narrowing(gaussian: Gaussian, moves: Array, errors: Array) -> Array:
    """(N,) half the precision that these (N, D) `errors` add along (N, dim) `moves`."""
    return (errors * (gaussian.response(moves) + errors / 2)).sum(axis=1)
