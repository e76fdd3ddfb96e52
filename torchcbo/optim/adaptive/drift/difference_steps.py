"""How noisy the outputs of `Terms` are, and so how long a difference must be."""

import numpy as np

from torchcbo.host import Array
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.model import finite_or
from torchcbo.schema import saved, stored

# The power of the precision that a difference is long, beside the size of its mode: for slopes
# alone, and where curvatures are measured too.
_SLOPE_DIGITS, _CURVATURE_DIGITS = 0.45, 0.27
# Differences are good enough if noise is this share of them, and are widened to a third of it.
_CLEAN = 3e-3
# Above this share they are all noise, which tells nothing of how much wider they must be.
_DROWNED, _BLIND_WIDENING = 0.3, 1e3
# Beyond this share of the swarm's width, or this much randomness, no short difference will do.
_LONGEST, _RANDOM = 0.03, 1e-4


@stored("difference steps")
class DifferenceSteps:
    """
    Attributes:
        width: of the Gibbs swarm before the drift, in units of the prior.
        noise: of each output, as far as it was measured.
        widening: a factor on the differences.
        settled: whether they have been tested.
        noisy: whether they must span as much as a step does, and be averaged.
    """

    width: float = saved("width", finite=True)
    noise: Array = saved("noise", "T")
    widening: float = saved("widening", default=1.0)
    settled: bool = saved("settled", default=False)
    noisy: bool = saved("noisy", default=False)

    def lengths(self, frame: Frame, curved: bool) -> Array:
        """(A,) of short differences."""
        eps = max(frame.eps, frame.point_eps)
        digits = _CURVATURE_DIGITS if curved else _SLOPE_DIGITS
        return eps**digits * self.widening * np.maximum(frame.sizes(), self.width)

    def accepts(
        self, frame: Frame, here: Array, miss: Array, signal: Array, columns: Columns, curved: bool
    ) -> bool:
        """Test a round by a probe's (T,) `miss` of its parabola, beside the differences' `signal`.

        If that fails, the next round is wider.
        """
        wobble = np.zeros(len(here)) if frame.wobble is None else frame.wobble
        self.noise = np.maximum(finite_or(miss, 0.0), wobble)
        share = np.fmax.reduce(self.shares(signal, columns))
        if share < _CLEAN:
            self.settled = True
            self.noise *= self.widening > 1  # else it may be a third derivative, and only here
            return True
        # Outputs that didn't change at all may have been rounded.
        self.widening *= 3 * share / _CLEAN if share < _DROWNED else _BLIND_WIDENING
        random = np.linalg.norm(wobble) > _RANDOM * np.linalg.norm(here)
        if random or self.lengths(frame, curved).min() > _LONGEST * self.width:
            self.settled = self.noisy = True
        return False

    def shares(self, signal: Array, columns: Columns) -> Array:
        """The noise's share of `signal` in the energy, the misfits and the constraints."""
        noise, signal = (
            np.array([np.linalg.norm(part) for part in (*columns.split(x), columns.absolutes(x))])
            for x in (self.noise, finite_or(signal, 0.0))
        )
        energy, residuals, constraints, absolutes = noise / signal
        return np.array([energy, np.fmax(residuals, absolutes), constraints])
