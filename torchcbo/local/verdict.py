"""What keeps a point from being called a minimum, although its model promises nothing.

Differences can't see past a kink or across a plateau. The method says so, and leaves the rest to
its caller.
"""

import numpy as np

from torchcbo.local.arrays import Array, known
from torchcbo.local.differences import clearance, length_for
from torchcbo.local.problem import Problem
from torchcbo.local.state import Ending, State

# The kink test's differences are this share of the others' length.
_SHORTER = 0.1
# An unknown has no effect if it moves no output by so many times its noise, over a unit.
_LEAST_EFFECT = 1e3
# A second difference within so many times the noise says nothing.
_CLEAR = 30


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
    if not len(pair):
        return False
    move = np.abs(pair[0] - state.x)[state.active]
    smooth = 3 * np.abs(known(state.bends)) @ move**2 + 1e-3 * np.abs(state.jacobian) @ move
    bend = abs(state.weights @ (rows - state.y).sum(axis=0))
    return bool(bend > np.abs(state.weights) @ (smooth + _CLEAR * state.noise))


def is_flat(problem: Problem, state: State) -> bool:
    """Whether some active unknown moves no output, as on a plateau or a stair."""
    unit = problem.units(state.x)[state.active]
    effects = np.abs(state.jacobian) * unit + np.abs(known(state.bends)) * unit**2
    return bool((effects <= _LEAST_EFFECT * state.noise[:, None]).all(axis=0).any())


def verdict(problem: Problem, state: State, ending: Ending, kinked: bool) -> Ending:
    """How the run ends, if a check's descent has ended so."""
    if ending is not Ending.CONVERGED:
        return ending
    if not state.solved:
        return Ending.STALLED
    if kinked:
        return Ending.KINKED
    return Ending.FLAT if is_flat(problem, state) else Ending.CONVERGED
