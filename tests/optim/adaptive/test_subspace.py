"""The prior, and which modes are opened."""

import pytest
import torch

from torchcbo import AdaptiveCBO, DirectSum, EuclideanBasis, SineBasis, TraceClassNoise, minimize
from torchcbo.optim.handle import Run

K = torch.arange(1, 65, dtype=torch.float64)


def distance_to(centre):
    return lambda swarm: (swarm - centre).square().sum(dim=1)


def active(opt):
    return Run(opt).diagnostics()["swarm/active_dimension"]


def moving(opt):
    return (opt.swarm != opt.swarm[0]).any(dim=0).nonzero().flatten().tolist()


def test_the_first_swarm_has_the_priors_deviation_in_the_largest_modes_only():
    opt = AdaptiveCBO(SineBasis(64), particles=4_000, scale=3.0, seed=0)
    assert moving(opt) == list(range(8))
    torch.testing.assert_close(opt.swarm.std(dim=0)[:8], 3 / K[:8], rtol=0.05, atol=0)


def test_equal_eigenvalues_start_together():
    eigenvalues = torch.tensor(5 * [1.0] + 20 * [0.5] + 10 * [0.1])
    assert active(AdaptiveCBO(EuclideanBasis(35), TraceClassNoise(eigenvalues))) == 25
    assert active(AdaptiveCBO(EuclideanBasis(35), scale=torch.logspace(0, 3, 35))) == 35


def test_a_shuffled_spectrum_gives_the_shuffled_run():
    order, energy = torch.randperm(64), distance_to(1 / K**2)
    plain = AdaptiveCBO(SineBasis(64), seed=0)
    shuffled = AdaptiveCBO(SineBasis(64), TraceClassNoise(1 / K[order] ** 2), seed=0)
    for _ in range(20):
        energies = energy(plain.swarm)
        plain.tell(energies)
        shuffled.tell(energies)
    assert active(plain) > 8
    torch.testing.assert_close(shuffled.swarm, plain.swarm[:, order])


@pytest.mark.parametrize("modes", [12, 800])
def test_a_mode_with_a_zero_eigenvalue_never_moves(modes):
    noise = TraceClassNoise(torch.arange(modes) % 2)
    opt = AdaptiveCBO(EuclideanBasis(modes), noise, init=torch.full((modes,), 0.25), seed=0)
    for _ in range(40):
        assert (opt.swarm[:, ::2] == 0.25).all()
        opt.step(distance_to(1.0))
    assert (opt.consensus[::2] == 0.25).all()
    assert opt.consensus[1::2].mean() > 0.5


def test_each_part_of_a_direct_sum_is_refined(evaluations_to):
    basis = DirectSum(SineBasis(64), EuclideanBasis(3), SineBasis(64))
    centre = torch.cat([1 / K**3, torch.tensor([2.0, -1.0, 0.5]), -1 / K**3])
    opt = AdaptiveCBO(basis, seed=0)
    assert evaluations_to(opt, distance_to(centre), 1e-6, 2_000) <= 2_000
    assert active(opt) < 100


def test_scouts_open_a_lone_fine_mode_and_few_others(evaluations_to):
    centre = torch.zeros(2048, dtype=torch.float64)
    centre[0], centre[1500] = 1.0, 0.3
    opt = AdaptiveCBO(SineBasis(2048), seed=0)
    assert evaluations_to(opt, distance_to(centre), 1e-8, 1_500) <= 1_500
    assert active(opt) < 40
    assert opt.evaluations == 26 * opt.steps


def test_scouts_find_a_fine_mode_behind_kinks(evaluations_to):
    centre = torch.zeros(32, dtype=torch.float64)
    centre[0], centre[25] = 1.0, 0.3
    opt = AdaptiveCBO(SineBasis(32), seed=0)
    assert evaluations_to(opt, lambda x: (x - centre).abs().sum(dim=1), 1e-3, 12_000) <= 12_000


def test_a_signal_in_every_other_mode_is_followed(evaluations_to):
    opt = AdaptiveCBO(SineBasis(64), seed=0)
    assert evaluations_to(opt, distance_to((K % 2 == 0) / K**2), 1e-8, 2_500) <= 2_500


def test_an_objective_that_ignores_the_first_modes_is_solved():
    result = minimize(lambda x: (x[:, 40] - 0.1) ** 2, SineBasis(64), seed=0)
    assert result.success
    assert result.x[40].item() == pytest.approx(0.1, abs=1e-8)


def test_convergence_is_not_declared_while_a_dormant_mode_slopes():
    centre = torch.zeros(64, dtype=torch.float64)
    centre[50] = 1e-3  # the start is already optimal in every mode that is active at first
    result = minimize(lambda x: 1 + distance_to(centre)(x), SineBasis(64), seed=0)
    assert result.success
    assert result.fun - 1 < 1e-12


def test_past_a_few_hundred_modes_only_the_spectrum_is_learned(monkeypatch):
    monkeypatch.setattr("torchcbo.optim.adaptive.scheme.may_drift", lambda *_: False)
    centre = torch.randn(600, dtype=torch.float64) / torch.arange(1, 601) ** 0.25
    noise = TraceClassNoise(torch.cat([torch.ones(300), torch.linspace(0.9, 0.5, 300)]))
    opt = AdaptiveCBO(EuclideanBasis(600), noise, scale=0.1, seed=0)
    for _ in range(700):
        opt.step(lambda x: (x - centre).abs().sum(dim=1))
    assert active(opt) > 320
    assert opt._scheme.known.cloud.covariance.factor is None
    assert opt.best_energy < 0.3 * centre.abs().sum()


@pytest.mark.parametrize("modes", [20, 400])
def test_a_given_swarm_is_evaluated_first_and_then_improved(modes):
    init = 1 + torch.randn(27, modes, dtype=torch.float64)
    opt = AdaptiveCBO(EuclideanBasis(modes), init=init, seed=0)
    assert torch.equal(opt.swarm, init)
    first = opt.step(distance_to(0.0))
    for _ in range(200):
        opt.step(distance_to(0.0))
    assert opt.best_energy < first / 20


def test_a_given_swarm_does_not_make_a_fine_discretization_cost_more(evaluations_to):
    k = torch.arange(1, 1025, dtype=torch.float64)
    opt = AdaptiveCBO(SineBasis(1024), init=torch.randn(26, 1024) / k, seed=0)
    assert evaluations_to(opt, distance_to(k**-2), 2e-5, 1_000) <= 1_000
