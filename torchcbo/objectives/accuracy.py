"""How exact an objective's outputs are, and what follows: how long a difference must be, and which
change means nothing.

Rounding, roughness and randomness are all called noise here. `noise_table.py` measures it.
"""

import numpy as np

from torchcbo.host import Array
from torchcbo.schema import saved, stored

# Real objectives lose digits, and more of them the more there are. Most keep this share.
_USUAL_DIGITS = 0.77
# Hardly any objective keeps less than this share of its digits.
LEAST_DIGITS = 0.6
# The share of the gain so far by which an energy may depend on the rest of its batch, as an
# iterative solver's does.
_BATCH_EFFECT = 1e-4
# The power of the relative noise that a forward difference is long, and a central one. They are
# a little below the textbook's 1/2 and 1/3, since too long a difference does less harm.
_FORWARD, _CENTRAL = 0.45, 0.27
# Two values of an objective differ by chance by so many deviations of its noise.
CHANCE = 2
# A promised fall that fails may be the doing of noise, if it is no more than this many times that.
EXPLAINED = 3
# Above this relative noise, outputs are more like steps, or chance, than like a smooth function.
_SHAPELESS = 0.01
# Random noise is treated like rounding below these shares of the outputs' change, or of their size.
_OF_CHANGE, _OF_SIZE = 1e-4, 3e-3


def difference_length(relative: Array | float, central: bool) -> Array:
    """The length that balances noise against curvature, where the slope changes over a length of 1.

    `relative` is the noise, as a share of the outputs' change over that length.

    >>> [f"{difference_length(1e-6, central):.1g}" for central in (False, True)]
    ['0.002', '0.02']
    """
    return np.minimum(relative, 1.0) ** (_CENTRAL if central else _FORWARD)


def usual_rounding(energy: float, eps: float) -> float:
    """The difference from `energy` that most objectives can't resolve."""
    return eps**_USUAL_DIGITS / 4 * abs(energy)


def batch_rounding(energy: float, slope: float, first_size: float, eps: float) -> float:
    """How differently a batched objective may round one point, from one row to another."""
    lossy = eps**LEAST_DIGITS
    return max(lossy * abs(energy), lossy * slope, 16 * eps * first_size)


def batch_effect(energy: float, first: float) -> float:
    """How much `energy` may depend on the rest of its batch, in a search that began at `first`."""
    return _BATCH_EFFECT * abs(first - energy)


def agree(a: float, b: float, eps: float, slack: float = 0.0) -> bool:
    """Whether two energies of one point are the same, but for their last digits and `slack`."""
    return abs(a - b) <= 4 * min(eps, float(np.finfo(np.float32).eps)) * abs(b) + slack


def beyond_luck(best: float, repeats: Array) -> float:
    """The change that chance explains, if the `best` of many samples gave these `repeats`.

    That sample was a lucky one, so they span most of the noise.
    """
    return CHANCE * float(np.abs(repeats[np.isfinite(repeats)] - best).max(initial=0))


@stored("accuracy")
class Accuracy:
    """What is known of an objective's T outputs, near one point.

    Attributes:
        eps: the precision of their dtype.
        noise: the deviation of each from a smooth function; None if they are as exact as that.
        relative: the noise, as a share of their change over the size of the unknowns.
        scatter: how much each changed when the point was last evaluated again.
        measured_at: the outputs at the point where a whole line was measured, if one was.
        confirmed: whether a second line has shown that the noise is no kink.
        kinked: whether the lines found a kink at the point itself.
    """

    eps: float = saved("eps", finite=True)
    noise: Array | None = saved("noise", "T", default=None)
    relative: float = saved("relative", default=0.0)
    scatter: Array | None = saved("scatter", "T", default=None)
    measured_at: Array | None = saved("measured_at", "T", default=None)
    confirmed: bool = saved("confirmed", default=False)
    kinked: bool = saved("kinked", default=False)

    @property
    def exact(self) -> bool:
        return self.noise is None

    @property
    def random(self) -> bool:
        """Whether the noise differs each time, so that it can be averaged."""
        return 0 < self.total < 100 * self.unsteadiness

    @property
    def is_worth_averaging(self) -> bool:
        if not self.random or self.measured_at is None or self.relative < _OF_CHANGE:
            return False
        return bool(self.total > _OF_SIZE * np.linalg.norm(self.measured_at))

    @property
    def is_shapeless(self) -> bool:
        """Whether the noise may be the objective's own structure, as of an integer unknown."""
        return self.relative > _SHAPELESS

    @property
    def unsteadiness(self) -> float:
        """The length of the scatter."""
        return 0.0 if self.scatter is None else float(np.linalg.norm(self.scatter))

    @property
    def total(self) -> float:
        """The length of the noise."""
        return 0.0 if self.noise is None else float(np.linalg.norm(self.noise))

    def rounding(self, energy: float) -> float:
        """The change that means nothing, if the only output is this `energy`."""
        return usual_rounding(energy, self.eps) + CHANCE * self.total

    def deviations(self, sizes: Array) -> Array:
        """(T,) of outputs that are sums of terms of these `sizes`."""
        return np.maximum(self.eps * sizes, 0.0 if self.noise is None else self.noise)

    def holds_at(self, outputs: Array) -> bool:
        """Whether it was confirmed at similar outputs: the noise of printed digits follows them."""
        if self.measured_at is None or not self.confirmed:
            return False
        return bool(np.linalg.norm(outputs - self.measured_at) <= np.linalg.norm(outputs))

    def is_like_rounding(self, outputs: Array) -> bool:
        """Whether there is noise at these `outputs` which no search should try to get below."""
        small = not (self.exact or self.is_shapeless or self.is_worth_averaging)
        return small and self.holds_at(outputs)

    def enter_repeats(self, repeats: Array) -> None:
        """Take the (n, T) outputs of one point, which show random noise better than a line."""
        if (repeats != repeats[0]).any():
            self.noise = self.scatter = repeats.std(axis=0, ddof=1)
            self.measured_at = repeats.mean(axis=0)
