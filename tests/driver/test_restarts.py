"""Restarts find the basin that a local search misses, and a solved problem ends soon."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from benchmarks import problems
from torchcbo import EuclideanBasis, SineBasis, Terms, minimize


def test_tries_find_the_cycle_that_a_local_search_misses():
    benchmark = problems.pulses(4)
    options = {"seed": 0, **benchmark.options}
    start, prior = benchmark.start.numpy(), benchmark.prior.numpy()

    def residuals(z):
        return benchmark.terms(torch.from_numpy(z * prior)[None]).residuals[0].numpy()

    assert least_squares(residuals, start, ftol=1e-3).cost > 2 * benchmark.optimum
    target = benchmark.optimum + benchmark.tolerance
    result = minimize(
        benchmark.terms, benchmark.basis, target=target, max_evaluations=9_000, **options
    )
    assert result.success


def test_a_fit_that_was_cut_short_is_finished_and_checked_within_its_budget():
    benchmark = problems.pulses(4)
    options = {"max_evaluations": 7_000, "seed": 0, **benchmark.options}
    result = minimize(benchmark.terms, benchmark.basis, **options)
    assert result.success and result.fun == pytest.approx(benchmark.optimum, rel=1e-6)


def test_one_unknown_in_the_wrong_well_is_drawn_anew():
    def wells(x):  # each unknown has a wide well at 0, and a deeper, narrow one at 1
        return torch.minimum(0.1 + x**2, 10 * (x - 1) ** 2).sum(dim=1)

    assert minimize(wells, EuclideanBasis(6), target=1e-8, max_evaluations=15_000, seed=0).success


def test_large_swarms_see_past_the_ripples_of_residuals():
    def rastrigin(x):
        return Terms(residuals=torch.cat([x - 1, 20**0.5 * torch.sin(math.pi * (x - 1))], dim=1))

    options = {"scale": 3.0, "target": 1e-6, "max_evaluations": 200_000, "seed": 0}
    assert minimize(rastrigin, EuclideanBasis(4), **options).success


ROWS = np.random.default_rng(0).normal(size=(6, 10))
# The objective, its unknowns, its minimum, the most evaluations, and the options.
SMALL = {
    "a start at the optimum": (lambda x: Terms(residuals=x), 2, 0, 150, {"init": [0, 0]}),
    "a start on the active bound": (
        lambda x: Terms(residuals=x + 1),
        1,
        1 / 8,
        150,
        {"init": -0.5, "bounds": (-0.5, 5)},
    ),
    "a bowl on a plane": (
        lambda x: Terms(x.square().sum(dim=1), zero=x[:, 0] + x[:, 1] - 1),
        3,
        1 / 2,
        160,
        {"bounds": (0, 2)},
    ),
    "equations with no objective": (
        lambda x: Terms(0 * x[:, 0], zero=x.numpy() @ ROWS.T - 1),
        10,
        0,
        500,
        {},
    ),
}


@pytest.mark.parametrize("case", SMALL)
def test_a_small_problem_ends_soon(case):
    objective, dim, least, most, options = SMALL[case]
    results = [minimize(objective, EuclideanBasis(dim), seed=seed, **options) for seed in range(5)]
    assert all(each.success and each.fun == pytest.approx(least, abs=1e-5) for each in results)
    assert np.median([each.nfev for each in results]) <= most


def test_the_modes_that_a_jacobian_has_determined_are_not_polled():
    k = torch.arange(1.0, 49.0)
    result = minimize(lambda x: Terms(residuals=(k * x - 1).sinh()), SineBasis(48), seed=0)
    steps = np.diff([0, *result.history["evaluations"]])
    assert result.success and result.fun < 1e-20
    assert steps.max() < 2 * 48  # a poll would fall between two steps


def test_a_saddle_that_the_jacobian_cannot_see_is_no_success():
    def terms(x):  # in the last mode, zero is a maximum, and the minimum is 7/32
        last = x[:, -1:]
        return Terms(residuals=torch.cat([x[:, :-1] - 0.5, last, 1 - 2 * last**2], dim=1))

    result = minimize(terms, SineBasis(12), seed=0)
    assert result.success and result.fun == pytest.approx(7 / 32)


def test_a_long_jacobian_is_not_taken_for_creeping():
    options = {"target": 1e-9, "max_evaluations": 1_500, "particles": 12, "seed": 0}
    assert minimize(lambda x: Terms(residuals=x - 1), EuclideanBasis(300), **options).success
