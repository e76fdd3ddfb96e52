"""Evaluations to the optimum, with the default settings."""

import math
import re
import statistics

import pytest
import torch

from benchmarks import evaluations, problems
from torchcbo import AdaptiveCBO, EuclideanBasis, SineBasis


def median_count(benchmark, budget, seeds=3):
    return statistics.median(evaluations.evaluations(benchmark, budget, s) for s in range(seeds))


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (problems.source, 450),
        (problems.darcy, 2_500),
        (problems.l1fit, 2_100),
        (problems.rough, 1_500),
        (problems.hidden, 600),
        (problems.ellipsoid, 1_000),
        (lambda: evaluations.elliptic(orthonormal=True), 500),
        (lambda: evaluations.elliptic(orthonormal=False), 500),
    ],
)
def test_benchmarks_are_solved_within_their_budgets(build, limit):
    assert median_count(build(), 2 * limit) <= limit


def test_a_finer_discretization_costs_no_more_evaluations():
    coarse, fine = (median_count(problems.source(modes), 2_000) for modes in (64, 4096))
    assert fine <= 1.1 * coarse < math.inf


def test_the_drift_halves_the_cost_of_a_smooth_problem():
    with evaluations.drift(False):
        without = median_count(problems.source(), 2_000)
    assert 2 * median_count(problems.source(), 2_000) <= without <= 1_000


@pytest.mark.parametrize("power", [-6, 6])
@pytest.mark.parametrize("build", [problems.source, problems.l1fit])
def test_it_recovers_from_a_scale_a_million_times_off(build, power):
    assert median_count(evaluations.misscaled(build(64), power), 5_000, seeds=1) <= 5_000


@pytest.mark.parametrize(
    ("norm", "budget"),
    [
        pytest.param(lambda y: y.abs().amax(dim=1), 4_000, id="max-norm"),
        pytest.param(lambda y: y.norm(dim=1).sqrt(), 8_000, id="cusp"),
        pytest.param(lambda y: (5 * y).round().square().sum(dim=1), 1_500, id="staircase"),
        pytest.param(lambda y: (3 * y).cosh().prod(dim=1) - 1, 1_500, id="exponential"),
        pytest.param(lambda y: ((y - 1e4).square().sum(dim=1) + 1).sqrt() - 1, 3_000, id="far"),
    ],
)
def test_objectives_far_from_quadratic_are_solved(norm, budget, evaluations_to):
    rotation, centre = torch.linalg.qr(torch.randn(8, 8).double()).Q, torch.randn(8)
    opt = AdaptiveCBO(EuclideanBasis(8), seed=0)
    assert evaluations_to(opt, lambda x: norm((x - centre) @ rotation), 1e-5, budget) <= budget


def test_ripples_on_a_bowl_do_not_trap_the_drift(evaluations_to):
    def ackley(x):
        y = x - 7.3
        ripples = (2 * math.pi * y).cos().mean(dim=1).exp()
        return 20 + math.e - 20 * (-0.2 * y.square().mean(dim=1).sqrt()).exp() - ripples

    for seed in range(3):
        opt = AdaptiveCBO(EuclideanBasis(10), scale=10, seed=seed)
        assert evaluations_to(opt, ackley, 1e-3, 2_500) <= 2_500


def test_the_reactor_reaches_its_global_minimum():
    assert median_count(problems.cstr(), 3_000, seeds=1) <= 3_000


@pytest.mark.parametrize(
    ("factor", "shift", "steps", "tolerance"),
    [
        pytest.param(2.0**-15, 0.0, 50, 0.0, id="a power of two, bit for bit"),
        pytest.param(3.7e-5, -0.012, 25, 1e-4, id="any other, but for rounding"),
    ],
)
def test_a_scaled_and_shifted_objective_gives_the_same_swarms(factor, shift, steps, tolerance):
    # Darcy passes through Gibbs steps, scouting and every stage of the drift.
    darcy = problems.darcy()
    plain, changed = (AdaptiveCBO(darcy.basis, seed=1) for _ in range(2))
    for _ in range(steps):
        plain.step(darcy.energy)
        changed.step(lambda swarm: factor * darcy.energy(swarm) + shift)
        torch.testing.assert_close(changed.swarm, plain.swarm, rtol=0, atol=tolerance)


def test_half_the_learning_rate_takes_half_the_move(bowl):
    full, half = (AdaptiveCBO(SineBasis(8), seed=0) for _ in range(2))
    half.param_groups[0]["lr"] = 0.5
    full.step(bowl)
    half.step(bowl)
    assert full.consensus.norm() > 0.1
    torch.testing.assert_close(half.consensus, full.consensus / 2)


def test_the_table_has_a_row_for_each_problem_and_both_variants():
    header, _, source, l1fit = evaluations.measure(quick=True).splitlines()
    assert "without the drift" in header
    assert source.startswith("| source | 64 |")
    assert re.fullmatch(r"\| l1fit \| 256( \| [\d,]+){2} \|", l1fit)
