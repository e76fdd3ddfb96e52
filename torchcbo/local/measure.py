"""Measuring: evaluate a point, differences about it and scouts, all in one batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchcbo.local.arrays import ROOM, Array, Batches, Modes, known, norm, row_norms
from torchcbo.local.differences import derivatives, frame, length_for, multiples, random_move
from torchcbo.local.problem import Problem
from torchcbo.local.state import Scouts, State, are_misfits

# The most secants that are kept, and the fewest however large the Jacobian is.
_MOST_SECANTS, _FEWEST_SECANTS = 200, 2
# Fewer failures than one point in so many may be chance.
_SPORADIC = 4
# A scout's rise within so many deviations of the noise is put down to chance.
_CHANCE = 2
# Hessians are bought after so many times their cost: by several workers; by one, first and later;
_SHARED_WAIT, _FIRST_WAIT, _LATER_WAIT = 2, 1, 6
# and early, if modes are dormant, which would be opened for what only a Hessian can gain.
_EARLY_WAIT = 0.3


@dataclass
class Plan:
    """What to measure at `x`, whose outputs `y` are evaluated too if they are None.

    Attributes:
        modes, order: for the differences; see `length_for`.
        bands: of dormant modes, each of which gets a scout.
        others: (n, M) further points that go along.
    """

    x: Array
    y: Array | None
    modes: Modes
    order: int = 1
    bands: Sequence[Modes] = ()
    others: Array | None = None


@dataclass
class Survey:
    """What a `Plan` found. Derivatives are by the plan's modes, not in units, as in `State`."""

    x: Array
    y: Array
    others: Array
    jacobian: Array
    bends: Array
    hessians: Array | None = None
    scouts: Scouts | None = None


