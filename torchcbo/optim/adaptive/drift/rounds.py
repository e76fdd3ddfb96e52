"""A scalar model's rounds of finite differences: how they are laid out, and which to believe.

The differences are taken along axes that are conjugate for the model's Hessian, so that all of
them change the energy alike. They are central until an axis's curvature is known, and then forward.
"""

import math

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.gate import Gate
from torchcbo.optim.adaptive.drift.hessian_policy import HessianPolicy
from torchcbo.optim.adaptive.drift.quadratic import Quadratic
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.drift.step_history import StepHistory
from torchcbo.schema import saved, stored

# After a miss an axis is this share of a step long, so that it sees what the step will meet.
_WIDE = 0.2
# An axis's usual share of a step's part in one mode: on a parabola, and with third derivatives.
_FINE, _FINEST = 0.03, 0.007
# An axis must curve the energy by this many roundings, and be this many grains of the swarm long.
_ROUNDINGS, _GRAINS = 1e3, 100
# Noise that was measured needs less margin: an axis must curve by this many deviations of it.
_NOISES = 100
# An axis may always move a coefficient by this share of itself.
_NEARBY = 1e-3
# An axis that changes the energy by less than this share of what was expected has measured nothing.
_SILENT = 1e-5
# Curvatures that change by this factor between rounds were measured too finely.
_IMPLAUSIBLE = 8
# A centre whose energy changes by this share of the differences, when repeated, makes them useless.
_NOISY = 0.3
# The scouts that ride in a round's spare rows, each with its mirror image.
SCOUTS = 3


@stored("rounds")
class Rounds:
    """
    Attributes:
        gate: the test that the first round must pass; None once it has.
        span: the length of the last round's axes.
        turn: the next axis to have its curvature measured by a spare row.
    """

    gate: Gate | None = saved("gate")
    policy: HessianPolicy = saved("policy", default_factory=HessianPolicy)
    span: float = saved("span", default=0.0)
    turn: int = saved("turn", default=0)

    def plan(
        self, frame: Frame, model: Quadratic, history: StepHistory, step: Array | None, left: float
    ) -> Stencil:
        """A round at the end of `step`, or else at the centre, with its scouts sent out.

        `left` is the fall that is still expected.
        """
        modes, ahead, (matrix, rest) = frame.size, step is not None, model.curvature.parts()
        shortest = shortest_axis(frame, model)
        self.span = max(self._share_of_step(modes, history) * model.pace, shortest)
        base = np.zeros(modes) if step is None else frame.reached(step)
        # Where the model is nearly flat, an axis must not leave the region seen so far.
        longest = np.maximum(model.reach, _WIDE * model.unmeasured)
        longest = np.maximum(longest, _NEARBY * frame.sizes())
        stencil = Stencil.fitted(frame, base, matrix, rest, self.span, longest)
        stencil.probes = Gate.probes(frame) if self.gate else 0

        # One side will do where the curvature is known, and the axis short beside the step.
        central = model.unmeasured.copy()
        if history.misses or shortest > _WIDE * model.pace / math.sqrt(modes):
            central[:] = True
        rows = ahead + stencil.probes + modes + int(central.sum())
        line_search = 0 if ahead else frame.room
        if not len(rest) and self.policy.should_measure(frame, history, left, rows + line_search):
            rows += int((~central).sum()) + modes * (modes - 1) // 2
            central[:], stencil.block = True, modes

        # The last swarm's spare rows go to scouts, and then to the axes' second sides in turn.
        spare = -rows % frame.room
        spare -= 2 * send_scouts(frame, model, SCOUTS if ahead and spare >= 2 * SCOUTS else 0)
        turns = (np.arange(modes) + self.turn) % modes
        count = int((~central[turns]).cumsum().searchsorted(spare, "right"))
        central[turns[:count]], self.turn = True, (self.turn + count) % modes
        stencil.measure_twice(central)
        return stencil

    def _share_of_step(self, modes: int, history: StepHistory) -> float:
        if self.gate:
            return self.gate.span
        if history.misses:
            return _WIDE
        share = _FINE if history.is_quadratic else _FINEST
        return share / math.sqrt(modes)

    def is_implausible(
        self, model: Quadratic, history: StepHistory, stencil: Stencil, found: Derivatives
    ) -> bool:
        """Whether short axes, away from the bounds, found most known curvatures quite different."""
        compared = ~model.unmeasured & (stencil.again < 0) & ~np.isnan(found.curvatures[:, 0])
        ratios = (np.abs(found.curvatures[:, 0]) / stencil.curvatures)[compared]
        odd = ratios > _IMPLAUSIBLE
        if history.reliable:  # until then, a first guess may have been too high by any factor
            odd |= ratios < 1 / _IMPLAUSIBLE
        return (
            len(ratios) > 1 and 2 * odd.sum() > len(ratios) and self.span < _WIDE * model.pace / 2
        )

    def too_short(self, stencil: Stencil, found: Derivatives, rounding: float) -> Mask:
        """The axes that failed, or that changed nothing although they could have been longer."""
        response = np.abs(found.slopes[:, 0]) + np.abs(found.curvatures[:, 0])
        silent = response <= max(rounding, _SILENT * self.span**2)
        return np.isnan(response) | (silent & (stencil.curvatures > self.span**2 / 2))


def is_drowned(frame: Frame, model: Quadratic, rises: Array, at_base: float) -> bool:
    """Whether a round's `rises` all failed, or are hardly larger than the centre's own noise."""
    sizes = np.abs(rises[np.isfinite(rises)])
    noise = frame.accuracy.unsteadiness - frame.accuracy.rounding(at_base)
    return not len(sizes) or bool(noise > _NOISY * model.unit * sizes.mean())


def shortest_axis(frame: Frame, model: Quadratic) -> float:
    """The least length that the rounding of the energy, and of the points, leaves usable."""
    grains = _GRAINS**2 * float(model.curvature.diagonal() @ frame.grain() ** 2)
    curve = max(_ROUNDINGS * frame.accuracy.eps * abs(model.energy), _NOISES * frame.accuracy.total)
    return math.sqrt(max(curve / model.unit, grains))


def send_scouts(frame: Frame, model: Quadratic, most: int) -> int:
    """Send at most so many, a step's length out. Returns how many went."""
    if not most or not len(frame.dormant):
        return frame.send_scouts(0, 0.0)
    length = max(model.pace, shortest_axis(frame, model))
    return frame.send_scouts(most, length * model.finest_width())
