"""One iteration of the method: measure, widen, descend, and judge whether to stop.

A run converges only after a *check*: an iteration with central differences, a new noise line,
scouts in all bands, and the radius made wide again.
"""

import math
from dataclasses import replace

import numpy as np

from torchcbo.local import noise
from torchcbo.local.arrays import ROOM, Array, Batches, Modes
from torchcbo.local.descent import descend, restore
from torchcbo.local.differences import longest_for, random_move
from torchcbo.local.measure import Plan, adopt, affordable_order, measure
from torchcbo.local.problem import Problem
from torchcbo.local.scouts import bands_to_scout, widen
from torchcbo.local.state import FIRST_LENGTH, Ending, State, blurred, noise_in_value, unresolved
from torchcbo.local.verdict import checking_order, is_kinked, kink_test, verdict

# A check follows an iteration that gains less than so many times what is blurred.
_NEARLY = 1e3
# The least radius of a check; and with inexact outputs, as a multiple of the longest difference.
_CHECK_RADIUS, _BEYOND_DIFFERENCES = 0.1, 5
# Differences were too short or too long if the noise calls for this many times more or less.
_WRONG_LENGTH = 5
# Under random noise each point is repeated up to so often.
_MOST_REPEATS = 256
# The run has stalled after so many iterations in a row without a gain.
_MOST_IDLE = 12
# It goes back to the constraints at this iteration, and whenever it has grown by this factor.
_FIRST_RESTORATION, _RESTORATION_GROWTH = 8, 1.3


def begin(problem: Problem, start: Array, active: Modes) -> State:
    """A state close beside `start`. A symmetric point would stay so, and may end on a saddle.

    The first batch holds `start` itself too. Use `State.at` to begin exactly there.
    """
    move = random_move(problem, start, active, 0.75 * FIRST_LENGTH, _rng(problem, 0))
    return replace(State.at(start + move, active), measured_at=start)


def iterate(problem: Problem, state: State) -> Batches[None]:
    """Take the state one iteration on. It has an `ending` if that was the last."""
    state.iteration += 1
    rng, length, kinked = _rng(problem, state.iteration), state.length, False
    if state.checking or not state.brought:
        kinked, state.brought = (yield from measure_here(problem, state, rng)), 1.0
    if np.isnan(state.y[0]) or kinked:
        state.ending = Ending.KINKED if kinked else Ending.FAILED
        return
    if state.checking:
        hidden = state.inexact and not state.repeats  # rounding hides the gain of a short step
        least = _BEYOND_DIFFERENCES * longest_for(problem, state) if hidden else _CHECK_RADIUS
        state.radius = max(state.radius, least)
    model, proposal = yield from widen(problem, state, rng)

    too_long = _WRONG_LENGTH * state.length < length  # the differences, as the noise now shows
    long_enough = state.length < (2 if state.checking else _WRONG_LENGTH) * length
    trusted = long_enough and state.brought == 1
    ending = yield from descend(problem, state, model, trusted, rng, proposal)
    if ending is None and problem.parts.constraints and _is_restoration_due(state.iteration):
        yield from restore(problem, state)

    state.idle = 0 if state.gain > unresolved(problem, state) else state.idle + 1
    if state.idle > _MOST_IDLE:
        state.ending = Ending.NOISY if state.repeats else Ending.STALLED
    elif not (ending is Ending.STALLED and too_long):
        if ending is not None and long_enough and state.checking:
            _conclude(problem, state, ending)
        nearly = state.gain < max(_NEARLY * blurred(problem, state), state.gap)
        state.checking = long_enough and (ending is not None or nearly)


def measure_here(problem: Problem, state: State, rng: np.random.Generator) -> Batches[bool]:
    """Renew the Jacobian and the scouts at x. Returns whether a check has found a kink there.

    At the start and in a check a noise line goes along, and in a check a test for a kink too.
    """
    first, nothing = not len(state.y), np.empty((0, len(state.x)))
    order = 1 if first else affordable_order(problem, state)
    if state.checking:
        order = max(order, checking_order(problem, state))
    line = noise.line(problem, state, rng) if first or state.checking else nothing
    close, inexact = nothing, state.inexact
    if state.checking:
        close = noise.closer_line(state, line) if inexact else kink_test(problem, state, order)
    start = state.measured_at[None] if first and (state.measured_at != state.x).any() else nothing
    y = None if first or noise.may_be_random(state) else state.y
    bands, others = bands_to_scout(problem, state), np.concatenate([line, close, start])
    survey = yield from measure(
        problem, state, Plan(state.x, y, state.active, order, bands, others), rng
    )
    if first:
        state.take_first_outputs(problem, survey.y)
    if np.isnan(survey.y[0]):  # x has failed, perhaps by chance, and so the differences say nothing
        return False
    noise.hear_noise(problem, state, survey, survey.others[: len(line)])
    if y is None:
        noise.hear_repeat(state, survey.y)
    adopt(problem, state, survey)
    if not len(close):
        return False
    rows = survey.others[len(line) :]
    return (
        state.inexact and noise.is_shape(problem, state, rows)
        if inexact
        else is_kinked(state, close, rows)
    )


def _conclude(problem: Problem, state: State, ending: Ending) -> None:
    """A check has found no step. End the run, unless more repeats could make the noise smaller."""
    numbers = state.repeats * len(state.active) * max(len(state.x), len(state.y))
    may_repeat = 0 < state.repeats < _MOST_REPEATS and numbers < ROOM
    if may_repeat and noise_in_value(problem, state) > state.gap:
        state.repeats, state.noise, state.idle = 2 * state.repeats, state.noise / 2**0.5, 0
    else:
        state.ending = verdict(problem, state, ending)


def _is_restoration_due(iteration: int) -> bool:
    due = _FIRST_RESTORATION
    while due < iteration:
        due = math.ceil(_RESTORATION_GROWTH * due)
    return due == iteration


def _rng(problem: Problem, iteration: int) -> np.random.Generator:
    """Each iteration has its own stream, so that a state need hold none."""
    return np.random.default_rng([problem.seed, iteration])
