"""What may be said of the point at which the method ends.

A model that promises nothing does not make a minimum: differences can't see past a kink or across
a plateau, and a Hessian from secants may be too stiff. The method says so, and leaves the rest to
its caller.
"""

import math

import numpy as np

from torchcbo.local.arrays import Array, known, norm, row_norms
from torchcbo.local.differences import LONGEST, clearance, length_for
from torchcbo.local.measure import has_room_for_hessians
from torchcbo.local.problem import DOUBLE, Problem
from torchcbo.local.state import Ending, State, are_misfits, blurred, negligible, noise_in_value

# A check measures so many mixed derivatives, however short the run was.
_FEW_PAIRS = 15
# Measured Hessians hold for so many secants.
_RECENT = 10
# Scaled to a unit diagonal, a Hessian from differences may be off by this much.
_HESSIAN_ERROR = 0.01
# The kink test's differences are this share of the others' length.
_SHORTER = 0.1
# An unknown has no effect if it moves no output by so many times its noise, over a unit.
_LEAST_EFFECT = 1e3
# A second difference within so many times the noise says nothing.
_CLEAR = 30
# A model's promise may be off by this factor.
_MARGIN = 10
# A stalled run is merely unsure if it was promised less than this share of its gain so far.
_TINY = 1e-6
# A change within so many deviations of the noise may be its doing.
_EXPLAINED = 6


def knows_curvature(problem: Problem, state: State) -> bool:
    """Whether the model's Hessian is Gauss-Newton's or was measured.

    One from secants alone may be far too stiff along a valley that no step has followed.
    """
    return _has_recent_hessians(state) or are_misfits(problem, state)


def _has_recent_hessians(state: State) -> bool:
    whole = state.hessians is not None and state.hessians.shape[1] == len(state.active)
    return whole and len(state.moves) <= _RECENT


def checking_order(problem: Problem, state: State) -> int:
    """A check takes central differences, and Hessians too if they add little.

    Misfits need those only to tell a saddle, which a perfect fit is not.
    """
    size, affordable = len(state.active), max(_FEW_PAIRS, state.waited * problem.workers / 2)
    if are_misfits(problem, state):
        perfect = problem.parts.value(state.y) < _TINY**2 * state.first_value
        affordable = 0 if perfect else _FEW_PAIRS
    cheap = size * (size - 1) // 2 <= affordable and has_room_for_hessians(problem, state)
    return 3 if cheap and not state.inexact else 2


def kink_test(problem: Problem, state: State, order: int) -> Array:
    """Two points close about x, along its stiffest mode; none if every mode is at a bound."""
    length, modes = length_for(state, order), state.active[: len(state.stiffness)]
    inner = clearance(problem, state.x)[modes] > length
    if not inner.any():
        return np.empty((0, len(state.x)))
    mode, pair = modes[np.where(inner, state.stiffness, -np.inf).argmax()], np.tile(state.x, (2, 1))
    pair[:, mode] += np.array([1, -1]) * _SHORTER * length * problem.units(state.x)[mode]
    return pair


def is_kinked(state: State, pair: Array, rows: Array) -> bool:
    """Whether the outputs of the `kink_test` bend more than the longer differences would explain.

    Over a tenth of the length a parabola rises by a hundredth, but a kink by a tenth.
    """
    move = np.abs(pair[0] - state.x)[state.active]
    smooth = 3 * np.abs(known(state.bends)) @ move**2 + 1e-3 * np.abs(state.jacobian) @ move
    bend = abs(state.weights @ (rows - state.y).sum(axis=0))
    return bool(bend > np.abs(state.weights) @ (smooth + _CLEAR * state.noise))


def is_flat(problem: Problem, state: State) -> bool:
    """Whether some active unknown moves no output, as on a plateau or a stair."""
    unit = problem.units(state.x)[state.active]
    effects = np.abs(state.jacobian) * unit + np.abs(known(state.bends)) * unit**2
    return bool((effects <= _LEAST_EFFECT * state.noise[:, None]).all(axis=0).any())


