"""The merit is an augmented Lagrangian, and learns a problem's multipliers."""

import math

import numpy as np
import pytest

from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.table import Columns
from torchcbo.optim.merit import Merit

COLUMNS = Columns(energy=1, zero=1, nonpositive=2, tolerance=1e-6)


def evaluation(x, factors=1.0):
    """Least |x|^2 / 2 with x0 = 1, x1 >= 2 and x2 <= 3, whose multipliers are -1, 2 and 0."""
    table = np.column_stack([(x**2).sum(axis=1) / 2, x[:, 0] - 1, 2 - x[:, 1], x[:, 2] - 3])
    return Evaluation.of_table(table * factors, COLUMNS)


@pytest.fixture
def points():
    return 3 * np.random.default_rng(0).normal(size=(40, 3))


def test_it_is_rockafellars_augmented_lagrangian(points):
    y, w, table = np.array([-0.5, 1.5, 0.0]), np.array([2.0, 3.0, 0.5]), evaluation(points).table
    equality = y[0] * table[:, 1] + w[0] * table[:, 1] ** 2 / 2
    inequalities = (np.maximum(y + w * table[:, 1:], 0) ** 2 - y**2) / (2 * w)
    expected = table[:, 0] + equality + inequalities[:, 1:].sum(axis=1)
    assert Merit(multipliers=y, weights=w).of(table, COLUMNS) == pytest.approx(expected)


def test_the_units_of_the_energy_and_of_each_constraint_change_no_rank(points):
    plain, scaled = evaluation(points), evaluation(points, np.array([1e-9, 1e6, 1e-6, 7]))
    merits = [Merit.for_swarm(each).rank(each).energies for each in (plain, scaled)]
    assert 1e9 * merits[1] == pytest.approx(merits[0])


def test_it_learns_the_multipliers_from_swarms_that_follow_it(points):
    merit, centre, rng = Merit.for_swarm(evaluation(points)), np.zeros(3), np.random.default_rng(1)
    for step in range(300):
        swarm = centre + 0.98**step * rng.normal(size=(40, 3))
        weights = (merit.rank(evaluation(swarm)).energies.argsort().argsort() < 10) / 10
        merit.learn(evaluation(swarm), weights)
        centre = weights @ swarm
    assert merit.multipliers == pytest.approx([-1, 2, 0], abs=0.02)
    assert centre == pytest.approx([1, 2, 0], abs=0.01)


def test_a_failed_particle_ranks_last_and_teaches_nothing(points):
    with_failure = evaluation(np.vstack([points, [math.nan, 0, 0]]))
    merit = Merit.for_swarm(with_failure)
    assert np.array_equal(merit.weights, Merit.for_swarm(evaluation(points)).weights)
    assert merit.rank(with_failure).energies[-1] == math.inf


def test_a_swarm_that_is_one_point_gives_usable_weights():
    weights = Merit.for_swarm(evaluation(np.tile([1.0, 0, 0], (5, 1)))).weights
    assert ((weights > 0) & (weights < math.inf)).all()


def test_where_the_penalty_overflows_the_violation_ranks():
    merit = Merit(multipliers=np.zeros(3), weights=np.ones(3))
    table = np.array([[0, 2e200, 0, 0], [1, 1e200, 0, 0]])
    assert merit.rank(Evaluation.of_table(table, COLUMNS)).leader == 1
