"""The quadratic program of a step, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import optimize

from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.subproblem import Subproblem


def step_to(point, zero=(), nonpositive=(), limits=None, radius=100.0, matrix=None):
    """The least |matrix @ d - point|. A constraint is its gradient, and then its value at zero."""
    matrix = np.eye(len(point)) if matrix is None else matrix
    rows = np.array([*zero, *nonpositive], dtype=float).reshape(-1, matrix.shape[1] + 1)
    counts = {"residuals": len(point), "zero": len(zero), "nonpositive": len(nonpositive)}
    jacobian, columns = np.vstack([matrix, rows[:, :-1]]).T, Columns(energy=0, **counts)
    problem = Subproblem(columns, jacobian, None, matrix.T @ matrix, np.ones(len(rows)), limits)
    with np.errstate(all="ignore"):
        return problem.solve(np.append(-np.array(point, dtype=float), rows[:, -1]), radius)


def near(values):
    return pytest.approx(values, abs=1e-4)


def test_without_constraints_it_is_linear_least_squares(rng):
    matrix, data = rng.normal(size=(9, 4)), rng.normal(size=9)
    step = step_to(data, matrix=matrix)
    assert step.offset == pytest.approx(np.linalg.lstsq(matrix, data)[0]) and not step.limited


def test_a_step_cut_short_is_levenberg_and_marquardts(rng):
    matrix, data = rng.normal(size=(9, 4)) * [1, 10, 100, 1e3], rng.normal(size=9)
    step = step_to(data, matrix=matrix, radius=1e-3)
    damped = matrix.T @ matrix + step.damping * np.eye(4)
    assert step.limited and np.linalg.norm(step.offset) == pytest.approx(1e-3, rel=0.35)
    assert step.offset == pytest.approx(np.linalg.solve(damped, matrix.T @ data))


@pytest.mark.parametrize("trial", range(5))
def test_a_random_program_has_scipys_solution_and_stationary_multipliers(trial):
    rng = np.random.default_rng(trial)
    matrix, data, rows = rng.normal(size=(9, 6)), 5 * rng.normal(size=9), rng.normal(size=(8, 6))
    values = -rows @ rng.normal(size=6) - np.append([0, 0], rng.random(6))
    theirs = optimize.minimize(
        lambda d: np.sum((matrix @ d - data) ** 2) / 2,
        np.zeros(6),
        method="SLSQP",
        tol=1e-12,
        constraints=[
            optimize.LinearConstraint(rows[:2], -values[:2], -values[:2]),
            optimize.LinearConstraint(rows[2:], ub=-values[2:]),
        ],
    )
    table = np.column_stack([rows, values])
    step = step_to(data, table[:2], table[2:], matrix=matrix)
    assert step.offset == near(theirs.x) and not step.infeasible
    assert matrix.T @ (matrix @ step.offset - data) + step.multipliers @ rows == near(0)
    assert (step.multipliers[2:] >= 0).all()


def test_bounds_give_bounded_least_squares(rng):
    matrix, data, limits = (
        rng.normal(size=(9, 5)),
        5 * rng.normal(size=9),
        (np.zeros(5), np.ones(5)),
    )
    theirs = optimize.lsq_linear(matrix, data, limits, method="bvls").x
    assert step_to(data, limits=limits, matrix=matrix).offset == near(theirs)


@pytest.mark.parametrize(
    "constraints",
    [
        {"zero": [[1, 1, -1]] * 3},
        {"zero": [[1, 1, -1], [-1e3, -1e3, 1e3]]},
        {"zero": [[1, 1, -1], [0, 0, 0]], "nonpositive": [[0, 0, -1], [0, 0, 0]]},
        {"nonpositive": [[1, 1, -1]] * 5_000},
        {"nonpositive": [[1, 1, -1], [-1, -1, 1]]},
    ],
    ids=["repeated", "scaled", "flat", "thousands", "two-sided"],
)
def test_redundant_constraints_change_nothing(constraints):
    step = step_to([3, 4], **constraints)
    gradients = np.concatenate(list(constraints.values()))[:, :-1]
    assert step.offset == near([0, 1]) and not step.infeasible
    assert step.multipliers @ gradients == near([3, 3])


def test_contradictory_constraints_are_missed_evenly_and_the_rest_is_still_minimized():
    step = step_to([3, 4], zero=[[1, 0, 0], [1, 0, -2]])
    assert step.infeasible and step.offset == pytest.approx([1, 4], abs=0.02)


def test_a_flat_constraint_that_is_missed_does_not_stop_the_step():
    step = step_to([3, 4], zero=[[0, 0, 1]])
    assert step.offset == near([3, 4])


def test_a_constraint_beyond_the_radius_is_approached_and_not_called_contradictory():
    step = step_to([0, 0], zero=[[1, 0, -50]], radius=1.0)
    assert step.limited and not step.infeasible
    assert 0.4 < step.offset[0] <= 1.2 and step.offset[1] == near(0)
