"""Differences and noise, against derivatives and deviations that are known."""

import numpy as np
import pytest

from torchcbo.local import measure, noise
from torchcbo.local.measure import Plan

X = np.array([0.3, -0.2, 0.5])
HESSIAN = np.array([[2.0, 1, 0], [1, 4, -1], [0, -1, 6]])


def outputs(x):
    return np.column_stack([((x @ HESSIAN) * x).sum(axis=1) / 2, x @ [1.0, 2, 3]])


@pytest.mark.parametrize("bounds", [{}, {"upper": X}, {"lower": X - 1e-5, "upper": X + 1e-4}])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_differences_give_the_derivatives_from_within_the_bounds(
    order, bounds, pose, state_at, drive, rng
):
    problem = pose(3, residuals=1, **bounds)
    state = state_at(problem, X, outputs)
    state.length = 1e-6
    plan = Plan(X, None, state.active, order)
    survey = drive(measure.measure(problem, state, plan, rng), outputs)
    assert survey.jacobian == pytest.approx(np.array([HESSIAN @ X, [1, 2, 3]]), abs=1e-5)
    if order > 1:
        assert survey.bends[0] == pytest.approx(HESSIAN.diagonal(), abs=1e-4)
    if order > 2:
        assert survey.hessians[0] == pytest.approx(HESSIAN, abs=1e-4)


def test_a_difference_that_fails_is_taken_on_the_other_side(pose, state_at, drive, rng):
    def walled(x):
        return np.where(x[:, 1:2] > X[1], np.nan, outputs(x))

    problem = pose(3, residuals=1)
    state = state_at(problem, X, walled)
    survey = drive(measure.measure(problem, state, Plan(X, state.y, state.active), rng), walled)
    assert survey.jacobian[1] == pytest.approx([1, 2, 3])


def test_a_wide_jacobian_comes_in_batches_of_bounded_size(pose, state_at, drive, rng):
    problem, sizes, slopes = pose(3_000), [], rng.normal(size=(3_000, 1))

    def plane(x):
        sizes.append(x.size)
        return x @ slopes

    state = state_at(problem, problem.origin, plane)
    survey = drive(measure.measure(problem, state, Plan(state.x, None, state.active), rng), plane)
    assert survey.jacobian == pytest.approx(slopes.T) and max(sizes) <= measure.ROOM


def test_roughness_is_the_deviation_that_a_cubic_leaves(rng):
    places = np.linspace(0, 7, 8)
    rises = (places**3 - 5 * places)[:, None] + 0.01 * rng.normal(size=(8, 2_000))
    assert np.mean(noise.roughness(places, rises) ** 2) == pytest.approx(1e-4, rel=0.1)


@pytest.mark.parametrize("digits", [5, 8, 11])
def test_differences_become_about_the_root_of_the_noise(digits, pose, solve, rng):
    mixing = rng.normal(size=(3, 40))
    data = rng.normal(size=40)
    state, _ = solve(
        pose(3, residuals=40), 0, lambda x: (0 * x[:, 0], (x @ mixing).round(digits) - data)
    )
    assert 0.1 < state.length / 10 ** (-digits / 2) < 10
