"""Convex programs within a radius, which is met by damping as in Levenberg and Marquardt."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.local import convex
from torchcbo.local.convex import Program, Solution

# A step between these multiples of the radius is as long as it should be.
_SHORTEST, _LONGEST = 0.7, 1.2
# At most so many dampings are tried for one step.
_TRIES = 10
# The factor by which the damping rises until a step is short enough.
_RISE = 30
# The next damping lies between these shares of its bracket, in logarithms, so that that shrinks.
_LEAST_SHARE, _MOST_SHARE = 0.3, 0.9
# The least weight of a step's squared length, beside that of its violation.
_LEAST_WEIGHT = 1e-10
# Inequalities are contradictory if no step brings their violation below this share of it.
_UNRELIEVED = 0.01
# A violation may be left higher than it need be by this share of its fall, to leave a choice.
_LEEWAY = 0.01
# If it can't fall at all, the leeway is this share of itself.
_LEAST_LEEWAY = 1e-8


def solve(program: Program) -> Solution:
    if (solution := convex.solve(program)) is None:
        raise np.linalg.LinAlgError("the convex program was not solved")
    return solution


def damped_to(
    radius: float, solve_with: Callable[[float], Solution], least: float, enough: float
) -> tuple[Solution, float]:
    """The solution for the `least` damping or, if that is too long, one about `radius` long; and
    its damping. The search for that begins at `enough`."""
    best = solve_with(least), least
    too_long = float(np.linalg.norm(best[0].point))
    if too_long <= _LONGEST * radius:
        return best
    low, high, too_short, damping = least, math.inf, 0.0, enough
    for _ in range(_TRIES):
        solution = solve_with(damping)
        length = float(np.linalg.norm(solution.point))
        if _SHORTEST * radius <= length <= _LONGEST * radius:
            return solution, damping
        if length > radius:
            low, too_long = damping, length
        else:
            high, too_short = damping, length
        if length < radius or high == math.inf:
            best = solution, damping
        if high == math.inf:
            damping *= _RISE
        else:  # the length is about a power of the damping
            share = math.log(too_long / radius) / math.log(too_long / max(too_short, 1e-300))
            damping = low * (high / low) ** min(max(share, _LEAST_SHARE), _MOST_SHARE)
    return best


@dataclass(frozen=True)
class Violation:
    """
    Attributes:
        allowance: a miss within which the inequalities can all be met, and little more than that.
        limited: whether a longer step would need less.
        infeasible: whether no step of any length meets them.
    """

    allowance: float = 0.0
    limited: bool = False
    infeasible: bool = False


def least_violation(rows: Array, room: Array, soft: Mask, radius: float) -> Violation:
    """How nearly a step within `radius` can meet the `soft` ones of `rows @ step <= room`, while
    it meets the others."""
    before = float(-room[soft].min(initial=0))
    if not before > 0:
        return Violation()

    def weighted(weight: float) -> Solution:
        """The least `weight |step|^2 + miss^2`, as the shortest (sqrt(weight) step, miss)."""
        root, size = math.sqrt(weight), rows.shape[1] + 1
        widened = np.column_stack([rows / root, -1.0 * soft])
        found = solve(Program(np.eye(size), np.zeros(size), widened, room, before))
        return Solution(found.point[:-1] / root, found.multipliers)

    # With this weight, a longer step would cost more than the whole miss.
    enough = max(min(before / (2 * radius), 1e100) ** 2, _LEAST_WEIGHT)
    solution, weight = damped_to(radius, weighted, _LEAST_WEIGHT, enough)
    left = float((rows[soft] @ solution.point - room[soft]).max(initial=0))
    leeway = min(left, max(_LEEWAY * (before - left), _LEAST_LEEWAY * left))
    limited = weight > _LEAST_WEIGHT
    return Violation(left + leeway, limited, not limited and left > _UNRELIEVED * before)
