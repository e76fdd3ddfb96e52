"""Convex programs, against closed forms and SciPy's linear programming."""

import numpy as np
import pytest
from scipy import optimize

from torchcbo import EuclideanBasis, Terms, minimize
from torchcbo.local import convex
from torchcbo.local.convex import interior_point, least_distance


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def quadratic(rng):
    matrix, rows = rng.normal(size=(9, 6)), rng.normal(size=(12, 6))
    room = rows @ rng.normal(size=6) + rng.random(12)
    return convex.Program(matrix.T @ matrix, 20 * rng.normal(size=6), rows, room, length=3.0)


def test_absolute_values_shrink_a_point_as_soft_thresholding_does():
    point, eye = np.array([-3.0, -0.5, 0.0, 0.9, 2.0]), np.eye(5)
    solution = convex.solve(convex.Program(eye, -point, eye[:0], point[:0], 1.0, eye, 0 * point))
    assert solution.point == pytest.approx([-2, 0, 0, 0, 1], abs=1e-8)
    assert solution.signs == pytest.approx(point.clip(-1, 1), abs=1e-8)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_an_l1_fit_under_inequalities_is_a_linear_program(rng, unit):
    matrix, data, rows = rng.normal(size=(40, 5)), rng.normal(size=40), rng.normal(size=(3, 5))
    theirs = optimize.linprog(
        np.r_[np.zeros(5), np.ones(40)],
        np.block([[matrix, -np.eye(40)], [-matrix, -np.eye(40)], [rows, np.zeros((3, 40))]]),
        np.r_[data, -data, -np.ones(3)],
        bounds=(None, None),
    )
    flat = 1e-12 * unit * np.eye(5)
    program = convex.Program(flat, np.zeros(5), rows, -np.ones(3), 1.0, unit * matrix, -unit * data)
    solution = convex.solve(program)
    assert solution.point == pytest.approx(theirs.x[:5], abs=1e-6)
    assert solution.multipliers / unit == pytest.approx(-theirs.ineqlin.marginals[-3:], abs=1e-5)


def test_the_two_methods_agree(rng):
    program = quadratic(rng)
    first, second = least_distance.solve(program), interior_point.solve(program)
    assert first.point == pytest.approx(second.point, abs=1e-6) and first.multipliers.any()
    assert first.multipliers == pytest.approx(second.multipliers, abs=1e-5)


def test_the_tip_of_a_thin_wedge_is_found():
    rows, tip = np.array([[0.2, -1.0], [-0.20002, 1.0]]), np.array([-1e-4, 5e-4])
    program = convex.Program(1e-6 * np.eye(2), np.array([0.5, 0]), rows, rows @ tip, length=5.0)
    assert convex.solve(program).point == pytest.approx(tip, abs=1e-3)


def test_contradictory_inequalities_get_no_answer():
    rows, room = np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0])
    with np.errstate(all="ignore"):
        assert not convex.solve(convex.Program(np.eye(1), np.zeros(1), rows, room, 1.0))


@pytest.fixture(params=[0.0, 0.5, 1.1])
def wrong_nnls(request, monkeypatch):
    right = optimize.nnls
    monkeypatch.setattr(optimize, "nnls", lambda *a, **k: (request.param * right(*a, **k)[0], 0.0))


def test_a_wrong_answer_of_nnls_is_noticed_and_replaced(rng, wrong_nnls):
    program = quadratic(rng)
    assert convex.solve(program).point == pytest.approx(interior_point.solve(program).point)


def test_a_minimax_fit_does_not_depend_on_nnls(wrong_nnls):
    """The best line through x^2 on [0, 1] misses by 1/8."""
    x = np.linspace(0, 1, 21)

    def terms(swarm):
        height, slope, bound = swarm.numpy().T[..., None]
        misses = height + slope * x - x**2
        return Terms(bound[:, 0], nonpositive=np.hstack([misses - bound, -misses - bound]))

    result = minimize(terms, EuclideanBasis(3), target=1 / 8 + 1e-5, restarts=0, seed=0)
    assert result.success and result.fun == pytest.approx(1 / 8, abs=1e-5)
