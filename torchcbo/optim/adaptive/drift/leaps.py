"""Leaps along a narrow, curved valley, where Newton steps only crawl.

A leap continues the last few moves as a parabola. It lands on the valley's side, well above where
it began, so it is judged only after some more steps, and taken back if those don't get lower.
"""

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.curvature import Curvature
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.schema import saved, stored

# A leap continues this many moves.
_PATH = 10
# The first leap waits for this many moves, within which most objectives are solved.
_FIRST_WAIT = 30
# The moves crawl if the later half of them gained at least this share of the earlier half.
_CRAWLING = 0.3
# A path can be continued only if the cosine between its two halves is at least this.
_STRAIGHT = 0.995
# A leap is taken back if so many rounds after it have not got below its start.
_ROUNDS = 12
# After a leap that needed half its rounds, the next is this much longer, up to so many paths.
_LONGER, _LONGEST = 1.5, 10.0
# A leap pays if it got this many times as far as crawling would have.
_PAYS = 1.5
# The pause between leaps grows by these factors: after one that didn't pay, and one taken back.
_AFTER_IDLE, _AFTER_FAILED = 4, 2


@stored("foothold")
class Foothold:
    """Where a leap began, and what the model knew there."""

    centre: Array = saved("centre", "M", finite=True)
    energy: float = saved("energy")
    curvature: Curvature = saved("curvature")
    pace: float = saved("pace")
    rounds: int = saved("rounds", default=0)


@stored("leaps")
class Leaps:
    """
    Attributes:
        path, energies: the last centres, in the active modes and in units of the prior.
        wait: moves until the next leap, counted down from `pause`.
        length: of a leap, beside the path; `speed` is that of a crawling move.
    """

    path: Array = saved("path", "p _", default_factory=lambda: np.empty((0, 0)))
    energies: list[float] = saved("energies", "p", default_factory=list)
    wait: int = saved("wait", default=_FIRST_WAIT)
    pause: int = saved("pause", default=_PATH)
    length: float = saved("length", default=1.0)
    speed: float = saved("speed", default=0.0)
    foothold: Foothold | None = saved("foothold", default=None)

    def offset(self, frame: Frame, energy: float) -> Array | None:
        """Note the centre. Returns the (A,) offset of a leap, if one is due."""
        point = (frame.centre / np.where(frame.prior > 0, frame.prior, 1))[frame.active]
        if self.path.shape[1] != frame.size:
            self.path, self.energies = np.empty((0, frame.size)), []
        if self.energies and not energy < self.energies[-1]:
            return None
        self.path = np.vstack([self.path[-_PATH:], point])
        self.energies, self.wait = [*self.energies[-_PATH:], energy], max(self.wait - 1, 0)
        if self.wait or len(self.path) <= _PATH:
            return None
        early, late = np.diff(self.energies[:: _PATH // 2])
        if not late < _CRAWLING * early:
            return None
        moves = np.diff(self.path[:: _PATH // 2], axis=0)
        lengths = np.linalg.norm(moves, axis=1)
        (before, now), total = moves / lengths[:, None], float(lengths.sum())
        if before @ now < _STRAIGHT:
            return None
        self.speed, reach = self.speed or total / _PATH, self.length * total
        self.path, self.energies = self.path[:0], []
        # The parabola that turns from the first half's direction to the second's.
        return reach * now + reach * (reach + lengths[1]) * (now - before) / total

    def judge(self, frame: Frame, energy: float, failing: bool) -> Foothold | None:
        """Count a round since the leap. Returns the foothold, if the leap is to be taken back."""
        foothold = self.foothold
        assert foothold is not None
        foothold.rounds += 1
        if energy < foothold.energy:
            moved = (frame.centre - foothold.centre)[frame.active] / frame.prior[frame.active]
            pays = np.linalg.norm(moved) > _PAYS * (foothold.rounds + 1) * self.speed
            self.wait = self.pause = _PATH if pays else _AFTER_IDLE * self.pause
            if 2 * foothold.rounds <= _ROUNDS:
                self.length = min(_LONGER * self.length, _LONGEST)
            self.foothold = None
        elif failing or foothold.rounds >= _ROUNDS:
            self.wait = self.pause = _AFTER_FAILED * self.pause
            self.length, self.foothold = self.length / 2, None
            return foothold
        return None
