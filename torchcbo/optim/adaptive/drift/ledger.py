"""How a scalar model's moves have gone, and whether to buy the whole Hessian."""

import math

from torchcbo.schema import saved, stored

# A move goes as predicted if its fall is within these multiples of a parabola's,
_AS_PREDICTED = 0.3, 1.5
# and is at least this share of what the model aimed at.
_LEAST_SHARE = 0.006
# A kinked objective allows a few good moves too, and they leave a useless curvature. This many,
# or falls that have shrunk so many times, show that it is sound.
_MANY_SUCCESSES, _SHRUNK = 10, 100
# Progress is slow if more than this share of the last fall is left.
_SLOW = 0.1
# What rounds must have cost, as a share of all the mixed derivatives, before those are bought.
_PRICE = 0.5
# They are worth it if the next fall is this many times the last; if not, so many times dearer.
_WORTH = 4
# The more modes beyond these, the likelier that they change before they have paid for themselves.
_CHEAP_MODES = 32
# So too if the objective is no parabola: this is the price of a miss of 100%, unless they take
# only so many swarms.
_CURVING_PRICE, _CHEAP_SWARMS = 300, 3


@stored("ledger")
class Ledger:
    """
    Attributes:
        misses: moves in a row that did not go as predicted, not counting one that is `excused`.
        last_fall, largest_fall: in the model's unit.
        curving: a running mean of the falls' relative misses of a parabola's.
        sound: whether the curvature is known to be better than the cloud's.
        spent: evaluations since the mixed derivatives were last `bought`.
    """

    successes: int = saved("successes", default=0)
    misses: int = saved("misses", default=0)
    excused: bool = saved("excused", default=False)
    last_fall: float | None = saved("last_fall", default=None)
    largest_fall: float = saved("largest_fall", default=0.0)
    curving: float = saved("curving", default=0.0)
    sound: bool = saved("sound", default=False)
    spent: int = saved("spent", default=0)
    price: float = saved("price", default=_PRICE)
    bought: bool = saved("bought", default=False)

    @property
    def is_stuck(self) -> bool:
        return self.misses >= (2 if self.successes else 1)

    def judge(
        self, fall: float, parabola: float, aim: float, cut_short: bool = False, blind: bool = False
    ) -> None:
        """Enter a move, for which the slopes promised the fall `parabola`, and the model `aim`.

        A `blind` move was taken without a line search, and may miss once.
        """
        low, high = _AS_PREDICTED
        if parabola > 0:
            self.curving += (min(abs(fall / parabola - 1), 1) - self.curving) / 2
        most = math.inf if cut_short else high * parabola
        if max(low * parabola, _LEAST_SHARE * aim) < fall < most:
            self.successes, self.misses, self.excused = self.successes + 1, 0, False
            self.largest_fall = max(self.largest_fall, fall)
            self.sound |= self.successes >= _MANY_SUCCESSES or fall < self.largest_fall / _SHRUNK
        elif blind and not self.excused:
            self.excused = True
        else:
            self.misses += 1
        if self.bought and self.last_fall is not None:
            self.price = _PRICE if fall > _WORTH * self.last_fall else _WORTH * self.price
        self.last_fall = fall

    def should_buy(self, modes: int, room: int, left: float, cost: int) -> bool:
        """Whether a round, which would `cost` so much without, should measure the whole Hessian.

        `left` is the fall that is still expected, and `room` the rows of a swarm.
        """
        entries = modes * (modes - 1) // 2
        price = self.price * max(1, modes / _CHEAP_MODES) ** 2
        if entries > _CHEAP_SWARMS * room:
            price *= 1 + _CURVING_PRICE * self.curving
        self.spent += cost
        slow = self.last_fall is not None and left > _SLOW * self.last_fall
        free = 3 + 2 * modes + entries <= room  # they fit in the round's one swarm
        if buy := slow and (free or self.spent >= price * entries):
            self.spent = 0
        return buy
