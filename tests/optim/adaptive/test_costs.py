"""What residuals, constraints and many unknowns cost, in evaluations to a tolerance."""

import statistics
from dataclasses import replace

import pytest

from benchmarks import problems


def median_cost(benchmark, limit, seeds=3, scalar=False):
    return statistics.median(problems.cost(benchmark, 2 * limit, s, scalar) for s in range(seeds))


@pytest.mark.parametrize(
    ("build", "modes", "limit"),
    [
        (problems.source, 64, 110),
        (problems.source, 4096, 110),
        (problems.darcy, 64, 200),
        (problems.darcy, 1024, 200),
        (problems.chain, 64, 1_000),
        (problems.chain, 1024, 1_000),
        (problems.bryson, 64, 500),
        (problems.bryson, 1024, 500),
        (problems.obstacle, 64, 500),
        (problems.obstacle, 1024, 500),
    ],
)
def test_terms_cost_the_same_few_evaluations_at_any_resolution(build, modes, limit):
    assert median_cost(build(modes), limit, seeds=1) <= limit


@pytest.mark.parametrize(
    "restate",
    [lambda b: problems.rescaled(b, 6), lambda b: problems.rescaled(b, -6), problems.repeated],
    ids=["times 1e6", "times 1e-6", "repeated"],
)
@pytest.mark.parametrize(("build", "limit"), [(problems.chain, 1_000), (problems.bryson, 500)])
def test_restated_constraints_cost_no_more(build, limit, restate):
    assert median_cost(restate(build()), limit, seeds=1) <= 1.3 * limit


def test_thousands_of_inequalities_cost_no_more():
    assert median_cost(problems.bryson(64, points=3_000), 500, seeds=1) <= 650


@pytest.mark.filterwarnings("ignore:.*non-finite")
def test_failing_solves_cost_residuals_a_third_of_what_one_number_does():
    terms, scalar = (median_cost(problems.failing_darcy(), 2_000, scalar=s) for s in (False, True))
    assert 3 * terms <= scalar < 4_000


def test_noisy_predictions_are_fitted_from_residuals():
    noisy = problems.noisy_darcy()
    assert median_cost(replace(noisy, tolerance=100 * noisy.tolerance), 3_000, seeds=1) <= 3_000


def test_the_reactors_residuals_lead_past_its_local_minimum():
    assert median_cost(problems.cstr(), 1_500, seeds=1) <= 3_000


@pytest.mark.parametrize(
    ("build", "size", "limit", "seeds"),
    [
        (problems.sphere, 330, 1_700, 3),
        (problems.sphere, 1_000, 5_000, 1),
        (problems.coupled, 330, 20_000, 1),
        (problems.disc, 32, 7_000, 1),
        (problems.on_bound, 64, 800, 3),
        (problems.rosenbrock, 20, 3_000, 1),
        (problems.darcy, 64, 1_300, 3),
        (problems.rough, 64, 500, 3),
    ],
)
def test_a_smooth_energy_costs_a_few_gradients(build, size, limit, seeds):
    assert median_cost(build(size), limit, seeds, scalar=True) <= limit


def test_the_cost_does_not_jump_where_the_full_matrix_ends():
    below, above = (median_cost(problems.sphere(size), 15_000, seeds=1) for size in (315, 325))
    assert above <= 2.5 * below < 50_000
