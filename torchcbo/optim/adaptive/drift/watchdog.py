"""The watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982), for inexact outputs.

In a curved valley a long step climbs the side, and the gain of a short one is lost in the noise.
So the long step is taken all the same, and taken back if the rounds after it don't make up for it.
"""

from dataclasses import replace

from torchcbo.host import Array
from torchcbo.objectives.accuracy import EXPLAINED
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.difference_steps import DifferenceSteps, has_conjugate_axes
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.linearization import Linearization
from torchcbo.schema import saved, stored

# It gives up after so many steps that gained nothing, each this many times shorter than the last.
_TRIES, _SHORTER = 2, 4


@stored("watchdog")
class Watchdog:
    """
    Attributes:
        centre, outputs: of the point that a step under watch has left.
        misses: steps that gained nothing.
    """

    centre: Array | None = saved("centre", "M", finite=True, default=None)
    outputs: Array | None = saved("outputs", "T", default=None)
    misses: int = saved("misses", default=0)

    def moves(
        self, frame: Frame, linear: Linearization, steps: DifferenceSteps, rounding: float
    ) -> bool:
        """No trial can show a gain. Returns whether the centre moved all the same, back or on."""
        if frame.here is None or not (has_conjugate_axes(frame, linear) and steps.believed):
            return False
        if self.centre is not None and self.outputs is not None:
            left, fall = (self.centre, self.outputs), linear.columns.fall(self.outputs, frame.here)
            self.centre = self.outputs = None
            if fall < rounding:
                self.misses += 1
            if fall < -rounding:
                frame.centre, frame.here = left
                return True
        if self.misses >= _TRIES:
            return False
        # Without the residuals' own curvature, whose errors can make a valley look closed.
        here, plain = frame.here, linear.columns.gauss_newton(linear.jacobian)
        problem = replace(linear.subproblem(frame), curvature=None, hessian=plain)
        offset = problem.solve(here, steps.width / _SHORTER**self.misses).offset
        if not problem.fall(here, here, offset, 0.0) > rounding + EXPLAINED * steps.error:
            return False
        self.centre, self.outputs = frame.centre.copy(), here
        frame.move(frame.lr * offset, None)
        return True

    def lowest(self, frame: Frame, columns: Columns) -> Array:
        """The (M,) centre, or the point that it has left, if that is lower."""
        if self.centre is None or self.outputs is None:
            return frame.centre
        gained = frame.here is not None and columns.fall(self.outputs, frame.here) > 0
        return frame.centre if gained else self.centre

    def damage(self) -> str | None:
        whole = (self.centre is None) == (self.outputs is None)
        return None if whole else "only one of the centre and its outputs is there"
