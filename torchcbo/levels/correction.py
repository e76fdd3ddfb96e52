"""A fine model's minimum from a few of its values: a defect correction (Stetter, 1978).

The coarse model is corrected to equal the fine one at the present point, and its minimum is the
next point. That leaves the error of its Jacobian. Along a draw from N(0, 1 / Hessian), half the
squared error of the slope is on average the gain that this hides. So a few *probes* tell what is
left, at any number of modes, and the fine model's own columns are bought only while that is much.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from torchcbo.host import Array, Modes

# From (N, M) points to (N, T) outputs, with NaN where it fails.
Model = Callable[[Array], Array]

# Their estimate of the hidden gain is within a factor 3 nine times in ten.
PROBES = 6
# The most steps between two sets of probes. Each usually gains a digit or two.
_STEPS = 8
# The most sets of probes.
_ROUNDS = 4
# If more than this share of them fail, they tell nothing.
_MOST_FAILED = 0.25
# A doubt below this may be chance, and gets a second set before any column is bought.
_CHANCE = 1.5
# The fewest columns that are bought at once.
_FEWEST = 8
# Columns are bought until the doubt is below this, so that new probes are likely to agree.
_AIM = 0.4


@dataclass
class Corrected:
    """The `coarse` model plus an affine function, with which it gives the `fine` one's `y` at `x`.

    Attributes:
        units: (M,) in which two moves are compared.
        duals, rises: (K, M) and (K, T), whose product is that function's slope.
    """

    coarse: Model
    fine: Model
    x: Array
    y: Array
    units: Array
    shift: Array = field(init=False)
    duals: Array = field(init=False)
    rises: Array = field(init=False)

    def __post_init__(self) -> None:
        self.shift = self.y - self.coarse(self.x[None])[0]
        self.duals, self.rises = np.empty((0, len(self.x))), np.empty((0, len(self.y)))

    def __call__(self, points: Array) -> Array:
        return self.coarse(points) + self.offsets(points)

    def offsets(self, points: Array) -> Array:
        return self.shift + self.change(points - self.x)

    def change(self, moves: Array, first: int = 0) -> Array:
        """That of the correction over (..., M) `moves`, by what was learned from the `first` on."""
        return moves @ self.duals[first:].T @ self.rises[first:]

    def errors(self, moves: Array) -> Array:
        """(N, T) what it misses of the fine model after (N, M) `moves`; NaN where either fails."""
        return self.fine(self.x + moves) - self(self.x + moves)

    def learn(self, moves: Array, errors: Array) -> None:
        """Broyden's update, for orthogonal `moves` with these `errors`."""
        known = ~np.isnan(errors).any(axis=1)
        scaled = moves[known] / self.units
        duals = scaled / self.units / (np.square(scaled).sum(axis=1, keepdims=True) + 1e-300)
        self.duals = np.vstack([self.duals, duals])
        self.rises = np.vstack([self.rises, errors[known]])


class Method(Protocol):
    """What minimizes a corrected model, and knows how exact its Jacobian has to be."""

    def next_point(self, model: Corrected) -> Array | None:
        """The model's minimum; None if that gains too little over its x, or can't be found."""

    def accepts(self, model: Corrected, x: Array, y: Array) -> bool:
        """Whether the fine model's outputs `y` at `x` beat those at the model's own point."""

    def probes(self, model: Corrected) -> Array | None:
        """(P, M) moves; None if they could tell nothing."""

    def doubt(self, errors: Array) -> float:
        """What the (P, T) `errors` along those cost, as a share of what they may."""

    def columns(self, model: Corrected) -> tuple[Modes, Array]:
        """The modes whose columns may still be bought, in order, and a difference for each."""


def correct(model: Corrected, method: Method) -> bool:
    """Move the model towards the fine one's minimum. Returns whether probes confirm its point."""
    doubts: list[float] = []
    for _ in range(_ROUNDS):
        has_settled = _descend(model, method)
        if (probes := method.probes(model)) is None:
            return False
        errors = model.errors(probes)
        if np.isnan(errors[:, 0]).mean() > _MOST_FAILED:
            return False
        doubts.append(method.doubt(errors))
        if np.mean(doubts) < 1 or not has_settled:  # if steps fail, more is wrong than a slope
            return has_settled
        if len(doubts) > 1 or not doubts[0] < _CHANCE:
            doubts.clear()
            if not _buy(model, method, probes, errors):
                return False
    return False


def _descend(model: Corrected, method: Method) -> bool:
    """Go from one minimum of the model to the next. Returns whether the last needed no step."""
    failures = 0
    for _ in range(_STEPS):
        if (x := method.next_point(model)) is None:
            return True
        move, y = x - model.x, model.fine(x[None])
        model.learn(move[None], y - model(x[None]))
        if method.accepts(model, x, y[0]):
            model.shift, model.x, model.y = model.shift + model.change(move), x, y[0]
        elif (failures := failures + 1) > 1:
            break
    return False


def _buy(model: Corrected, method: Method, probes: Array, errors: Array) -> bool:
    """Buy columns until they explain the probes' `errors`. Returns whether they have."""
    (modes, lengths), first, bought = method.columns(model), len(model.duals), 0
    doubt = math.inf
    while doubt > _AIM and bought < len(modes):
        block = slice(bought, bought := bought + max(_FEWEST, bought // 2))
        moves = (modes[block, None] == np.arange(len(model.x))) * lengths[block, None]
        model.learn(moves, model.errors(moves))
        doubt = method.doubt(errors - model.change(probes, first))
    return doubt < 1


def distortion(errors: Array) -> float:
    """A bound on the norm of a matrix, from its (P, T) products with standard normal vectors.

    Their inner products estimate the sum of the fourth powers of its singular values.
    """
    products = (errors @ errors.T)[np.triu_indices(len(errors), 1)]
    return float(np.nanmean(np.square(products)) ** 0.25)


def signs(random: np.random.Generator, *shape: int) -> Array:
    """Draws of unit variance. None is small, which would hide a mode, and no two can cancel."""
    return np.sqrt(random.uniform(0.5, 1.5, shape)) * random.choice([-1, 1], shape)
