"""The rule of `strategy.py`: from a swarm's energies to a move and a width. It sees no weight.

A scout takes noisy steps, and races its own running average on the same minibatch. A scout that
wins is still travelling, so the swarm widens; one that loses only wanders, so it narrows. Both
points have been fitted, so rounded weights favour neither, as they favour a centre over its draws.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.pairs import shared_ranks
from torchcbo.schema import saved, stored

# The scout's move, in the lengths of a draw's offset. A longer one overshoots the stiff directions.
_STRIDE = 0.32
# The average weights step t by about t to this power, and so forgets the start.
_RECENCY = 9
# The mean result of the race, from -1 to 1, that keeps the width: two wins in three.
_LEAD = 0.3
# The draws' mean rise above the scout, in their deviations: below the first they show only noise,
# and above the second only curvature.
_RISES = 0.35, 2.2
# If more than this share of the draws beat the scout, the signal is weak and the race a toss-up.
_SUCCESS = 0.11
# Between these skews of the gains, the move turns from all draws to the few that are far ahead.
_SKEWS = 0.2, 0.6
# A draw is far ahead of the others, and of the scout, by so many deviations.
_AHEAD = 1.4, 1.8
# So many wins in a row are no chance, and show a slope.
_STREAK = 5
# The weight of the newest swarm in a running mean, since one minibatch says little.
_MEMORY = 0.045
# The first rate of the width's logarithm, and the steps after which it begins to slow.
_RATE, _SLOWING = 0.15, 15


@dataclass
class Move:
    """The scout goes `back` of the way to the average, and on by `pulls` times the draws' offsets.

    The average then goes `share` of the way to the scout, and the width is multiplied by `stretch`.
    """

    pulls: Array
    back: float = 0.0
    share: float = 0.0
    stretch: float = 1.0


@stored("race")
class Race:
    """
    Attributes:
        age: the moves that the average spans.
        rise, skew, wins, success: running means of what the constants above describe.
        streak: the scout's wins in a row.
    """

    age: int = saved("age", default=0)
    rise: float = saved("rise", finite=True, default=0.5, revisable=True)
    skew: float = saved("skew", finite=True, default=0.0, revisable=True)
    wins: float = saved("wins", finite=True, default=_LEAD, revisable=True)
    success: float = saved("success", finite=True, default=0.0, revisable=True)
    streak: int = saved("streak", default=0, revisable=True)

    def judge(self, energies: Array, draws: int, modes: int, exact: bool, room: bool) -> Move:
        """`energies` are those of the draws, the scout and, in a swarm of over two, the average.

        With no `room` left, a weak signal is no reason to widen.
        """
        energies = _bounded(energies)
        scout, average = energies[draws], energies[-1]
        drawn = energies[: max(draws, 2)]  # a lone draw is ranked against the scout
        if drawn.max() > drawn.min():
            gains = (drawn.mean() - drawn) / drawn.std(ddof=1)
            rise = float(np.clip((drawn.mean() - scout) / drawn.std(ddof=1), -4, 4))
        else:  # a plateau calls for width, unless the scout stands clear of it
            gains, rise = np.zeros(len(drawn)), 4.0 if drawn[0] > scout else -1.0
        if not self.age and rise > _RISES[1]:  # far too wide for these weights, so spare them
            return Move(np.zeros(draws), stretch=0.5)

        # Without noise there is nothing for a long average to even out.
        self.age = min(self.age + 1, _RECENCY) if exact else self.age + 1
        result, recent = float(np.sign(average - scout)), max(2 * _MEMORY, 1 / (self.age + 1))
        self.rise += recent * (rise - self.rise)
        self.skew += recent * (float(np.mean(gains**3)) - self.skew)
        self.wins += _MEMORY * ((result or -1) - self.wins)  # a tie, as of error rates, is no gain
        self.success += _MEMORY * (float(np.mean(drawn < scout)) - self.success)
        self.streak = self.streak + 1 if result > 0 else 0
        # Where most episodes end early, ranks alone would settle for the safe middle.
        greed = float(np.interp(self.skew, _SKEWS, (0, 1)))

        # A beaten scout slows down and retreats, since no slope would undo its wandering in the
        # directions that recent draws don't span. In the others it must go on, across plateaus.
        unseen = max(0.0, 1 - draws / _MEMORY / modes) * (1 - greed)
        stride = _STRIDE * (1 - unseen * float(np.clip(-2.5 * self.wins, 0, 0.75)))
        share = (_RECENCY + 1) / (_RECENCY + self.age)
        back = unseen * share if result < 0 else 0.0
        ranks = (len(drawn) - 1) / 2 - shared_ranks(drawn)
        pulls = stride * ranks / (np.linalg.norm(ranks) or 1)
        pulls += greed / 2 * np.maximum(gains - _AHEAD[0], 0)
        pulls /= max(1.0, float(np.linalg.norm(pulls)))

        growth = result - _LEAD + 2 * (np.clip(self.rise, *_RISES) - self.rise)
        growth += 10 * max(0, self.success - _SUCCESS)
        growth = min(growth, 1)  # a saturated network looks weak too, and haste would end there
        growth += 2.5 * greed * np.clip(gains.max() - rise - _AHEAD[1], 0, 1)
        if exact and self.streak >= _STREAK and rise < _RISES[0]:
            growth = _STREAK
        elif not room:
            growth = min(growth, result - _LEAD)
        rate = _RATE / math.sqrt(1 + self.age / _SLOWING)  # the average lags ever more
        return Move(pulls[:draws], back, share, math.exp(rate * growth))


def _bounded(energies: Array) -> Array:
    """Of size one, so that no power overflows; and with failures clearly last."""
    alive = np.isfinite(energies)
    scaled = np.ldexp(energies, -np.frexp(np.abs(energies[alive]).max())[1])
    lowest, highest = scaled[alive].min(), scaled[alive].max()
    return np.where(alive, scaled, highest + (highest - lowest or 1))
