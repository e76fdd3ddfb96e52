"""The Lagrangian's Hessian from the last moves, against the BFGS formula written out."""

import numpy as np
import pytest

from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.secants import Secants

NO_MULTIPLIERS = np.empty(0)


def after(moves, hessians, columns, weights):
    """Of outputs that are quadratic, with these Hessians."""
    secants = Secants.none(len(hessians[0]), columns)
    for move in moves:
        change = np.column_stack([hessian @ move for hessian in hessians])
        secants = secants.after(move, change, columns, weights)
    return secants


@pytest.mark.parametrize("multiplier", [0.0, 5.0])
def test_it_is_bfgs_with_todays_multipliers(rng, quadratic, multiplier):
    energy, constraint, moves = quadratic(6)[0], quadratic(6)[0], rng.normal(size=(4, 6))
    secants = after(moves, [energy, constraint], Columns(zero=1), np.array([1.0, -70.0]))
    true = energy + multiplier * constraint
    matrix = np.diag(true.diagonal())
    for move in moves:
        pushed, change = matrix @ move, true @ move
        matrix += np.outer(change, change) / (move @ change)
        matrix -= np.outer(pushed, pushed) / (move @ pushed)
    found = secants.curvature(np.zeros((6, 6)), true.diagonal(), np.array([multiplier]))
    assert found == pytest.approx(matrix)


def test_residuals_add_their_own_curvature_to_gauss_newtons(rng, quadratic):
    gauss_newton, own, move = quadratic(6)[0], quadratic(6)[0], rng.normal(size=6)
    secants = after([move], [own], Columns(energy=0, residuals=1), np.array([3.0]))
    found = secants.curvature(gauss_newton, 3 * own.diagonal(), NO_MULTIPLIERS)
    assert found @ move == pytest.approx(3 * own @ move)


def test_one_move_along_a_flat_valley_lowers_its_curvature_a_thousandfold():
    stiff, move = np.array([[1.0, -1], [-1, 1]]), np.ones(2)
    secants = after([move], [stiff], Columns(), np.ones(1))
    found = secants.curvature(np.zeros((2, 2)), stiff.diagonal(), NO_MULTIPLIERS)
    assert 0 < move @ found @ move < 1e-3 * (move @ move)


def test_a_saddle_leaves_it_positive_definite(rng):
    saddle = np.diag([3.0, -2, 1, -1])
    secants = after(rng.normal(size=(4, 4)), [saddle], Columns(), np.ones(1))
    found = secants.curvature(np.zeros((4, 4)), np.abs(saddle.diagonal()), NO_MULTIPLIERS)
    assert np.linalg.eigvalsh(found).min() > 0
