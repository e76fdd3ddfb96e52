"""Mehrotra's predictor-corrector method, for a quadratic with absolute values and inequalities.

Each entry is written as `plus - minus`, and each inequality gets a slack. Those are eliminated from
Newton's equations, so an iteration factors one matrix of the Hessian's size, and its time is linear
in the number of entries and inequalities.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.local.arrays import Array
from torchcbo.local.convex.cholesky import cholesky, solve_factored
from torchcbo.local.convex.program import Program, Solution

# It usually ends after 10 to 25 iterations.
_MOST_ITERATIONS = 80
# It ends once the error is this share of the gain.
_OF_GAIN = 1e-10
# With nothing to gain, it ends once the error is this share of the program's scale.
_OF_SCALE = 1e-15
# After a solution, so many iterations that don't improve on it mean that rounding has taken over.
_PATIENCE = 3
# A step goes this share of the way to where a slack or a dual would vanish.
_TO_BOUNDARY = 0.995


@dataclass(frozen=True)
class _Iterate:
    """Or the direction in which one changes.

    Attributes:
        slacks: every `plus`, every `minus`, and then the inequalities' slacks.
        duals: of those: 1 - signs, 1 + signs, and the multipliers.
    """

    point: Array
    slacks: Array
    duals: Array

    def moved(self, direction: "_Iterate", share: float) -> "_Iterate":
        """Along `direction`: to its end, or else that `share` of the way to the boundary."""
        fastest = -min((direction.slacks / self.slacks).min(), (direction.duals / self.duals).min())
        step = share / fastest if fastest > share else 1.0
        return _Iterate(
            self.point + step * direction.point,
            self.slacks + step * direction.slacks,
            self.duals + step * direction.duals,
        )

    @property
    def barrier(self) -> float:
        """The mean product of a slack and its dual, which the method drives to zero."""
        return float(self.slacks @ self.duals) / len(self.slacks)


def solve(program: Program) -> Solution:
    """The best answer that it came to, unchecked."""
    all_rows = np.concatenate([program.kink_rows, program.rows])
    iterate = _first_iterate(program)
    best, least_error, idle = _solution(program, iterate), math.inf, 0
    for _ in range(_MOST_ITERATIONS):
        newton, products = _Newton(program, all_rows, iterate), iterate.slacks * iterate.duals
        predictor = newton.direction(-products)
        centring = (iterate.moved(predictor, 1.0).barrier / iterate.barrier) ** 3
        wanted = centring * iterate.barrier - products - predictor.slacks * predictor.duals
        iterate = iterate.moved(newton.direction(wanted), _TO_BOUNDARY)

        solution = _solution(program, iterate)
        error = program.gap(solution)
        error += program.trespass(solution.point) / program.length * program.scale
        if error < least_error:
            best, least_error, idle = solution, error, 0
        else:
            idle += 1
        if error <= _OF_GAIN * abs(program.change(solution.point)) + _OF_SCALE * program.scale:
            break
        if not iterate.barrier > 0 or (idle >= _PATIENCE and program.is_solved_by(best)):
            break
    return best


def _first_iterate(program: Program) -> _Iterate:
    """At zero, with slacks that leave room for a step of the program's length."""
    values = program.kink_values
    slacks = np.maximum(np.abs(program.room), program.row_norms * program.length) + 1e-150
    curving = program.hessian.diagonal().mean() * program.length**2
    barrier = program.scale / len(values) if len(values) else program.scale + curving
    barrier = max(barrier, 1e-150)
    plus, minus = barrier + np.maximum(values, 0), barrier + np.maximum(-values, 0)
    duals = np.concatenate([np.ones(2 * len(values)), max(barrier, program.scale) / slacks])
    return _Iterate(np.zeros(len(program.slopes)), np.concatenate([plus, minus, slacks]), duals)


def _thirds(program: Program, values: Array) -> tuple[Array, Array, Array]:
    """What belongs to every `plus`, to every `minus`, and to the inequalities."""
    kinks = len(program.kink_values)
    return values[:kinks], values[kinks : 2 * kinks], values[2 * kinks :]


def _solution(program: Program, iterate: _Iterate) -> Solution:
    below_one, above_minus_one, multipliers = _thirds(program, iterate.duals)
    return Solution(iterate.point, multipliers, (above_minus_one - below_one) / 2)


class _Newton:
    """Newton's equations at an iterate, factored. `all_rows` are the kinks', then the others."""

    def __init__(self, program: Program, all_rows: Array, iterate: _Iterate) -> None:
        self.program, self.all_rows, self.iterate = program, all_rows, iterate
        plus, minus, slacks = _thirds(program, iterate.slacks)
        self.gradient = program.gradient(_solution(program, iterate))
        self.misses = all_rows @ iterate.point
        self.misses += np.concatenate([program.kink_values - plus + minus, slacks - program.room])
        plus, minus, slacks = _thirds(program, iterate.slacks / iterate.duals)
        self.weights = 1 / np.concatenate([plus + minus, slacks])
        weighted = all_rows * np.sqrt(self.weights)[:, None]
        self.factor = cholesky(program.hessian + weighted.T @ weighted)

    def direction(self, wanted: Array) -> _Iterate:
        """That which changes the products of the slacks and their duals by `wanted`."""
        iterate, kinks = self.iterate, len(self.program.kink_values)
        plus, minus, slacks = _thirds(self.program, wanted / iterate.duals)
        misses = self.misses + np.concatenate([minus - plus, slacks])
        move = -solve_factored(self.factor, self.gradient + (self.weights * misses) @ self.all_rows)
        forces = self.weights * (self.all_rows @ move + misses)
        duals = np.concatenate([-forces[:kinks], forces])
        return _Iterate(move, (wanted - iterate.slacks * duals) / iterate.duals, duals)
