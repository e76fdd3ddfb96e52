"""Steps within a radius, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize

from torchcbo.local.curvature import bfgs
from torchcbo.local.model import LimitedMemory, Model
from torchcbo.local.region import LONG_STEP, SHORT_STEP, Limits, normal_step
from torchcbo.local.step import step


@pytest.fixture
def step_of(state_at):
    def best(problem, y, jacobian, extra, radius):
        state = state_at(problem, problem.origin, lambda x: y[None])
        state.radius, state.steepness = radius, np.ones(problem.parts.constraints)
        return step(problem, state, Model(problem.scale, jacobian, extra), y)

    return best


@pytest.mark.parametrize("radius", [1e-6, 1e-2, 1e3])
def test_a_fit_takes_gauss_newtons_step_or_else_levenberg_and_marquardts(
    radius, pose, step_of, rng
):
    fit, y = rng.normal(size=(9, 4)) * np.logspace(0, 3, 4), rng.normal(size=9)
    jacobian = np.vstack([np.zeros(4), fit])
    move, _, damping = step_of(pose(4, residuals=9), np.r_[0, y], jacobian, 0 * np.eye(4), radius)
    assert move == pytest.approx(-np.linalg.solve(fit.T @ fit + damping * np.eye(4), y @ fit))
    whole = np.linalg.norm(np.linalg.lstsq(fit, y)[0])
    assert min(SHORT_STEP * radius, 0.999 * whole) <= np.linalg.norm(move) <= LONG_STEP * radius


def test_a_constrained_step_and_its_multipliers_are_those_of_the_quadratic_program(
    pose, step_of, rng
):
    jacobian, y = rng.normal(size=(7, 4)), np.r_[0, 0.01, -np.abs(rng.normal(size=5)) / 3]
    problem = pose(4, zero=1, nonpositive=5, lower=-1.0, upper=1.0)
    move, weights, _ = step_of(problem, y, jacobian, np.eye(4), 100.0)
    limits = optimize.LinearConstraint(jacobian[1:], np.r_[-y[1], [-np.inf] * 5], -y[1:])
    best = optimize.minimize(
        lambda d: jacobian[0] @ d + d @ d / 2,
        np.zeros(4),
        method="SLSQP",
        bounds=[(-1, 1)] * 4,
        constraints=limits,
        tol=1e-12,
    )
    assert move == pytest.approx(best.x, abs=1e-5)
    assert (weights @ jacobian + move)[np.abs(move) < 0.999] == pytest.approx(0, abs=1e-6)


def test_contradictory_limits_are_missed_least_in_the_sum_of_squares():
    rows, aims = np.array([[1.0, 0], [1, 0], [1, 0], [0, 1]]), np.array([1.0, 2, 6, 0])
    move = normal_step(Limits(rows, aims, aims, np.ones(4, dtype=bool)), 10.0)
    assert move == pytest.approx([0.9 * 3, 0], abs=1e-6)  # a tenth is left, to leave a choice


def test_a_wide_step_is_the_dense_one(pose, step_of, rng):
    diagonal, moves, slope = 1 + rng.random(30), rng.normal(size=(4, 30)), rng.normal(size=(1, 30))
    updates, _ = bfgs(diagonal, moves, moves * diagonal, 3 * moves)
    wide = step_of(pose(30), np.zeros(1), slope, LimitedMemory(diagonal, updates), 100.0).move
    assert wide == pytest.approx(-np.linalg.solve(np.diag(diagonal) + updates.matrix(), slope[0]))
