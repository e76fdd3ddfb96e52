"""Trying steps, for as long as one Jacobian keeps its promises."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.local.arrays import Array, Batches, norm
from torchcbo.local.measure import (
    Plan,
    Survey,
    adopt,
    affordable_order,
    evaluate,
    measure,
    points_for,
)
from torchcbo.local.model import Model
from torchcbo.local.problem import Problem
from torchcbo.local.scouts import bands_to_scout
from torchcbo.local.state import Ending, State, merit, negligible, noise_in_value, violation
from torchcbo.local.step import Proposal, propose, step

# The shares of a step that are tried at once, as far as there are workers.
_SHARES = np.array([1, 0.5, 2, 0.25, 0.7, 1.4, 4, 0.1, 0.03])
# The shares of its promise with which a trial is taken, is poor, spends the Jacobian, and is good.
_TAKEN, _POOR, _SPENT, _GOOD = 1e-4, 0.1, 0.25, 0.7
# A step of a fresh model is bent at most so often.
_MOST_BENDS = 3
# A correction longer than this share of the step is beyond the second order.
_LARGEST_BEND = 0.7
# After a failure, a step keeps this share of its length away from the inequalities.
_INSET = 0.01
# A change of the value within so many deviations of its noise may be chance.
_CHANCE = 3


@dataclass(frozen=True)
class Trial:
    """The best of the points that were tried at once, which is this `share` of the whole step.

    Attributes:
        whole, end: that step, and the outputs after it.
        survey: there, if spare workers have made one.
    """

    move: Array
    share: float
    x: Array
    y: Array
    whole: Array
    end: Array
    survey: Survey | None


def descend(
    problem: Problem,
    state: State,
    model: Model,
    trusted: bool,
    rng: np.random.Generator,
    first: Proposal | None = None,
) -> Batches[Ending | None]:
    """Step until the model is spent. If it gives no step even when fresh, say why.

    A trial that fails is blamed on the radius if the Jacobian is fresh and `trusted`, and else on
    the Jacobian. `first` is the model's first proposal, if that has been made already.
    """
    state.gain, state.brought, age = 0.0, 0.0, 0
    proposal = first = first or propose(problem, state, model)
    state.promise = math.inf if first.cut_short and not state.checking else abs(first.expected)
    while proposal.worthwhile:
        if state.pace < 1:
            proposal = _slowed(problem, state, model, proposal)
        bend = 0 * proposal.move if age else _foreseen_bend(problem, state, model, proposal)
        trial = yield from _attempt(problem, state, model, proposal.move, bend, rng)
        if not age and state.pace >= 1:
            trial = yield from _bend(problem, state, model, proposal, trial, rng)
        gain = merit(problem, state, state.y) - merit(problem, state, trial.y)
        doubt = _CHANCE * noise_in_value(problem, state) if state.repeats else 0.0
        ratio, to_blame = (gain + doubt) / (proposal.expected + doubt), trusted and not age
        if ratio > _GOOD or to_blame:
            state.radius = _next_radius(state.radius, trial, ratio)
        if ratio > _TAKEN:
            rise = trial.y - state.y
            _accept(problem, state, trial, gain)
            if min(proposal.expected, gain) < doubt:
                return None if age else Ending.NOISY
            if (
                trial.survey is not None
                or ratio < _SPENT
                or age >= len(trial.move) // problem.workers
            ):
                return None
            model.learn(problem, state, trial.move, rise, fresh=not age)
            age += 1
        elif not to_blame:
            return None
        elif state.radius < state.length / 10:
            return Ending.STALLED
        proposal = propose(problem, state, model, fresh=not age)
        if age and not proposal.cut_short:
            state.promise = abs(first.expected)
    if age:
        return None
    if not problem.parts.is_feasible(state.y):
        return Ending.INFEASIBLE
    promised = max(first.expected, -first.expected / 1e3)  # a clear loss is the program's failure
    if promised > _CHANCE * negligible(problem, state):
        return Ending.STALLED
    return Ending.UNSURE if first.cut_short else Ending.CONVERGED


def _slowed(problem: Problem, state: State, model: Model, proposal: Proposal) -> Proposal:
    move = state.pace * proposal.move
    expected = merit(problem, state, state.y) - merit(problem, state, model.outputs(state.y, move))
    return replace(proposal, move=move, expected=max(expected, state.pace * proposal.expected))


def _next_radius(radius: float, trial: Trial, ratio: float) -> float:
    """After a trial that has gained this `ratio` of its promise."""
    length = norm(trial.move)
    if ratio > _GOOD:
        return max(radius, 2 * length)
    if trial.share < 1 and ratio > _TAKEN:
        return min(radius, 2 * length)
    if ratio >= _POOR:
        return radius
    return length * min(0.5, max(0.2, 0.5 / (1 - ratio)))  # the least of a parabola, within limits


def _attempt(
    problem: Problem, state: State, model: Model, move: Array, bend: Array, rng: np.random.Generator
) -> Batches[Trial]:
    """Try `move + bend`. Spare workers measure the next Jacobian there, and try other shares of
    the move, each with that share squared of the bend."""
    workers, needed = problem.workers, 0
    if workers > 1 and len(move) + 2 <= 2 * workers:
        order, bands = affordable_order(problem, state), bands_to_scout(problem, state)[:2]
        needed = points_for(len(move), order) + 2 * len(bands)
    spare = -needed % workers or workers
    shares = _SHARES[: spare if state.pace >= 1 else 1, None]
    moves, points = shares * move + shares**2 * bend, state.x[None].repeat(len(shares), axis=0)
    points[:, state.active] += moves * model.unit
    points, survey = problem.inside(points), None
    if needed:
        plan = Plan(points[0], None, state.active, order, bands, points[1:])
        survey = yield from measure(problem, state, plan, rng)
        rows = np.vstack([survey.y, survey.others])
    else:
        (rows,) = yield from evaluate(problem, state, points)
    best = 0
    if len(rows) > 1:
        # Far from the constraints a merit may have no bottom, so no share may go further out.
        misses = np.array([violation(problem, state, y) for y in rows])
        allowed = max(violation(problem, state, state.y), misses[0], problem.parts.tolerance)
        gains = merit(problem, state, state.y) - np.array([merit(problem, state, y) for y in rows])
        gains[misses > allowed] = -math.inf
        best = 0 if gains[0] > 0.9 * gains.max() else int(gains.argmax())
    return Trial(
        moves[best], float(shares[best, 0]), points[best], rows[best], moves[0], rows[0], survey
    )


def _foreseen_bend(problem: Problem, state: State, model: Model, proposal: Proposal) -> Array:
    """The correction that `_bend` would find, as far as measured Hessians foresee it."""
    move, hessians = proposal.move, state.hessians
    usable = hessians is not None and hessians.shape[1:] == (len(move),) * 2 and len(hessians) > 1
    if hessians is None or not usable or proposal.damping == math.inf or state.pace < 1:
        return 0 * move
    bent = move
    for _ in range(_MOST_BENDS):
        offset = bent * model.unit
        shifted = state.y + hessians @ offset @ offset / 2
        again = step(problem, state, model, shifted, proposal.damping).move
        if norm(again - move) > _LARGEST_BEND * norm(move):
            break
        bent = again
    return bent - move


def _bend(
    problem: Problem,
    state: State,
    model: Model,
    proposal: Proposal,
    trial: Trial,
    rng: np.random.Generator,
) -> Batches[Trial]:
    """While a trial disappoints, solve again with what the linearization has missed at its end.

    This is Fletcher's second-order correction. It bends a step along a curved valley or constraint.
    """

    def ratio(y: Array) -> float:
        return (merit(problem, state, state.y) - merit(problem, state, y)) / proposal.expected

    best, last, end = trial, trial.whole, trial.end
    for _ in range(_MOST_BENDS if problem.parts.total > 1 else 0):
        if not (ratio(best.y) < _GOOD and proposal.damping < math.inf):
            break
        shifted = end - model.jacobian @ last
        if np.isnan(end[0]):  # The objective may fail just beyond an inequality, so keep off those.
            shifted, limits = state.y.copy(), problem.parts.limits
            shifted[limits][problem.parts.zero :] += (_INSET * norm(last) * state.steepness)[
                problem.parts.zero :
            ]
        bent = step(problem, state, model, shifted, proposal.damping).move
        if np.isnan(end[0]) and norm(bent - last) < _INSET * norm(last) / 2:
            break
        hoped = ratio((state.y if np.isnan(end[0]) else shifted) + model.jacobian @ bent)
        if hoped < max(0.3, ratio(best.y) + 0.2) or norm(bent - last) > _LARGEST_BEND * norm(last):
            break
        trial = yield from _attempt(problem, state, model, proposal.move, bent - proposal.move, rng)
        if ratio(trial.y) > ratio(best.y):
            best = trial
        if not ratio(trial.end) > ratio(end):
            break
        last, end = bent, trial.end
    return best


def _accept(problem: Problem, state: State, trial: Trial, gain: float) -> None:
    """Move to the trial, and adopt any Jacobian that came along.

    For another share of the step than the whole it is interpolated, if that explains the outputs.
    """
    survey, move, before = trial.survey, (trial.x - state.x)[state.active], state.y
    state.x, state.y, state.gain = trial.x, trial.y, state.gain + gain
    if survey is None or np.isnan(survey.y[0]):
        return
    jacobian = state.jacobian + trial.share * (survey.jacobian - state.jacobian)
    foreseen = merit(problem, state, before + (state.jacobian + jacobian) @ move / 2)
    if trial.share == 1 or abs(foreseen - merit(problem, state, trial.y)) < 0.3 * gain:
        adopt(problem, state, replace(survey, x=trial.x, jacobian=jacobian))
        state.brought = trial.share


def restore(problem: Problem, state: State) -> Batches[None]:
    """Go back to the constraints by Broyden's steps, so that a long run has a feasible answer.

    The iterate follows only if that lowers the merit.
    """
    parts, unit = problem.parts, problem.units(state.x)[state.active]
    model, side = Model(unit, state.jacobian * unit, np.eye(len(unit))), replace(state)
    for _ in range(len(unit) // 2):
        if parts.is_feasible(side.y):
            return
        model.jacobian[: parts.limits.start] = 0
        move, x = step(problem, side, model, side.y).move, side.x.copy()
        x[state.active] += move * unit
        ((y,),) = yield from evaluate(problem, state, x[None])
        if not violation(problem, state, y) < violation(problem, state, side.y) / 2:
            return
        model.learn(problem, side, move, y - side.y, fresh=False)
        side.x, side.y = problem.inside(x), y
        if not state.brought and merit(problem, state, y) < merit(problem, state, state.y):
            state.x, state.y = side.x, side.y
