"""Noise is what a cubic leaves of an output along a short line (Moré and Wild).

Rounding, roughness and randomness all count. The noise sets the length of the differences.
"""

import numpy as np

from torchcbo.local.arrays import Array, known, norm, row_norms
from torchcbo.local.differences import LONGEST, random_move
from torchcbo.local.measure import Survey
from torchcbo.local.problem import Problem
from torchcbo.local.state import State, noise_in_value

# The places on a line, as multiples of a move. They are uneven, so as to fit no regular stairs.
PLACES = np.array([0.83, 2.09, 2.87, 4.21, 5.03, 6.31, 6.97])
# That move is this share of a difference, so that no smooth output has more than a cubic's shape.
_SHORTER = 0.1
# A line that is this share as long shows the same noise, and no less than the second share of it.
_CLOSER, _SMOOTHER = 0.01, 0.1
# Noise below this share of the gain so far excuses nothing that matters.
_HARMLESS = 1e-7
# A cubic has so many coefficients, and a line needs one point more.
_CUBIC = 4
# No difference is shorter than this, in units.
_SHORTEST = 1e-8
# If a whole line lies on one stair, differences grow by this factor.
_OFF_THE_STAIR = 30
# Noise is random if a repeat shows this share of it.
_RANDOM_SHARE = 0.01


def line(problem: Problem, state: State, rng: np.random.Generator) -> Array:
    """The points of a line from x: a few at the start, and more in a check."""
    count = _CUBIC
    if state.checking:
        count = len(PLACES) if state.inexact else _CUBIC + 1
    move = random_move(problem, state.x, state.active, _SHORTER * state.length, rng)
    return state.x + PLACES[:count, None] * move


def roughness(places: Array, rises: Array) -> Array:
    """(T,) the deviation of each column of (n, T) `rises` from its nearest cubic in `places`."""
    cubics = np.linalg.qr(np.vander(places / places[-1], _CUBIC))[0]
    left = rises - cubics @ (cubics.T @ rises)
    return row_norms(left.T) / np.sqrt(len(places) - _CUBIC)


def hear_noise(problem: Problem, state: State, survey: Survey, rows: Array) -> None:
    """Set the noise from the outputs of a `line`, and from that the length of the differences.

    A forward difference errs least at twice the root of the noise, taken as a share of the
    outputs' change over a unit.
    """
    parts, alive = problem.parts, np.isfinite(rows[:, 0])
    places = np.append(0, PLACES[: len(rows)][alive])
    if len(places) <= _CUBIC:
        return
    rises = np.vstack([survey.y, rows[alive]]) - survey.y
    state.noise = np.maximum(roughness(places, rises), parts.eps * np.abs(survey.y))
    unit = problem.units(state.x)[state.active]
    change = row_norms(survey.jacobian * unit) + row_norms(known(survey.bends) * unit**2)
    matters = np.ones(parts.total)
    if survey.y[parts.fits].any():
        matters[parts.fits] = np.abs(survey.y[parts.fits])
    shares = [
        norm((matters * state.noise)[part]) / size
        for part in (slice(1), parts.fits, parts.kinks, parts.limits)
        if (size := norm((matters * change)[part]))
    ]
    wanted = 2 * max(shares, default=1.0) ** 0.5 if rises.any() else _OFF_THE_STAIR * state.length
    state.length = min(max(wanted, _SHORTEST), LONGEST)


def closer_line(state: State, line: Array) -> Array:
    """Points on the same `line`, but far closer to x, which tell noise from a kink."""
    return state.x + _CLOSER * (line[: _CUBIC + 1] - state.x)


def is_shape(problem: Problem, state: State, rows: Array) -> bool:
    """Whether the outputs of a `closer_line` are much smoother than the noise would make them.

    Then that is no noise, but a kink or a ripple. Outputs that stay on one stair say nothing.
    """
    if noise_in_value(problem, state) < _HARMLESS * abs(
        state.first_value - problem.parts.value(state.y)
    ):
        return False  # as with the digits of residuals that vanish, which shrink with them
    rises = np.vstack([state.y, rows]) - state.y
    weights = np.abs(state.weights) * rises.any(axis=0)
    closer = roughness(np.append(0, PLACES[: len(rows)]), rises)
    return bool(norm(weights * closer) < _SMOOTHER * norm(weights * state.noise))


def may_be_random(state: State) -> bool:
    """Whether x should be evaluated anew with its differences."""
    return bool(state.repeats) or state.rough or (state.checking and state.inexact)


def hear_repeat(state: State, again: Array) -> None:
    """Take the outputs of x, evaluated anew. What changes from batch to batch is noise too."""
    scatter, state.y = np.abs(again - state.y) / 2**0.5, again
    if norm(scatter) > _RANDOM_SHARE * norm(state.noise):
        state.varies, state.repeats = True, max(state.repeats, int(state.rough))
    if state.checking:
        state.noise = np.maximum(state.noise, scatter)
