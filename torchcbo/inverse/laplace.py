"""From the search's answer to the most probable point, and the Gaussian about it.

The search stops relative to its gain, and may never have opened modes that the data inform. Here
the gap is absolute, and is predicted from the Jacobian that the error bars need anyway.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.differences import Differences
from torchcbo.inverse.forward import Forward, Unfinished, energies
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.response import Response

# The Jacobian must be measured within this gap of the optimum: under half a deviation from it.
_GAP = 0.1
# Steps with one Jacobian end when they have less than this to gain: 0.5% of a deviation.
_SETTLED = 1e-5
# The most Jacobians, and the most steps with one of them at one stiffness.
_ROUNDS, _STEPS = 20, 6
# Levenberg and Marquardt's damping, as a multiple of the prior's pull: tried in this order.
_STIFFNESSES = 4.0 ** np.arange(12)
# The shares of a step to try, while the model fails.
_SHARES = (1.0, 0.9, 0.5)
# Noise that may move the answer by more than this squared number of deviations spoils it.
_MOST_BLUR = 0.5
# Above this, the differences are repeated, up to so many times.
_SMALL_BLUR, _MOST_REPEATS = 0.05, 16


@dataclass
class Laplace:
    """The best point so far, its residuals, and the last Gaussian measured on the way."""

    forward: Forward
    z: Array
    residuals: Array
    gaussian: Gaussian | None = None

    @property
    def energy(self) -> float:
        return float(energies(self.z, self.residuals))

    def converge(self, random: np.random.Generator) -> None:
        """Return at a minimum, with the Gaussian there, or else raise `Unfinished`."""
        response = None
        for _ in range(_ROUNDS):
            here = Differences.at(self.forward, self.z, random)
            self.residuals = here.residuals
            if response is None or not response.holds(here, random):
                response = _averaged(here, random)
            gaussian = self.gaussian = response.gaussian
            if (blur := response.blur(here)) > _MOST_BLUR:
                raise Unfinished(
                    f"The model is too noisy or rough for error bars: near x its predictions "
                    f"scatter by {here.noise / math.sqrt(len(here.residuals)):.2g} times error. "
                    "Tighten its tolerances, use float64, or add that scatter to error."
                )
            gap = gaussian.gain_of(gaussian.step(self.z, self.residuals))
            if gap <= _GAP + 2 * blur:
                self._polish(gaussian, here.noise)
                return
            if not any(self._descend(gaussian, k, here.noise) for k in _STIFFNESSES):
                break
        raise Unfinished(
            f"Not converged: the slope at x promises a gain of {gap:.2g}, which steps don't reach. "
            "The model may have a kink there, or fail just beyond it."
        )

    def _polish(self, gaussian: Gaussian, noise: float) -> None:
        try:
            self._descend(gaussian, 1.0, noise)
        except Unfinished:  # out of budget, but already close enough
            return

    def _descend(self, gaussian: Gaussian, stiffness: float, noise: float) -> bool:
        """Gauss-Newton steps with a fixed Jacobian. Returns whether they found a lower point.

        A first step that leaves a curved valley is not given up: the next ones lead back into it.
        """
        anchor = self.z * (1 - 1 / stiffness)
        z, residuals, before, last = self.z, self.residuals, self.energy, math.inf
        for count in range(_STEPS):
            step = gaussian.step(z - anchor, residuals, stiffness)
            gain = gaussian.gain_of(step)
            if not _SETTLED + count * noise**2 < gain < last:
                break
            z, residuals = self._reached(z, step)
            last = gain if count else math.inf
            # Where noise hides the gain, the step is a better guide than the two energies.
            if energies(z, residuals) < self.energy + 3 * noise:
                self.z, self.residuals = z, residuals
        return self.energy < before

    def _reached(self, z: Array, step: Array) -> tuple[Array, Array]:
        """The end of a step and its residuals; a little short of it, if the model fails there."""
        for share in _SHARES:
            residuals = self.forward((z + share * step)[None])[0]
            if not np.isnan(residuals[0]):
                break
        return z + share * step, residuals


def _averaged(here: Differences, random: np.random.Generator) -> Response:
    """The response; measured again with repeats, if it is noisy and they can help."""
    response = Response.measure(here, random)
    blur = response.blur(here)
    if not _SMALL_BLUR < blur < _MOST_BLUR * _MOST_REPEATS:
        return response
    repeats = min(math.ceil(blur / _SMALL_BLUR), _MOST_REPEATS)
    return Response.measure(replace(here, repeats=repeats), random)
