"""Hessians from secants, against the quadratics that the secants came from."""

import numpy as np
import pytest

from torchcbo.local import curvature


@pytest.fixture
def hessian(rng):
    root = rng.normal(size=(5, 5))
    return root @ root.T + np.eye(5)


def test_bfgs_meets_the_last_secant(hessian, rng):
    moves = rng.normal(size=(3, 5))
    updates, _ = curvature.bfgs(np.full(5, 0.1), moves[:1], 0.1 * moves[:1], moves[:1] @ hessian)
    assert 0.1 * moves[0] + updates.times(moves[0]) == pytest.approx(hessian @ moves[0])


def test_bfgs_stays_positive_definite_where_the_curvature_is_not(rng):
    moves = rng.normal(size=(8, 5))
    updates, _ = curvature.bfgs(np.ones(5), moves, moves, -moves)
    assert np.linalg.eigvalsh(np.eye(5) + updates.matrix())[0] > 0


def test_a_quadratic_is_known_after_a_few_more_secants_than_unknowns(hessian, rng):
    moves = rng.normal(size=(8, 5))
    assert curvature.quasi_newton(np.eye(5), moves, moves @ hessian) == pytest.approx(hessian)


def test_a_mode_that_was_opened_later_keeps_its_curvature(hessian, rng):
    moves = rng.normal(size=(4, 5)) * [1, 1, 1, 1, 0]
    turns = moves @ hessian * [1, 1, 1, 1, np.nan]
    assert curvature.quasi_newton(np.diag([1.0, 1, 1, 1, 7]), moves, turns)[4, 4] == 7


def test_negative_curvature_is_reversed_but_not_along_a_constraint_where_it_is_positive():
    saddle = np.array([[1.0, 2.0], [2.0, 1.0]])
    assert np.linalg.eigvalsh(curvature.convexified(saddle, saddle[:0])) == pytest.approx([1, 3])
    along, across = np.array([1.0, 1.0]), np.array([[1.0, -1.0]]) / 2**0.5
    lifted = curvature.convexified(saddle, across)
    assert along @ lifted @ along == pytest.approx(6) and np.linalg.eigvalsh(lifted)[0] > 0
