"""What the drift's scouts promise, and which of their bands to open."""

import math

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.difference_steps import DifferenceSteps
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.linearization import Linearization
from torchcbo.optim.adaptive.drift.model import finite_or
from torchcbo.optim.adaptive.pairs import promised_falls
from torchcbo.optim.adaptive.scouts import Scouts

# A band is opened if each of its modes promises this many times what an active mode has left. A
# scalar model must learn a new mode's couplings, while Gauss-Newton gets them for nothing.
_SCALAR_FUSSINESS, _TERMS_FUSSINESS = 8, 0.3
# A band waits if another promises this many times more.
_OUTSHONE = 300
# With so many times more in every band than is left, rounds would be wasted on a slow growth.
_HURRY = 1e3
# A band is taken to curve at least this share of what the finest active modes do.
_FLATTEST = 1e-4
# A linear energy promises what it gains within so many of the Gibbs swarm's widths.
_FURTHEST = 1e3
# A slope must be this many deviations of the noise.
_DOUBT = 1.5
# A band moves a missed constraint if it does so by this share of what the active modes can.
_PULLS = 1e-6


def open_for_scalar(
    frame: Frame,
    scouts: Scouts,
    rises: Array,
    width: float,
    left: float,
    rounding: float,
    unit: float,
) -> tuple[Array, float]:
    """From the `rises` of the scouts and their mirror images. All energies are in `unit`s.

    An offset of `width` in the finest active modes has a curvature of 1. Returns the same for the
    modes opened, and the largest promise.
    """
    plus, minus = rises.reshape(2, -1)
    expected = (scouts.radius / width) ** 2
    bends = np.maximum(np.abs(plus + minus), _FLATTEST * expected)
    promises = promised_falls((plus - minus) / 2, bends, rounding, math.inf)
    bar = max(_SCALAR_FUSSINESS * left / frame.size, promises.max() / _OUTSHONE, rounding)
    hurry = _HURRY * left <= promises.min()
    multiples = frame.follow_scouts(
        promises * unit,
        scouts.worthy(promises, bar),
        expected / scouts.by_band(bends),
        growth=2.0 if hurry else 0.5,
        fill=not hurry,
    )
    return multiples * width, float(promises.max())


def open_for_terms(
    frame: Frame,
    scouts: Scouts,
    derivatives: Array,
    linear: Linearization,
    steps: DifferenceSteps,
    here: Array,
    left: float,
    rounding: float,
    infeasible: bool,
) -> int:
    """From the (2, count, T) first and second `derivatives` of the outputs along the scouts.

    They were measured before the last step, but are judged with the outputs `here`, after it.
    Extends `linear`, and returns the number of modes opened.
    """
    (along, bends), weights, columns = derivatives, linear.weights(here), linear.columns
    _, residuals, constraints = columns.split(along)
    slopes = along @ weights
    curvatures = np.einsum("ij,ij->i", residuals, residuals) + np.abs(bends @ weights) + 1e-300
    noise = np.maximum(steps.noise, frame.eps * np.abs(here))
    clear = np.abs(slopes) > _DOUBT * np.linalg.norm(noise * weights) / scouts.radius
    promises = promised_falls(slopes * clear, curvatures, 0, _FURTHEST * steps.width)
    bar = max(_TERMS_FUSSINESS * left, 0.0 if steps.noisy else rounding) / frame.size
    worthy = scouts.worthy(promises, bar)
    if infeasible:  # Any band that moves the missed constraints may be what they lack.
        missed = np.abs(columns.misses(columns.split(here)[2])) / linear.units
        pulls = np.abs(finite_or(constraints / linear.units, 0.0)) @ missed / missed.sum()
        worthy = scouts.worthy(pulls, _PULLS)
    if new := len(frame.follow_scouts(promises, worthy, np.ones(scouts.bands), growth=1.0)):
        linear.extend(new, float(finite_or(scouts.by_band(curvatures), 0.0)[worthy[0]]))
    return new
