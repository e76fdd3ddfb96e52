"""Which dormant modes the drift opens, from what its scouts promise in each band of them."""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.difference_steps import DifferenceSteps
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.linearization import Linearization
from torchcbo.optim.adaptive.drift.model import finite_or
from torchcbo.optim.adaptive.drift.quadratic import Quadratic
from torchcbo.optim.adaptive.pairs import promised_falls

# A scalar model opens a band if each of its modes promises this many times what an active mode has
# left. That is much, because it must then learn how the new modes are coupled to the others.
_SCALAR_OPENING_THRESHOLD = 8
# The opening threshold for `Terms` is low, because a Jacobian gives the couplings for nothing.
_TERMS_OPENING_THRESHOLD = 0.3
# A band waits if another promises this many times more.
_OUTSHONE = 300
# If every band promises this many times what is left, rounds would be wasted on a slow growth.
_HURRY = 1e3
# A band is taken to curve at least this share of what the finest active modes do.
_FLATTEST = 1e-4
# A linear energy promises what it gains within so many of the Gibbs swarm's widths.
_FURTHEST = 1e3
# A scout's slope counts if it is this many deviations of the noise.
_SIGNIFICANT = 1.5
# A band moves a missed constraint if it does so by this share of what the active modes can.
_PULLS = 1e-6


def open_for_scalar(frame: Frame, model: Quadratic, rises: Array, left: float) -> float:
    """From the `rises` of the scouts and their mirror images, and the fall `left` without them.

    Extends `model`, and returns the length of step that the new modes promise; 0 if there are none.
    """
    scouts, width = frame.scouts, model.finest_width()
    assert scouts is not None
    plus, minus = rises.reshape(2, -1)
    expected = (scouts.radius / width) ** 2
    curvatures = np.maximum(np.abs(plus + minus), _FLATTEST * expected)
    rounding = frame.accuracy.rounding(model.energy) / model.unit
    promises = promised_falls((plus - minus) / 2, curvatures, rounding, math.inf)
    # Gains that noise hides one by one may add up to one that it does not.
    least = rounding if frame.accuracy.exact else rounding / frame.size
    bar = max(_SCALAR_OPENING_THRESHOLD * left / frame.size, promises.max() / _OUTSHONE, least)
    hurry = _HURRY * left <= promises.min()
    multiples = frame.follow_scouts(
        promises * model.unit,
        scouts.worthy(promises, bar),
        expected / scouts.by_band(curvatures),
        growth=2.0 if hurry else 0.5,
    )
    if not len(multiples):
        return 0.0
    model.extend(multiples * width)
    return math.sqrt(2 * float(promises.max()) * len(multiples))


@dataclass(frozen=True)
class ScoutedTerms:
    """The (count, T) first and second derivatives of the outputs along the frame's scouts.

    They were measured before the last step, but are judged with the outputs `here`, after it.
    """

    slopes: Array
    curvatures: Array
    here: Array
    linear: Linearization
    steps: DifferenceSteps

    def open(self, frame: Frame, left: float, rounding: float, infeasible: bool) -> int:
        """Open the bands that rival the fall `left` without them. Returns how many modes."""
        scouts, linear, steps = frame.scouts, self.linear, self.steps
        assert scouts is not None
        weights = linear.weights(self.here)
        slopes, curvatures = self.slopes @ weights, linear.columns.curving(self.here, self.slopes)
        curvatures = curvatures + np.abs(self.curvatures @ weights) + 1e-300
        noise = frame.accuracy.deviations(np.abs(self.here))
        clear = np.abs(slopes) > _SIGNIFICANT * np.linalg.norm(noise * weights) / scouts.radius
        promises = promised_falls(slopes * clear, curvatures, 0, _FURTHEST * steps.width)
        least = 0.0 if frame.accuracy.is_worth_averaging else rounding
        bar = max(_TERMS_OPENING_THRESHOLD * left, least) / frame.size
        if infeasible:  # any band that moves the missed constraints may be what they lack
            worthy = scouts.worthy(self._pulls(), _PULLS)
        else:
            worthy = scouts.worthy(promises, bar)
        if new := len(frame.follow_scouts(promises, worthy, np.ones(scouts.bands), growth=1.0)):
            linear.extend(new, float(finite_or(scouts.by_band(curvatures), 0.0)[worthy[0]]))
        return new

    def _pulls(self) -> Array:
        """How much each scout moves the missed constraints, beside what the active modes can."""
        columns, units = self.linear.columns, self.linear.units
        missed = np.abs(columns.misses(columns.split(self.here)[2])) / units
        moves = np.abs(finite_or(columns.split(self.slopes)[2] / units, 0.0))
        return moves @ missed / missed.sum()
