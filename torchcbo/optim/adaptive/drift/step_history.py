"""How well a scalar model's steps have kept their predictions."""

import math

from torchcbo.schema import saved, stored

# A step succeeds if its fall lies between these multiples of that of a parabola with its slopes.
_AS_PREDICTED = 0.3, 1.5
# A step that gains less than this share of the model's promise is a miss, whatever its slopes.
_LEAST_SHARE = 0.006
# A kink allows a few good steps too, so it takes this many to show that the model is reliable.
_MANY_SUCCESSES = 10
# Falls that have shrunk so many times show the convergence that only a reliable model gives.
_SHRUNK = 100
# An objective whose falls are within this share of a parabola's can be finished in one step.
_QUADRATIC = 1e-3


@stored("step history")
class StepHistory:
    """
    Attributes:
        misses: steps in a row that did not go as predicted, not counting one that is `excused`.
        last_fall, largest_fall: in the model's unit.
        nonlinearity: a running mean of the falls' relative distance from a parabola's.
        reliable: whether the model's Hessian is known to be better than the cloud's shape.
    """

    successes: int = saved("successes", default=0)
    misses: int = saved("misses", default=0)
    excused: bool = saved("excused", default=False)
    last_fall: float | None = saved("last_fall", default=None)
    largest_fall: float = saved("largest_fall", default=0.0)
    nonlinearity: float = saved("nonlinearity", default=0.0)
    reliable: bool = saved("reliable", default=False)

    @property
    def is_stuck(self) -> bool:
        return self.misses >= (2 if self.successes else 1)

    @property
    def is_quadratic(self) -> bool:
        return self.nonlinearity < _QUADRATIC

    def record(
        self, fall: float, parabola: float, promise: float, *, searched: bool, cut_short: bool
    ) -> None:
        """Enter a step's `fall`, beside that of a `parabola` with its slopes, and the model's.

        A step that was not `searched` along may miss once. One that a bound or the end of the
        search `cut_short` may fall by any amount more.
        """
        low, high = _AS_PREDICTED
        if parabola > 0:
            self.nonlinearity += (min(abs(fall / parabola - 1), 1) - self.nonlinearity) / 2
        most = math.inf if cut_short else high * parabola
        if max(low * parabola, _LEAST_SHARE * promise) < fall < most:
            self.successes, self.misses, self.excused = self.successes + 1, 0, False
            self.largest_fall = max(self.largest_fall, fall)
            if self.successes >= _MANY_SUCCESSES or fall < self.largest_fall / _SHRUNK:
                self.reliable = True
        elif searched or self.excused:
            self.misses += 1
        else:
            self.excused = True
        self.last_fall = fall