def is_saddle(problem: Problem, state: State) -> bool:
    """Whether the Lagrangian clearly bends downwards in a direction that nothing holds.

    The model can't tell, as it reverses such curvature. Without Hessians only single modes show it.
    """
    parts, weights, length = problem.parts, state.weights, length_for(state, 2)
    unit = problem.units(state.x)[state.active]
    free = clearance(problem, state.x)[state.active] > length
    jacobian, holding = state.jacobian * unit, weights != 0
    holding[: parts.limits.start] = False
    holding[parts.limits][: parts.zero] = True
    holding[parts.kinks] = np.abs(weights[parts.kinks]) < 1 - _HESSIAN_ERROR
    fit, normals = jacobian[parts.fits], jacobian[holding]
    diagonal = row_norms(fit.T) ** 2 + weights @ known(state.bends) * unit**2
    noise = _CLEAR * float(np.abs(weights) @ state.noise) / length**2
    across = (np.abs(normals) > _HESSIAN_ERROR * row_norms(normals)[:, None]).any(axis=0)
    if (diagonal[free & ~across] < -noise - _TINY * np.abs(diagonal).max()).any():
        return True
    if state.hessians is None or not _has_recent_hessians(state) or not free.any():
        return False
    from scipy.linalg import null_space

    hessian = fit.T @ fit + np.tensordot(weights, state.hessians, 1) * unit * unit[:, None]
    hessian = hessian[np.ix_(free, free)]
    sizes = np.sqrt(np.abs(hessian).max(axis=0) + noise / _HESSIAN_ERROR + 1e-300)
    normals = normals[:, free] / sizes
    along = null_space(normals / (row_norms(normals)[:, None] + 1e-300)) / sizes[:, None]
    return bool(np.linalg.eigvalsh(along.T @ hessian @ along).min(initial=0) < -_HESSIAN_ERROR)


def gains_along_modes(problem: Problem, state: State) -> Array:
    """(A,) what a move along each mode alone would gain, by the measured slopes and bends only."""
    unit, weights = problem.units(state.x)[state.active], state.weights
    slopes = weights @ state.jacobian * unit
    limits = problem.parts.limits
    curving = row_norms(state.jacobian[problem.parts.fits].T) ** 2 + weights @ known(state.bends)
    curving = curving * unit**2
    if weights[limits].any():  # Only the curvature along the constraints counts, which is unknown.
        curving = np.abs(curving) + norm(weights[limits] @ state.jacobian[limits] * unit)
    below, above = (state.x - problem.lower)[state.active], (problem.upper - state.x)[state.active]
    room = np.where(slopes > 0, below, above)
    slopes, room = np.abs(slopes), np.minimum(room / unit, LONGEST)
    moves = np.where(curving * room > slopes, slopes / curving, room)
    return slopes * moves - curving * moves**2 / 2


def verdict(problem: Problem, state: State, ending: Ending) -> Ending:
    """How the run ends, if a check's descent has ended so."""
    if ending not in (Ending.CONVERGED, Ending.UNSURE, Ending.STALLED):
        return ending
    allowed = _MARGIN * max(blurred(problem, state), state.gap)
    if not state.solved or (ending is Ending.STALLED and state.promise > allowed):
        tiny = _TINY * abs(state.first_value - problem.parts.value(state.y))
        feasible = problem.parts.is_feasible(state.y)
        return Ending.UNSURE if feasible and state.promise < tiny else Ending.STALLED
    if is_saddle(problem, state):
        return Ending.STALLED
    if is_flat(problem, state):
        return Ending.FLAT
    if ending is Ending.UNSURE or gains_along_modes(problem, state).max() > allowed:
        return Ending.UNSURE
    return Ending.CONVERGED if problem.parts.is_feasible(state.y) else Ending.STALLED


def proven_floor(problem: Problem, state: State) -> float:
    """The value below which nothing lies near x; infinite unless the check has shown that.

    It takes several exact outputs, as one number may hide anything. Unless the caller has allowed a
    gap, it also takes a known curvature and no dormant modes: scouts can miss a saddle in one.
    """
    if state.ending is not Ending.CONVERGED or state.inexact or problem.parts.total == 1:
        return math.inf
    whole = knows_curvature(problem, state) and len(state.active) == len(problem.order)
    # Beside a mode that is too stiff for the arithmetic, any damping holds all the others back.
    stiffness = state.stiffness[state.stiffness > 0]
    lopsided = stiffness.min(initial=math.inf) < DOUBLE * stiffness.max(initial=0)
    if (lopsided and are_misfits(problem, state)) or not (whole or state.gap):
        return math.inf
    return problem.parts.value(state.y) - _MARGIN * max(blurred(problem, state), state.gap)


def excused(problem: Problem, state: State) -> float:
    """The change of the value that the noise at x explains, if the run has ended there.

    Noise that calls for the longest differences excuses nothing: an integer unknown looks the same.
    """
    if state.ending not in (Ending.CONVERGED, Ending.UNSURE) or not state.inexact:
        return 0.0
    return _EXPLAINED * noise_in_value(problem, state) if state.length < LONGEST else 0.0


def landing_shape(problem: Problem, state: State) -> Array:
    """In units, the (A, A) axes or (A,) widths of a swarm about x whose values just differ."""
    rise = max(_MARGIN * negligible(problem, state), 1e-200) / len(state.active)
    if state.matrix is None:
        return np.sqrt(rise / (state.stiffness + rise / LONGEST**2))
    curvatures, axes = np.linalg.eigh(state.matrix)
    return axes * np.sqrt(rise / (curvatures.clip(1e-12 * curvatures[-1]) + rise / LONGEST**2))
