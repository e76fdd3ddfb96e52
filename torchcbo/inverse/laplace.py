"""From the search's answer to the most probable point, and the Gaussian about it.

The search stops relative to its gain, and may never have opened modes that the data inform. Here
the gap is absolute, and is predicted from the Jacobian that the error bars need anyway.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.differences import Differences
from torchcbo.inverse.edges import Edges
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.response import Response
from torchcbo.inverse.tangent import SETTLED, FittedError, Tangent, typical_size

# The Jacobian must be measured within this gap of the optimum: under half a deviation from it.
_GAP = 0.1
# If the fitted error changes by more than this factor, other modes may matter than were measured.
_RESCALED = 1.5
# A fitted error below so many times the model's own noise is that noise, and not the data's.
_ABOVE_NOISE = 10.0
# The most Jacobians, and the most steps with one of them at one stiffness.
_ROUNDS, _STEPS = 20, 6
# Levenberg and Marquardt's damping, as a multiple of the prior's pull: tried in this order.
_STIFFNESSES = 4.0 ** np.arange(12)
# The shares of a step to try, while the model fails.
_SHARES = (1.0, 0.9, 0.5)
# Noise that may move the answer by more than this squared number of deviations spoils it.
_MOST_BLUR = 0.5


@dataclass(eq=False)
class Laplace:
    """The best point so far, its residuals, and the last Jacobian measured on the way.

    The residuals are in units of the given error. With `fit_error`, the likelihood's factor is
    fitted along the way; `fitted` stays None if the data can't tell it. `response` is what
    `tangent` was made from, and `helper` a cheaper model whose residuals change much like these.
    """

    forward: Forward
    likelihood: Likelihood
    z: Array
    fit_error: bool = False
    residuals: Array = field(init=False)
    converged: bool = False
    fitted: FittedError | None = None
    tangent: Tangent | None = None
    response: Response | None = None
    helper: Forward | None = None
    measured_at: Array | None = None  # the z of the Jacobian, if it is not this one

    def __post_init__(self) -> None:
        self.residuals = np.full(self.forward.data.count, math.nan)

    @property
    def energy(self) -> float:
        return float(self.likelihood.energies(self.z, self.residuals))

    @property
    def weights(self) -> Array:
        """(D,) those of the residuals in `gaussian`."""
        return self.likelihood.curvature_weights(self.residuals)

    @cached_property
    def gaussian(self) -> Gaussian:
        """The Gaussian approximation about z. Read it only once `converge` is over."""
        assert self.tangent is not None
        return self.tangent.gaussian(self.weights)

    @cached_property
    def edges(self) -> Edges:
        """What keeps the distributions of numbers exact in the draws. Read it as `gaussian`."""
        measured = self.z if self.measured_at is None else self.measured_at
        step = self._step(self.z, self.residuals)[0]
        return Edges(self.forward.prior, self.z, self.gaussian, measured, step)

    def choose_logarithms(self) -> None:
        """Spend an evaluation on each skewed distribution, if the budget allows."""
        with suppress(Unfinished):
            self.edges.choose_logarithms(
                lambda z: (self.forward(z) - self.residuals) * self.weights
            )

    def converge(self, random: np.random.Generator) -> None:
        """Return at a minimum, with the Jacobian there, or else raise `Unfinished`."""
        self.residuals = self.forward(self.z[None])[0]
        if self.fit_error:  # too small an error would call for every mode, and drown in rounding
            guess = np.fmax(typical_size(self.residuals), 1.0)
            self.likelihood = replace(self.likelihood, factor=float(guess))
        for _ in range(_ROUNDS):
            here, response = self._linearize(random)
            if (blur := response.blur(here)) > _MOST_BLUR:
                raise Unfinished(
                    f"The model is too noisy or rough for error bars: near x its predictions "
                    f"scatter by {here.noise / math.sqrt(len(here.residuals)):.2g} times error. "
                    "Tighten its tolerances, use float64, or add that scatter to error."
                )
            change = self._refit_error(here.noise) if self.fit_error else 1.0
            noise, steady = here.noise / change, 1 / _RESCALED < change < _RESCALED
            gap = self._step(self.z, self.residuals)[1]
            if steady and gap <= _GAP + 2 * blur:
                self._polish(noise)
                self.converged = True
                return
            if gap > _GAP and not any(self._descend(k, noise) for k in _STIFFNESSES) and steady:
                break
        raise Unfinished(
            f"Not converged: the slope at x promises a gain of {gap:.2g}, which steps don't reach. "
            "The model may have a kink there, or fail just beyond it."
        )

    def _linearize(self, random: np.random.Generator) -> tuple[Differences, Response]:
        """Measure the Jacobian at z, unless the last `response` still holds there."""
        weights, response = self.likelihood.weights(self.residuals), self.response
        here = Differences.at(self.forward.weighted(weights), self.z, random)
        self.residuals = here.residuals / weights
        if response is not None and self.tangent is not None:
            response = response.reweighted(weights / self.tangent.weights)
        if response is None or not response.holds(here, random):
            response, self.measured_at = Response.measure(here, random), self.z
        self.tangent, self.response = Tangent(response.gaussian, weights), response
        return here, response

    def _refit_error(self, noise: float) -> float:
        """Fit the factor, or go back to the given error for good. Returns its new over its old."""
        assert self.tangent is not None
        before = self.likelihood.factor
        least = _ABOVE_NOISE * noise * before / math.sqrt(len(self.residuals))
        self.fitted = self.tangent.fit_error(self.z, self.residuals, self.likelihood, least)
        if self.fitted is None:
            self.fit_error, self.likelihood = False, replace(self.likelihood, factor=1.0)
        else:
            self.likelihood = self.fitted.likelihood
        return self.likelihood.factor / before

    def _step(self, z: Array, residuals: Array, stiffness: float = 1.0) -> tuple[Array, float]:
        assert self.tangent is not None
        return self.tangent.step(z, residuals, self.likelihood, stiffness)

    def _polish(self, noise: float) -> None:
        try:
            self._descend(1.0, noise)
        except Unfinished:  # out of budget, but already close enough
            return

    def _descend(self, stiffness: float, noise: float) -> bool:
        """Gauss-Newton steps with a fixed Jacobian. Returns whether they found a lower point.

        A first step that leaves a curved valley is not given up: the next ones lead back into it.
        """
        anchor = self.z * (1 - 1 / stiffness)
        z, residuals, before, last = self.z, self.residuals, self.energy, math.inf
        for count in range(_STEPS):
            step, gain = self._step(z - anchor, residuals, stiffness)
            if not SETTLED + count * noise**2 < gain < last:
                break
            z, residuals = self._reached(z, step)
            last = gain if count else math.inf
            # Where noise hides the gain, the step is a better guide than the two energies.
            if self.likelihood.energies(z, residuals) < self.energy + 3 * noise:
                self.z, self.residuals = z, residuals
        return self.energy < before

    def _reached(self, z: Array, step: Array) -> tuple[Array, Array]:
        """The end of a step and its residuals; a little short of it, if the model fails there."""
        for share in _SHARES:
            residuals = self.forward((z + share * step)[None])[0]
            if not np.isnan(residuals[0]):
                break
        return z + share * step, residuals
