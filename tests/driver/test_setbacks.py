"""A failed swarm or a diverging run sends the search elsewhere, and rare failures cost little."""

import math

import pytest
import torch

from benchmarks import problems
from torchcbo import EuclideanBasis, HilbertCBO, SineBasis, Terms, minimize

pytestmark = pytest.mark.filterwarnings("ignore:.*non-finite")


@pytest.fixture
def options(method):
    settings = {"lr": 0.1, "sigma": 1.1, "particles": 60} if method is HilbertCBO else {}
    return {"method": method, "seed": 0, **settings}


@pytest.mark.parametrize("failure", [math.inf, math.nan])
@pytest.mark.parametrize("where", [{"bounds": (0, 10)}, {"scale": 0.3}], ids=["box", "open"])
def test_the_search_goes_on_after_a_first_swarm_that_fails_whole(options, where, failure):
    def energy(x):
        return (x - 6.5).square().sum(dim=1).masked_fill(x[:, 0] < 6, failure)

    result = minimize(
        energy, EuclideanBasis(2), target=0.5, max_evaluations=40_000, **where, **options
    )
    assert result.failures > 0 and math.isfinite(result.fun)
    assert result.success or options["method"] is HilbertCBO  # whose swarms may all stop short


def test_a_solver_that_works_only_near_the_start_is_found_by_narrowing(options):
    def energy(x):
        return (1e4 * x - 1).square().sum(dim=1).masked_fill(x.norm(dim=1) > 1e-3, math.nan)

    assert minimize(energy, EuclideanBasis(2), target=1e-3, **options).success


@pytest.mark.parametrize("budget", [None, 1_000])
def test_an_objective_that_always_fails_ends_with_every_evaluation_counted(options, budget):
    batches = []

    def energy(x):
        batches.append(len(x))
        return torch.full((len(x),), math.nan)

    result = minimize(energy, EuclideanBasis(2), max_evaluations=budget, **options)
    assert not result.success and math.isnan(result.fun) and len(batches) > 1
    assert result.failures == result.nfev == sum(batches) <= (budget or math.inf)


def test_an_outage_in_the_middle_of_a_run_is_outlasted(bowl):
    calls = iter(range(10**6))

    def energy(x):
        return bowl(x) * (math.nan if 3 <= next(calls) < 9 else 1)

    result = minimize(energy, EuclideanBasis(3), seed=0)
    assert result.success and result.fun < 1e-12


def test_a_run_that_diverges_is_followed_by_another():
    def energy(x):  # a slope that falls for ever towards 1, and a well of depth 0 beside the start
        return torch.minimum(1 + (1 + x.square().sum(dim=1)) ** -0.01, 8 * (x - 1).square().sum(1))

    basis = EuclideanBasis(3).float()
    alone = minimize(energy, basis, restarts=0, seed=0)
    assert alone.fun < 1e-6 or not alone.success  # as a rule it runs off
    assert minimize(energy, basis, target=1e-6, max_evaluations=50_000, seed=0).success


def test_an_unbounded_objective_is_no_success_within_a_budget():
    result = minimize(lambda x: x.sum(dim=1), EuclideanBasis(2), max_evaluations=6_000, seed=0)
    assert not result.success and "unbounded" in result.message


def test_three_failures_in_a_hundred_cost_less_than_twice_as_much():
    def evaluations(rate):
        def energy(x):
            misfit = (x - 0.5 ** torch.arange(16)).cumsum(dim=1).square().sum(dim=1)
            return misfit.masked_fill(torch.rand(len(x)) < rate, math.nan)

        results = [minimize(energy, SineBasis(16), target=1e-10, seed=seed) for seed in range(5)]
        assert all(result.success for result in results)
        return sum(result.nfev for result in results)

    assert evaluations(0.03) < 2 * evaluations(0)


def test_a_run_that_is_still_learning_a_discus_is_not_abandoned():
    assert problems.cost(problems.discus(), 7_300, seed=0) <= 7_300


def test_a_box_is_searched_across_its_whole_width():
    def eggholder(x):  # its published minimum is -959.64; within 100 of the middle, above -300
        a, b = x[:, 0], x[:, 1] + 47
        return -b * (a / 2 + b).abs().sqrt().sin() - a * (a - b).abs().sqrt().sin()

    found = [minimize(eggholder, EuclideanBasis(2), bounds=(-512, 512), seed=s) for s in range(10)]
    assert sum(result.fun < -890 for result in found) >= 7


def test_outputs_that_never_change_get_a_warning_early():
    def stale(x):
        return Terms(residuals=torch.ones(len(x), 12))

    with pytest.warns(RuntimeWarning, match="same value .* stale file"):
        minimize(stale, EuclideanBasis(3), max_evaluations=200, seed=0)
