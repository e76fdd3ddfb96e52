"""What the drift asks of a model of the objective."""

import math
from enum import Enum
from typing import ClassVar

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.objectives.accuracy import CHANCE
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.optim.merit import Merit
from torchcbo.schema import saved, stored


class Outcome(Enum):
    GOING = "going"
    SOLVED = "solved"  # nothing is left to gain, in the dormant modes either
    STUCK = "stuck"  # the model's predictions fail
    FLAGGED = "flagged"  # a constraint only says pass or fail, so the steps have ignored it
    BROKEN = "broken"  # its arithmetic has left the range of floats


@stored(None)
class Model:
    """It asks for one batch of points at a time, of any length, and moves the frame's centre.

    Rows named "scouts" and "mirrored scouts" are the frame's scouts, added to their offsets.
    If it calls the frame's `measure_noise`, that is done first, and then it is asked to `replan`.

    Attributes:
        gain: the fall in energy that it expects of its next move.
        left: what the dormant modes must rival: the fall that it thinks the active ones have left.
    """

    # Whether its outputs are all the columns of `Terms`, and not just the energy or the merit.
    reads_terms: ClassVar[bool] = False

    outcome: Outcome = saved("outcome", default=Outcome.GOING)
    gain: float = saved("gain", default=math.inf)
    left: float = saved("left", default=0.0)

    @property
    def did_little(self) -> bool:
        """Whether, having ended, it should be slower to start again."""
        raise NotImplementedError

    @property
    def outputs(self) -> int:
        """How many numbers it reads of each point."""
        return 1

    def damage_beside(self, frame: Frame) -> str | None:
        """What is wrong with a loaded model, given its frame."""
        raise NotImplementedError

    def rows(self, frame: Frame) -> Rows:
        """The present batch."""
        raise NotImplementedError

    def offsets(self, frame: Frame, name: str, which: Modes) -> Array:
        """The (n, A) offsets of some of the batch's rows called `name`."""
        raise NotImplementedError

    def learn(self, frame: Frame, here: Array, table: Array) -> None:
        """Take the outputs of the centre and the batch, +inf where one failed. Plan the next."""
        raise NotImplementedError

    def replan(self, frame: Frame) -> None:
        """The frame's accuracy has been measured. Plan a batch that suits it."""
        raise NotImplementedError

    def retries(self, frame: Frame, failed: Mask) -> Mask:
        """Which of the batch's `failed` rows are worth another step."""
        return failed

    def review(self, frame: Frame, table: Array) -> None:
        """A chance to give up on a batch that is under way, whose missing rows are NaN."""

    def answer(self, frame: Frame) -> Array:
        """The (M,) point that it would end at now."""
        return frame.centre

    def preview(self, frame: Frame, table: Array) -> Array | None:
        """An (A,) offset that the rows measured so far suggest, if they can."""
        return None

    def noise(self, frame: Frame) -> float:
        """The change of the merit at the centre that measured noise explains, or zero."""
        known = frame.here is not None and frame.accuracy.is_like_rounding(frame.here)
        return CHANCE * frame.accuracy.total if known else 0.0

    def deviations(self, frame: Frame) -> Array:
        """(A,) the deviations of a Gibbs swarm that would go on from here."""
        raise NotImplementedError

    def shape(self, frame: Frame, merit: Merit | None) -> Array | None:
        """That swarm's axes (A, A) or deviations (A,), if they are known better than the cloud's.

        Under constraints, it also hands what it knows of them to `merit`.
        """
        raise NotImplementedError


def finite_or(values: Array, fallback: Array | float) -> Array:
    return np.where(np.isfinite(values), values, fallback)
