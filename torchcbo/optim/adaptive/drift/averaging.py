"""Gauss-Newton steps under random noise, once no trial can judge them (Robbins and Monro, 1951).

Each takes a falling share of the model's step, on the mean of the last Jacobians. Its end is
evaluated all the same, since a step along a flat direction can do any amount of harm.
"""

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.stencil import Stencil
from torchcbo.schema import saved, stored

# So many rounds are averaged, over at most so many Jacobians, before Gibbs steps go on.
_ROUNDS, _JACOBIANS = 24, 6
# A step that does harm is cut by this factor, and given up after so many cuts.
_CUT, _MOST_CUTS = 3, 3
# It begins anew at most so often, since among many differences some are lower by chance.
_MOST_JUMPS = 3


@stored("averaging")
class Averaging:
    """
    Attributes:
        rounds: whose step promised no more than the noise.
        step: to be evaluated next, after so many `cuts`.
        jumps: how often it has begun anew at a lower point.
    """

    rounds: int = saved("rounds", default=0)
    step: Array | None = saved("step", "A", finite=True, default=None)
    cuts: int = saved("cuts", default=0)
    jumps: int = saved("jumps", default=0)

    @property
    def is_over(self) -> bool:
        return self.rounds > _ROUNDS

    @property
    def share(self) -> float:
        """Of a new Jacobian in the mean."""
        return 1 / min(1 + self.rounds, _JACOBIANS)

    @staticmethod
    def repeats(frame: Frame) -> int:
        """How often a round evaluates the centre again, to follow its outputs and their noise."""
        return max(3, frame.size // 4) if frame.accuracy.is_worth_averaging else 0

    @staticmethod
    def enter_repeats(frame: Frame, here: Array, repeats: Array) -> Array:
        """Returns the centre's mean outputs."""
        repeats = np.vstack([repeats[np.isfinite(repeats[:, 0])], here])
        frame.accuracy.enter_repeats(repeats)
        frame.here = mean = repeats.mean(axis=0)
        return mean

    def plan(self, frame: Frame, offset: Array) -> None:
        self.step, self.cuts = frame.reached(frame.lr * offset / (1 + self.rounds / 2)), 0
        self.rounds += 1

    def prefer_lower(self, stencil: Stencil, falls: Array, rounding: float) -> None:
        """If one of a round's long differences was lower than the centre, begin anew there."""
        if len(falls) and falls.max() > rounding and self.jumps < _MOST_JUMPS:
            self.step = stencil.offsets("pairs", np.array([falls.argmax()]))[0]
            self.rounds, self.jumps = 0, self.jumps + 1

    def judge(self, frame: Frame, outputs: Array, harmless: bool) -> None:
        """Move to the step's end, where the `outputs` are, or else cut it."""
        assert self.step is not None
        if harmless:
            frame.move(self.step, outputs.copy())
        self.cuts += 1
        over = harmless or self.cuts > _MOST_CUTS
        self.step = None if over else frame.reached(self.step / _CUT)
