"""The model of the outputs about x: their Jacobian, and the curvature of the Lagrangian."""

from dataclasses import dataclass

import numpy as np

from torchcbo.local.arrays import Array, norm, row_norms
from torchcbo.local.curvature import Updates, bfgs, convexified, first_diagonal, quasi_newton
from torchcbo.local.problem import Problem
from torchcbo.local.state import State

# With more active modes than this, and nothing but an energy, the Hessian is not formed.
DENSE_LIMIT = 320
# The residuals' own curvature counts once an iteration gains less than this share of the value.
_SLOW = 0.2
# One trial changes the curvature along its move by no more than this factor.
_MOST_RESCALING = 10.0


@dataclass
class LimitedMemory:
    """A diagonal matrix and its updates, as in L-BFGS."""

    diagonal: Array
    updates: Updates

    def __matmul__(self, move: Array) -> Array:
        return self.diagonal * move + self.updates.times(move)


@dataclass
class Model:
    """Moves are in units, and in the active modes only.

    Attributes:
        unit: (A,) of each active mode.
        jacobian: (T, A) by such moves.
        extra: (A, A) what the Lagrangian's Hessian has beyond Gauss-Newton's matrix.
    """

    unit: Array
    jacobian: Array
    extra: Array | LimitedMemory

    def outputs(self, y: Array, move: Array) -> Array:
        """After a move from outputs `y`, with the `extra` curvature booked to the energy."""
        outputs = y + self.jacobian @ move
        outputs[0] += move @ (self.extra @ move) / 2
        return outputs

    def learn(self, problem: Problem, state: State, move: Array, rise: Array, fresh: bool) -> None:
        """Move on to the end of a step, over which the outputs had this `rise`.

        A `fresh` Jacobian is a tangent, so what it missed is curvature: the slope along the move
        has changed by twice the miss. Otherwise this is Broyden's update.
        """
        missed, turn, dual = rise - self.jacobian @ move, self.extra @ move, move / (move @ move)
        bend, counted = move @ turn, norm(self.jacobian[problem.parts.fits] @ move) ** 2
        if fresh and bend > 1e-3 * counted and isinstance(self.extra, np.ndarray):
            factor = float(2 * state.weights @ missed / bend)
            factor = min(max(factor, 1 / _MOST_RESCALING), _MOST_RESCALING)
            self.extra = self.extra + (factor - 1) / bend * turn[:, None] * turn
            turn = factor * turn
        self.jacobian = self.jacobian + (1 + fresh) * missed[:, None] * dual
        self.jacobian[0] += turn - (move @ turn) * dual  # across the move, follow the curvature


def build_model(problem: Problem, state: State, soften: bool = True) -> Model:
    """The model at x, whose Hessian is left in the state too.

    That is Gauss-Newton's matrix plus a diagonal or a measured Hessian, updated over the secants.
    It is rebuilt each time with the present weights, so that no outdated multiplier stays in it.
    Without `soften`, a measured diagonal is left as it is.
    """
    parts, unit = problem.parts, problem.units(state.x)[state.active]
    jacobian, weights = state.jacobian * unit, state.weights.copy()
    if parts.constraints:
        _weigh_constraints(problem, state, jacobian[parts.limits])
    if not (state.residuals_bend and state.gain < _SLOW * abs(parts.value(state.y))):
        weights[parts.fits] = 0
    lengths = row_norms(state.moves / unit)[:, None]
    moves, turns = state.moves / unit / lengths, weights @ state.turns * unit / lengths
    diagonal = np.abs(weights @ state.bends) * unit**2
    if soften or np.isnan(diagonal).any():
        diagonal = first_diagonal(diagonal, moves, turns)
    if parts.total == 1 and len(unit) > DENSE_LIMIT:
        state.matrix, state.stiffness = None, diagonal
        updates = bfgs(diagonal, moves, moves * diagonal, turns)[0]
        return Model(unit, jacobian, LimitedMemory(diagonal, updates))

    gauss_newton = jacobian[parts.fits].T @ jacobian[parts.fits]
    first = gauss_newton + np.diag(diagonal)
    if state.hessians is not None:
        old = slice(state.hessians.shape[1])
        whole = np.tensordot(weights, state.hessians, 1) * unit[old] * unit[old, None]
        first[old, old] = gauss_newton[old, old] + whole
        normals = jacobian[parts.limits] / state.steepness[:, None]
        first = convexified(first, normals[weights[parts.limits] != 0])
    state.matrix = quasi_newton(first, moves, moves @ gauss_newton + turns)
    state.stiffness = state.matrix.diagonal().copy()
    return Model(unit, jacobian, state.matrix - gauss_newton)


def _weigh_constraints(problem: Problem, state: State, slopes: Array) -> None:
    """Count each constraint's miss in its own slope, so that their units don't matter.

    One that has got worse keeps its old slope, or a steeper one could excuse any miss.
    """
    steepness, misses = (
        np.maximum(row_norms(slopes), state.steepness / 2),
        problem.parts.misses(state.y),
    )
    worse = misses > np.maximum(state.misses, state.steepness / 10)
    state.steepness = np.where(worse, state.steepness, np.where(steepness > 0, steepness, 1))
    state.misses = misses
