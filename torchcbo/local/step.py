"""The step that a model proposes, and whether it is worth a trial.

It has two stages, as in the method of Byrd and Omojokun: how nearly the linearized constraints can
be met within the radius, and then the best step that meets them so nearly. So there is a step even
if they are flat, repeated or contradictory. Absolute values are linearized inside their kinks.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchcbo.local import convex
from torchcbo.local.arrays import Array, Modes, norm, power_of_two, row_norms
from torchcbo.local.convex import Program, Solution
from torchcbo.local.model import LimitedMemory, Model
from torchcbo.local.problem import Problem
from torchcbo.local.region import LONG_STEP, SHORT_STEP, Limits, normal_step, within
from torchcbo.local.state import State, merit, negligible, unresolved, violation

# The share of the radius that meeting the constraints may take.
_NORMAL_SHARE = 0.8
# A used model's step must promise this share of what the dormant modes do.
_OF_DORMANT = 0.03


class Step(NamedTuple):
    """A `move` in units, the outputs' `weights` at its end, and the `damping` that held it."""

    move: Array
    weights: Array
    damping: float


@dataclass(frozen=True)
class Proposal:
    """A `move` in units, and the fall in merit that the model has `expected` of it.

    If the radius has `cut_short` the move, more may lie beyond.
    """

    move: Array
    damping: float
    expected: float
    cut_short: bool
    worthwhile: bool


def propose(problem: Problem, state: State, model: Model, fresh: bool = True) -> Proposal:
    """The step from x. A `fresh` model, as measured, also sets the weights and the penalty."""
    parts, y = problem.parts, state.y
    move, weights, damping = step(problem, state, model, y)
    promised = model.outputs(y, move)
    if fresh:
        state.weights = weights
    if fresh and parts.constraints:  # the penalty must exceed the multipliers, and make it a gain
        needed = 1.5 * norm(weights[parts.limits] * state.steepness)
        relief = violation(problem, state, y) - violation(problem, state, promised)
        if relief > 0:
            needed = max(needed, 2 * (parts.value(promised) - parts.value(y)) / relief)
        state.penalty = max(needed, math.sqrt(needed * state.penalty), state.penalty / 10) or 1.0
    expected = merit(problem, state, y) - merit(problem, state, promised)
    cut_short = norm(move) >= SHORT_STEP * state.radius
    least = (unresolved if cut_short else negligible)(problem, state)
    if not fresh:  # a new Jacobian would open dormant modes, and so gain more
        least = max(least, _OF_DORMANT * state.dormant_gain)
    if not parts.is_feasible(y) and parts.worst_miss(promised) < 0.99 * parts.worst_miss(y):
        least = 0.0
    return Proposal(move, damping, expected, cut_short, expected > least)


def step(
    problem: Problem, state: State, model: Model, y: Array, damping: float | None = None
) -> Step:
    """The best step from x if its outputs were `y`; with this `damping`, or else to the radius."""
    if isinstance(model.extra, LimitedMemory):
        return Step(_wide_step(problem, state, model, model.extra), np.ones(1), 0.0)
    parts, radius = problem.parts, state.radius
    fit, kinks = model.jacobian[parts.fits], model.jacobian[parts.kinks]
    slope, matrix = model.jacobian[0] + y[parts.fits] @ fit, fit.T @ fit + model.extra
    limits, constraints = _limits(problem, state, model, y)
    normal, rows, room, corners = 0 * slope, fit[:0], slope[:0], y[parts.kinks]
    if limits is not None:
        normal = normal_step(limits, _NORMAL_SHARE * radius)
        limits = limits.widened_to(normal)
        rows, room = limits.one_sided()

    enough = norm(slope + np.sign(corners) @ kinks) / radius or abs(matrix.trace()) or 1.0
    # In this unit a program rounds alike, whatever power of two the energy is multiplied by.
    unit = 1.0 if parts.absolute else power_of_two(enough)

    def solve(damping: float) -> Solution | None:
        damped = matrix / unit
        damped.flat[:: len(slope) + 1] += damping / unit
        return convex.solve(Program(damped, slope / unit, rows, room, radius, kinks, corners))

    if damping is None:
        solution, damping = within(radius, solve, enough)
    else:
        solution = solve(damping)
    weights = np.zeros(parts.total)
    state.solved, move = solution is not None, normal if solution is None else solution.point
    weights[0], weights[parts.fits] = 1, y[parts.fits] + fit @ move
    if solution is not None:
        weights[parts.kinks] = solution.signs
    if solution is not None and limits is not None:
        forces = unit * limits.forces(solution)[limits.soft]
        weights[parts.limits][constraints] = forces / state.steepness[constraints]
    return Step(move, weights, damping)


def _limits(problem: Problem, state: State, model: Model, y: Array) -> tuple[Limits | None, Modes]:
    """The constraints and bounds that a step can reach, if any, and which constraints those are."""
    parts, reach = problem.parts, LONG_STEP * state.radius
    below, above = _room(problem, state, model)
    (close,) = (np.minimum(above, -below) <= reach).nonzero()
    if not (len(close) or parts.constraints):
        return None, close
    rows = model.jacobian[parts.limits] / state.steepness[:, None]
    high = -y[parts.limits] / state.steepness
    low = np.where(np.arange(len(high)) < parts.zero, high, -math.inf)
    (near,) = (np.minimum(high, -low) <= reach * row_norms(rows)).nonzero()
    sides = (close[:, None] == np.arange(len(above))).astype(float)
    limits = Limits(
        rows=np.concatenate([rows[near], sides]),
        low=np.concatenate([low[near], np.where(below < -reach, -math.inf, below)[close]]),
        high=np.concatenate([high[near], np.where(above > reach, math.inf, above)[close]]),
        soft=np.arange(len(near) + len(close)) < len(near),
    )
    return limits, near


def _room(problem: Problem, state: State, model: Model) -> tuple[Array, Array]:
    """The least and the greatest move in each active mode."""
    x, active = state.x, state.active
    return (problem.lower - x)[active] / model.unit, (problem.upper - x)[active] / model.unit


def _wide_step(problem: Problem, state: State, model: Model, hessian: LimitedMemory) -> Array:
    """For an energy alone, in time linear in the modes, by Woodbury's identity.

    Modes that press against a bound stay there, and the others are clipped to theirs.
    """
    slope, (below, above) = model.jacobian[0], _room(problem, state, model)
    free = np.where(slope > 0, -below, above) > state.length
    vectors, weights = hessian.updates.used()

    def solve(damping: float) -> Solution:
        inverse = free / (hessian.diagonal + damping)
        scaled = vectors * inverse
        inner = np.diag(1 / weights) + scaled @ vectors.T
        sizes = np.sqrt(np.abs(weights) / np.abs(weights).max(initial=1e-300))
        shares = np.linalg.lstsq(inner * sizes * sizes[:, None], sizes * (scaled @ slope))[0]
        return Solution((sizes * shares) @ scaled - inverse * slope, np.empty(0))

    solution, _ = within(state.radius, solve, norm(slope) / state.radius or 1.0)
    state.solved = solution is not None
    newton = 0 * slope if solution is None else solution.point
    # Clipping can spoil a Newton step, but never a short one down the slope.
    length = min(state.radius / (norm(slope * free) or 1.0), 1 / (hessian.diagonal.max() or 1e-300))
    moves = [move.clip(below, above) for move in (newton, newton / 4, -length * slope)]
    return min(moves, key=lambda move: model.outputs(np.zeros(1), move)[0])
