"""Hessians from secants: moves, and how the gradient has turned over each. Rows are secants."""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.local.arrays import Array, known, norm, power_of_two

# Powell's damping lets a move's curvature fall to this share of what was expected, and no lower.
_LEAST_CURVATURE = 0.2
# SR1 skips an update whose miss is nearer than this cosine to square with the move.
_LEAST_COSINE = 1e-6
# SR1 is preferred if its errors have lately been smaller by this logarithm;
_CLEAR_LEAD = 0.3
# the newest error has this weight in that mean.
_RECENCY = 0.4
# A guessed diagonal is softened by no more than this factor.
_SOFTEST = 0.01
# The multiples of the lowest curvature by which that across the constraints may be lifted.
_LIFTS = 3.0, 30.0, 300.0, 3000.0


@dataclass
class Updates:
    """The matrix `sum of weight * outer(vector, vector)`, which need never be formed."""

    vectors: Array
    weights: Array
    count: int = 0

    @staticmethod
    def with_room(most: int, size: int) -> "Updates":
        return Updates(np.empty((most, size)), np.empty(most))

    def add(self, vector: Array, weight: float) -> None:
        self.vectors[self.count], self.weights[self.count] = vector, weight
        self.count += 1

    def used(self) -> tuple[Array, Array]:
        return self.vectors[: self.count], self.weights[: self.count]

    def times(self, move: Array) -> Array:
        vectors = self.vectors[: self.count]
        return (vectors.dot(move) * self.weights[: self.count]).dot(vectors)

    def matrix(self) -> Array:
        vectors, weights = self.used()
        return (vectors.T * weights) @ vectors


def first_diagonal(measured: Array, moves: Array, turns: Array) -> Array:
    """(A,) as `measured`; where that is NaN, how far each slope turned for how far its mode moved.

    The moves have length 1.
    """
    size = len(measured)
    moves, turns = moves[-size:], known(turns[-size:])
    blend = _SOFTEST / size  # a mode that hardly moved gets the last move's curvature
    turned = np.square(turns).sum(axis=0) + blend * np.square(turns[-1:]).sum()
    guess = np.sqrt(turned / (np.square(moves).sum(axis=0) + blend))
    guess = np.where(np.isnan(measured), guess, measured)
    # BFGS soon raises a curvature, but is slow to lower one. So suit the softest move.
    ratios = np.abs((moves * turns).sum(axis=1)) / (np.square(moves) @ guess + 1e-300)
    return guess * max(ratios.min(initial=1), _SOFTEST)


def bfgs(diagonal: Array, moves: Array, firsts: Array, turns: Array) -> tuple[Updates, Array]:
    """Damped BFGS updates, which forget an outdated curvature; and how far each turn was missed.

    The first matrix is known by its `diagonal` and by `firsts`, its products with the moves.
    A NaN in a turn is taken to be as expected.
    """
    updates, misses = Updates.with_room(2 * len(moves), len(diagonal)), np.empty_like(moves)
    floors, partly = 1e-14 * (np.square(moves) @ diagonal), np.isnan(turns.sum(axis=1))
    for k, (move, turn) in enumerate(zip(moves, turns, strict=True)):
        pushed = firsts[k] + updates.times(move)
        if partly[k]:
            turn = np.where(np.isnan(turn), pushed, turn)
        misses[k] = turn - pushed
        expected, found = move.dot(pushed), move.dot(turn)
        if not expected > floors[k]:
            continue
        if found < _LEAST_CURVATURE * expected:
            turn = pushed + misses[k] * ((1 - _LEAST_CURVATURE) * expected / (expected - found))
            found = _LEAST_CURVATURE * expected
        updates.add(turn, 1 / found)
        updates.add(pushed, -1 / expected)
    return updates, misses


def sr1(diagonal: Array, moves: Array, firsts: Array, turns: Array) -> tuple[Updates, Array]:
    """The same by symmetric updates of rank one, which are exact on a quadratic after one move for
    each unknown, but need not stay positive definite."""
    updates, misses = Updates.with_room(len(moves), len(diagonal)), turns - firsts
    sizes = np.sqrt(diagonal) + 1e-100
    floors = _LEAST_COSINE * np.sqrt(np.square(moves) @ diagonal)
    partly = np.isnan(turns.sum(axis=1))
    for k, (move, miss) in enumerate(zip(moves, misses, strict=True)):
        miss -= updates.times(move)
        if partly[k]:
            miss[np.isnan(miss)] = 0
        along = miss.dot(move)
        if abs(along) > floors[k] * norm(miss / sizes):
            updates.add(miss, 1 / along)
    return updates, misses


def quasi_newton(first: Array, moves: Array, turns: Array) -> Array:
    """The (A, A) `first` matrix, updated by whichever of BFGS and SR1 has lately foreseen the
    turns better. It is positive semidefinite."""
    if not len(moves):
        return first
    diagonal, firsts = np.abs(first.diagonal()), moves @ first
    safe, safe_misses = bfgs(diagonal, moves, firsts, turns)
    exact, exact_misses = sr1(diagonal, moves, firsts, turns)
    errors = np.sqrt(np.square([safe_misses, exact_misses]) @ (1 / (diagonal + 1e-200))) + 1e-100
    recency = _RECENCY * (1 - _RECENCY) ** np.arange(len(moves))[::-1]
    if recency @ np.log(errors[0] / errors[1]) > _CLEAR_LEAD:
        return convexified(first + exact.matrix(), moves[:0])
    return first + safe.matrix()


def convexified(matrix: Array, binding: Array) -> Array:
    """The matrix with any negative curvature reversed.

    What lies across the `binding` constraints, whose normals are rows, is lifted first, since that
    leaves the curvature along them as it is.
    """
    lowest = np.linalg.eigvalsh(matrix)[0]
    if not -math.inf < lowest < 0:
        return matrix
    unit = power_of_two(-lowest)
    across = -lowest * binding.T @ binding
    for lift in _LIFTS if len(binding) else ():
        if np.linalg.eigvalsh(matrix + lift * across)[0] >= 0:
            return matrix + lift * across
    matrix = (matrix + _LIFTS[0] * across) / unit
    sizes = np.sqrt(np.abs(matrix.diagonal()) - 1e-3 * lowest / unit)
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    vectors = vectors * sizes[:, None]
    return unit * (vectors * np.abs(values) @ vectors.T)
