"""The trust region, which steps are held to by damping, as in Levenberg and Marquardt's method;
and the limits that linearized constraints and bounds put on a step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.local import convex
from torchcbo.local.arrays import Array, Mask, norm
from torchcbo.local.convex import Program, Solution

# A step between these multiples of the radius is as long as it should be.
SHORT_STEP, LONG_STEP = 0.8, 1.1
# The first damping that is tried, as a share of one that would surely do.
_LEAST_DAMPING = 1e-10
# At most so many dampings are tried for one step.
_TRIES = 24
# At most so many Newton steps look for the least miss.
_MOST_NEWTON_STEPS = 12
# They end once one leaves more than this share of it.
_PROGRESS = 0.99


def within(
    radius: float, solve: Callable[[float], Solution | None], enough: float
) -> tuple[Solution | None, float]:
    """`solve(damping)` for the least damping whose point is within about `radius`, and that.

    `enough` is a guess at a damping that would do. None, from `solve` too, is a failure.
    """
    low, high, found, damping = 0.0, math.inf, None, _LEAST_DAMPING * enough
    too_long, too_short = math.inf, 0.0
    for tries in range(_TRIES):
        solution = solve(damping)
        if solution is None and not low and damping < enough / 100:  # too ill-conditioned
            damping *= 1e3
            continue
        length = math.inf if solution is None else norm(solution.point)
        if length <= LONG_STEP * radius:
            high, found, too_short = damping, solution, length
            if not low or length >= SHORT_STEP * radius or high < 1.2 * low:
                break
        else:
            low, too_long = damping, length
        if found is None:  # once the damping dominates, the length is inverse to it
            damping = max(enough, low * min(max(length / radius, 3), 1e3))
        elif tries % 3 == 0 or not too_short:
            damping = low * math.sqrt(high / low)
        else:  # the inverse of the length is nearly linear in the damping
            share = (1 / radius - 1 / too_long) / (1 / too_short - 1 / too_long)
            damping = low + min(max(share, 1e-3), 0.9) * (high - low)
    return found, high


@dataclass(frozen=True)
class Limits:
    """`low <= rows @ move <= high`. The `soft` rows are constraints, which a step may have to miss.
    The others are bounds."""

    rows: Array
    low: Array
    high: Array
    soft: Mask

    def only(self, chosen: Mask) -> "Limits":
        return Limits(self.rows[chosen], self.low[chosen], self.high[chosen], self.soft[chosen])

    def excess(self, move: Array) -> Array:
        """How far each row is beyond its limits, with the sign of that side."""
        values = self.rows @ move
        return values - np.minimum(np.maximum(values, self.low), self.high)

    def widened_to(self, move: Array) -> "Limits":
        """Limits that `move` meets, with a little leeway for rounding."""
        reached, leeway = self.rows @ move, 1e-9 * norm(move) * self.soft
        low, high = np.minimum(self.low, reached - leeway), np.maximum(self.high, reached + leeway)
        return replace(self, low=low, high=high)

    def one_sided(self) -> tuple[Array, Array]:
        """The same as `rows @ move <= room`, for a `Program`."""
        upper, lower = self.high < math.inf, self.low > -math.inf
        rows = np.concatenate([self.rows[upper], -self.rows[lower]])
        return rows, np.concatenate([self.high[upper], -self.low[lower]])

    def forces(self, solution: Solution) -> Array:
        """A multiplier for each row, from that program's: positive where `high` holds it back."""
        forces, upper = np.zeros(len(self.rows)), self.high < math.inf
        count = np.count_nonzero(upper)
        forces[upper] = solution.multipliers[:count]
        forces[self.low > -math.inf] -= solution.multipliers[count:]
        # An interior-point method leaves a trace on rows that hold nothing back.
        return np.where(np.abs(forces) > 1e-9 * np.abs(forces).max(initial=0), forces, 0.0)


def normal_step(limits: Limits, radius: float) -> Array:
    """The move within `radius` that misses the soft limits least, in the sum of squares."""
    nothing = np.zeros(limits.rows.shape[1])
    before = norm(limits.excess(nothing))
    if not before:
        return nothing
    shortest = convex.least_norm(
        Program(np.eye(len(nothing)), nothing, *limits.one_sided(), before)
    )
    if shortest is not None and norm(shortest.point) <= LONG_STEP * radius:
        return shortest.point
    found, _ = within(radius, lambda damping: _least_miss(limits, damping, radius), 1.0)
    if found is None:
        return nothing
    # It falls short anyway, so ask a little less: with no choice left, multipliers explode.
    return found.point * (1 - min(0.1, norm(limits.excess(found.point)) / before))


def _least_miss(limits: Limits, damping: float, radius: float) -> Solution | None:
    """The least `|miss|^2 + damping |move|^2`, by Newton's method on the rows that are missed."""
    soft, bounds = limits.only(limits.soft), limits.only(~limits.soft).one_sided()

    def cost(move: Array) -> float:
        return norm(soft.excess(move)) ** 2 + damping * float(move @ move)

    move = np.zeros(limits.rows.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        excess = soft.excess(move)
        missed = (excess != 0) | (soft.low == soft.high)
        rows, matrix = soft.rows[missed], damping * np.eye(len(move))
        slope = (excess[missed] - rows @ move) @ rows
        if (found := convex.solve(Program(matrix + rows.T @ rows, slope, *bounds, radius))) is None:
            return None
        if np.array_equal(missed, (soft.excess(found.point) != 0) | (soft.low == soft.high)):
            return found
        before, direction = cost(move), found.point - move
        shares = (0.5**halvings for halvings in range(_MOST_NEWTON_STEPS))
        move = move + direction * next(
            (s for s in shares if cost(move + s * direction) < before), 0
        )
        if not cost(move) < _PROGRESS * before:
            break
    return Solution(move, np.empty(0))
