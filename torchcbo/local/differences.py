"""Where to put finite differences, and what their outputs say. Nothing here evaluates."""

import numpy as np

from torchcbo.local.arrays import Array, Modes, known
from torchcbo.local.problem import Problem
from torchcbo.local.state import State, noise_in_value

# No difference along a mode is longer than this, in units.
LONGEST = 0.1
# Under noise, a forward difference and a central one must bend the value by so many noises.
_CLEAR_RISE = {1: 10.0, 2: 1000.0, 3: 1000.0}
# The soft axes may be this many times as long as a forward difference. Under random noise, modes
# of unknown curvature get the second multiple.
_SOFTEST, _UNSHAPED = 10, 3
# An axis of those differences may count so many units as one.
_MOST_UNITS = 30
# A random move leaves room for so many times itself, which is as far as a noise line goes.
_REACH = 7


def length_for(state: State, order: int) -> float:
    """The length for forward differences (`order` 1), central ones (2) or Hessians (3).

    A higher order errs less by its length and more by noise, and so is longer.
    """
    return min(state.length ** (2 / (1 + order)), LONGEST)


def longest_for(problem: Problem, state: State) -> float:
    """The length of a difference along the softest axes, under noise."""
    # Unknowns that are far larger than their scale may well be smooth over more than a unit.
    sizes = float(np.median(np.abs(state.x / problem.units(state.x))[state.active])) / 2
    return max(LONGEST * min(max(sizes, 1), _MOST_UNITS), _SOFTEST * state.length)


def clearance(problem: Problem, x: Array) -> Array:
    """(M,) from `x` to the nearer bound, in units."""
    return np.minimum(problem.upper - x, x - problem.lower) / problem.units(x)


def frame(
    problem: Problem, state: State, x: Array, modes: Modes, order: int
) -> tuple[Array | None, Array]:
    """The axes of the differences, as orthonormal rows in units, and the length along each.

    As a rule the axes are the `modes` themselves, which None stands for. Under noise they are the
    Hessian's, so that the soft ones can be long enough for their curvature to show.
    """
    length, matrix = length_for(state, order), state.matrix
    if (
        not state.inexact
        or matrix is None
        or not np.array_equal(modes, state.active[: len(matrix)])
    ):
        return None, np.full(len(modes), _UNSHAPED * length if state.repeats else length)
    longest = longest_for(problem, state)
    inner = clearance(problem, x)[modes] > 2 * longest
    axes, curvatures = np.eye(len(modes)), matrix.diagonal().copy()
    curvatures[inner], vectors = np.linalg.eigh(matrix[np.ix_(inner, inner)])
    axes[np.ix_(inner, inner)] = vectors.T
    rise = _CLEAR_RISE[order] * noise_in_value(problem, state)
    return axes, np.sqrt(rise / curvatures.clip(1e-100)).clip(length, longest)


def random_move(
    problem: Problem, x: Array, modes: Modes, length: float, rng: np.random.Generator
) -> Array:
    """(M,) by about `length` units in each of the `modes` at once, and away from near bounds.

    The sizes are uneven, so that the slopes of two modes can't cancel.
    """
    draws = rng.uniform(-0.5, 0.5, len(modes))
    move = np.zeros(len(x))
    move[modes] = length * problem.units(x)[modes] * (draws + np.copysign(0.75, draws))
    for factor in (-1, 0):  # turn round, and if there is no room either way, stay
        end = x + _REACH * move
        move[(end > problem.upper) | (end < problem.lower)] *= factor
    return move


def multiples(problem: Problem, x: Array, moves: Array) -> tuple[Array, Array]:
    """Two multiples of each of (n, M) `moves` that stay within the bounds, as (n, 1) columns.

    They are 1 and -1 where there is room, and else both on the side that has more.
    """
    reach = np.abs(moves).max(axis=0, initial=0)
    above, below = problem.upper - x, x - problem.lower
    near = reach > np.minimum(above, below)
    if not near.any():
        return np.ones((len(moves), 1)), np.full((len(moves), 1), -1.0)
    moves, above, below = moves[:, near], above[near], below[near]
    ahead, behind = (
        np.where(moves != 0, np.where(towards_upper, above, below) / np.abs(moves), np.inf).min(1)
        for towards_upper in (moves > 0, moves < 0)
    )
    one_sided = np.where(ahead >= behind, np.minimum(1, ahead / 2), -np.minimum(1, behind / 2))
    both = np.minimum(ahead, behind) >= 1
    return np.where(both, 1, one_sided)[:, None], np.where(both, -1, 2 * one_sided)[:, None]


def derivatives(a: Array, rise_a: Array, b: Array, rise_b: Array) -> tuple[Array, Array]:
    """The slopes and bends at 0 of the parabolas that rise so much at `a` and at `b`.

    Where one rise is NaN, the slope is the other's and the bend is NaN. With neither it is zero.

    >>> derivatives(*np.array([[1.0], [5.0], [-1.0], [-1.0]]))
    (array([3.]), array([4.]))
    """
    chord_a, chord_b = rise_a / a, rise_b / b
    bends = 2 * (chord_a - chord_b) / (a - b)
    slopes = np.where(np.isnan(bends), np.fmax(chord_a, chord_b), chord_a - a * bends / 2)
    return known(slopes), bends