def evaluate(problem: Problem, state: State, *groups: Array) -> Batches[list[Array]]:
    """One batch: the rows of outputs for each group of points. A failed point's row is NaN."""
    points, repeats = problem.inside(np.concatenate(groups)), max(state.repeats, 1)
    rows = yield points if repeats == 1 else points.repeat(repeats, axis=0)
    state.waited += -(-len(rows) // problem.workers)
    if repeats > 1:
        rows = rows.reshape(len(points), repeats, -1).mean(axis=1)
    rows = np.where(np.isfinite(row_norms(rows))[:, None], rows, np.nan)
    found, start = [], 0
    for group in groups:
        found.append(rows[start : start + len(group)])
        start += len(group)
    return found


def points_for(modes: int, order: int) -> int:
    """How many points the differences of this order take."""
    return modes * order if order < 3 else modes * (modes + 3) // 2


def affordable_order(problem: Problem, state: State) -> int:
    """The highest order of differences that takes the workers no longer than the lowest."""
    size = len(state.active)
    if has_room_for_hessians(problem, state) and _are_hessians_due(problem, state):
        return 3
    return 2 if state.repeats or 2 * size + 5 <= problem.workers else 1


def has_room_for_hessians(problem: Problem, state: State) -> bool:
    return max(problem.parts.total, len(state.x)) * len(state.active) ** 2 < ROOM


def _are_hessians_due(problem: Problem, state: State) -> bool:
    """Whether they are free, or the run has gone without for long enough to afford them.

    A lone worker buys them only for one number. Several outputs tell more through their secants.
    """
    parts, size = problem.parts, len(state.active)
    rounds = (points_for(size, 3) + 3) / problem.workers
    if rounds <= 1:
        return True
    if problem.workers > 1:
        curved = bool(state.y[0] or state.residuals_bend or parts.constraints)
        return curved and state.waited >= _SHARED_WAIT * rounds
    wait = _FIRST_WAIT if size == len(problem.order) else _EARLY_WAIT
    wait = wait if state.hessians is None else _LATER_WAIT
    return parts.total == 1 and not state.inexact and state.waited >= wait * rounds


def measure(
    problem: Problem, state: State, plan: Plan, rng: np.random.Generator
) -> Batches[Survey]:
    """Carry out a plan: in one batch, unless that has too many numbers or some points fail."""
    axes, lengths = frame(problem, state, plan.x, plan.modes, plan.order)
    most = max(ROOM // (2 * len(plan.x) * problem.workers), 1) * problem.workers
    if axes is not None or plan.order > 2:
        most = len(plan.modes)
    first = Plan(plan.x, plan.y, plan.modes[:most], plan.order, plan.bands, plan.others)
    survey = yield from _measure_block(problem, state, first, axes, lengths[:most], rng)
    blocks = [survey]
    for start in range(most, len(plan.modes), most):
        block = Plan(plan.x, survey.y, plan.modes[start : start + most], plan.order)
        along = lengths[start : start + most]
        blocks.append((yield from _measure_block(problem, state, block, None, along, rng)))
    if len(blocks) > 1:
        survey.jacobian = np.hstack([block.jacobian for block in blocks])
        survey.bends = np.hstack([block.bends for block in blocks])
    return survey


def _measure_block(
    problem: Problem,
    state: State,
    plan: Plan,
    axes: Array | None,
    lengths: Array,
    rng: np.random.Generator,
) -> Batches[Survey]:
    x, count, units = plan.x, len(plan.modes), problem.units(plan.x)
    unit, moves = units[plan.modes], np.zeros((count + len(plan.bands), len(x)))
    if axes is None:
        moves[np.arange(count), plan.modes] = lengths * unit
    else:
        moves[:count, plan.modes] = lengths[:, None] * axes * unit
    # The slopes of misfits give their curvature too, but that of an energy takes a second point.
    scout_order = 1 if are_misfits(problem, state) and plan.order == 1 and not state.inexact else 2
    for row, band in enumerate(plan.bands, count):
        length = max(length_for(state, scout_order), lengths.max(initial=0)) / len(band) ** 0.5
        moves[row] = random_move(problem, x, band, length, rng)

    # Each move has a point ahead, a central difference has one behind too, and Hessians have one
    # for each pair of axes.
    a, b = multiples(problem, x, moves)
    ahead, behind = x + a * moves, x + b * moves
    paired = np.where(np.arange(len(moves)) < count, plan.order, scout_order) > 1
    i, j = np.triu_indices(count, 1) if plan.order > 2 else (plan.modes[:0],) * 2
    # Random noise in the outputs at x misleads a step more than that in any one difference does.
    centre = x[None].repeat(
        0 if plan.y is not None else max(count * bool(state.repeats), 1), axis=0
    )
    others = moves[:0] if plan.others is None else plan.others
    stencil = np.concatenate([ahead, behind[paired], ahead[i] + ahead[j] - x])
    y_centre, rows, y_others = yield from evaluate(problem, state, centre, stencil, others)
    lost = np.isnan(rows[:, 0])
    if plan.order > 2 and 0 < lost.sum() < len(rows) / _SPORADIC:  # Hessians need every point
        (rows[lost],) = yield from evaluate(problem, state, stencil[lost])
    y_a, y_paired, y_both = (
        rows[: len(moves)],
        rows[len(moves) : len(rows) - len(i)],
        rows[len(rows) - len(i) :],
    )
    y, y_b = plan.y, np.full_like(y_a, np.nan)
    if y is None:
        alive = np.isfinite(y_centre[:, 0])
        y = y_centre[alive].mean(axis=0) if alive.any() else y_centre[0]
    y_b[paired] = y_paired
    failed = np.isnan(y_a[:, 0]) & ~paired
    if failed.any() and np.isfinite(y[0]):  # try their other side
        (y_b[failed],) = yield from evaluate(problem, state, behind[failed])

    spans = row_norms(moves / units)[:, None] + 1e-100
    a, b = a * spans, b * spans
    slopes, bends = derivatives(a, y_a - y, b, y_b - y)
    survey = Survey(x, y, y_others, slopes[:count].T / unit, bends[:count].T / unit**2)
    if axes is not None:
        survey.jacobian = slopes[:count].T @ axes / unit
        survey.bends = bends[:count].T @ axes**2 / unit**2
    elif plan.order == 1 and not state.inexact and np.array_equal(plan.modes, state.active):
        survey.jacobian -= a[:count, 0] * unit * known(state.bends) / 2  # their known bias
    if plan.order > 2:
        state.waited = 0
    if plan.order > 2 and np.isfinite(y_both).all() and np.isfinite(bends[:count]).all():
        hessians = bends[:count].T[:, None] * np.eye(count)
        hessians[:, i, j] = hessians[:, j, i] = ((y_both - y_a[i] - y_a[j] + y) / (a[i] * a[j])).T
        back = (np.eye(count) if axes is None else axes) / unit
        survey.hessians = back.T @ hessians @ back
    if plan.bands:
        members = np.zeros((len(plan.bands), len(x)), dtype=bool)
        for member, band in zip(members, plan.bands, strict=True):
            member[band] = True
        slopes, bends = slopes[count:], known(bends[count:])
        if len(state.y) and state.inexact:  # what the noise explains promises nothing
            slopes = np.where(np.abs(slopes * a[count:]) > _CHANCE * state.noise, slopes, 0.0)
        survey.scouts = Scouts(bands=members, slopes=slopes, bends=bends)
    return survey


def adopt(problem: Problem, state: State, survey: Survey) -> None:
    """Take a survey of all active modes. The Jacobian's change since the last is a secant."""
    move, change = (survey.x - state.measured_at)[state.active], survey.jacobian - state.jacobian
    least = state.length if state.inexact else 0.0  # over a shorter move the change is noise
    if norm(move / problem.units(state.x)[state.active]) > least:
        kept = min(max(ROOM // change.size, _FEWEST_SECANTS), _MOST_SECANTS) - 1
        state.moves = np.concatenate([state.moves[-kept:], move[None]])
        state.turns = np.concatenate([state.turns[-kept:], change[None]])
        fits = problem.parts.fits
        lacked, counted = state.y[fits] @ change[fits] @ move, survey.jacobian[fits] @ move
        state.residuals_bend = bool(abs(lacked) > counted @ counted / 2)
    if survey.hessians is not None:
        state.hessians = survey.hessians
        state.moves, state.turns = state.moves[:0], state.turns[:0]
    state.bends = np.where(np.isnan(survey.bends), state.bends, survey.bends)
    state.jacobian, state.scouts, state.measured_at = survey.jacobian, survey.scouts, survey.x
