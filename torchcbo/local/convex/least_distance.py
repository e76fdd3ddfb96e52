"""A quadratic program as a least-distance problem, after Lawson and Hanson.

In the Hessian's metric, the answer is the feasible point nearest to the unconstrained minimum. That
is a non-negative least-squares problem with a column for each inequality, so time and memory are
linear in their number.
"""

import math

import numpy as np

from torchcbo.local.arrays import Array
from torchcbo.local.convex.cholesky import solve_lower
from torchcbo.local.convex.program import Program, Solution

# Below this squared residual, the answer is so much longer than was guessed that it lacks digits.
_ACCURATE = 1e-4
# A squared residual below this is rounding: the inequalities contradict each other.
_CONTRADICTORY = 1e-13
# An inequality further away than so many lengths is brought that near, to keep the system scaled.
_FURTHEST = 1e8
# Active sets that change more than so many times for each unknown are going round in circles.
_CHANGES = 20


def solve(program: Program) -> Solution | None:
    """For a program with no absolute values. The answer is unchecked, and None if it failed."""
    root = program.root
    point, multipliers = -solve_lower(root, program.slopes), np.zeros(len(program.room))
    if len(program.room):
        rows = solve_lower(root, program.rows.T).T
        if (found := _shortest(rows, program.room - rows @ point)) is None:
            return None
        point, multipliers = point + found.point, found.multipliers
    point, held = solve_lower(root, point, transposed=True), multipliers > 0
    if held.any():  # A far minimum has cost digits, so go back onto the inequalities that hold it.
        gaps = program.room[held] - program.rows[held] @ point
        point = point + np.linalg.lstsq(program.rows[held], gaps, rcond=1e-8)[0]
    return Solution(point, multipliers)


def _shortest(rows: Array, room: Array) -> Solution | None:
    """The shortest point with `rows @ point <= room`."""
    norms = np.linalg.norm(rows, axis=1) + 1e-300
    normals, distances = -rows.T / norms, -room / norms
    length = float(distances.max())  # the answer is at least so long
    if not length > 0:
        return Solution(np.zeros(rows.shape[1]), np.zeros(len(room)))
    weights, remainder = _dual(normals, distances / length)
    if remainder < _ACCURATE:
        length /= math.sqrt(max(remainder, _CONTRADICTORY))
        weights, remainder = _dual(normals, distances / length)
    if not remainder > _CONTRADICTORY:
        return None
    weights *= length / remainder
    return Solution(normals @ weights, weights / norms)


def _dual(normals: Array, distances: Array) -> tuple[Array, float]:
    """The non-negative weights, and the squared residual 1 / (1 + |point|^2); NaN on failure."""
    from scipy.optimize import nnls

    system = np.vstack([normals, distances.clip(-_FURTHEST)])
    last = np.zeros(len(system))
    last[-1] = 1
    try:
        weights = nnls(system, last, maxiter=_CHANGES * len(system))[0]
    except (RuntimeError, ValueError):  # too many changes, or numbers that aren't finite
        return distances, math.nan
    return weights, 1 - float(system[-1] @ weights)
