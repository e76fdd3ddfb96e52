"""The formulas against closed forms, and HilbertCBO against the theorems, by Monte Carlo."""

import math

import numpy as np
import pytest
import torch

from torchcbo import HilbertCBO, SineBasis, TraceClassNoise, theory

MODES, PARTICLES, STEPS, RUNS = 6, 8, 20, 300
NOISE = TraceClassNoise.power_law(MODES)
# The noise undoes a third of the drift, so that getting it wrong would show.
SETTINGS = {"lr": 0.1, "drift": 1.0, "sigma": 0.65}
TERMS = {**SETTINGS, "trace": NOISE.trace}
FACTOR = 1 - SETTINGS["lr"] * theory.contraction_rate(**TERMS)
CURVATURE = {"minimum": 0, "semiconvexity": 0, "semiconcavity": 1}


def bumpy(swarm):
    return (swarm.square() + 1 - torch.cos(6 * swarm)).sum(dim=1)


def bowl(swarm):
    return swarm.square().sum(dim=1) / 2


def trajectory(energy, steps, seed, **options):
    """Return the swarms that were evaluated, (steps, N, M), and their variances."""
    options = {"particles": PARTICLES, **SETTINGS, **options}
    opt = HilbertCBO(SineBasis(MODES), NOISE, seed=seed, **options)
    swarms, variances = [], []
    for _ in range(steps):
        swarms.append(opt.swarm.clone())
        opt.step(energy)
        variances.append(opt.variance)
    return torch.stack(swarms), torch.stack(variances)


@pytest.fixture(scope="module")
def runs():
    swarms, variances = zip(
        *(trajectory(bumpy, STEPS, seed, alpha=3.0) for seed in range(RUNS)), strict=True
    )
    return torch.stack(swarms), torch.stack(variances)


def test_pairs_contract_between_the_drifts_rate_and_the_theorems(runs):
    swarms = runs[0]
    distances = (swarms[:, :, 0] - swarms[:, :, 1]).square().sum(dim=-1)
    ratio = (distances[:, 1:] / distances[:, :-1]).mean()
    assert (1 - 0.1) ** 2 < ratio < FACTOR
    means = distances.mean(dim=0)
    assert (means[1:] < means[0] * FACTOR ** torch.arange(1, STEPS)).all()


def test_the_rate_is_attained_by_a_pair_with_one_particle_at_the_consensus():
    swarms, _ = trajectory(bowl, 2, 0, particles=2)
    ratios = []
    for seed in range(1500):
        pair, _ = trajectory(bowl, 2, seed, particles=2, init=swarms[0])
        ratios.append(theory.pair_distance(pair[1]) / theory.pair_distance(pair[0]))
    error = np.std(ratios) / math.sqrt(len(ratios))
    assert abs(np.mean(ratios) - FACTOR) < 3 * error < (FACTOR - 0.9**2) / 2


def test_variance_decays_within_its_bound_and_at_its_rate(runs):
    swarms, variances = runs
    distance = 2 * float(NOISE.trace)  # of two independent draws from the covariance
    assert theory.pair_distance(swarms[:, 0].flatten(0, 1)) == pytest.approx(distance, rel=0.05)
    bounds = [
        theory.variance_bound(n, particles=PARTICLES, pair_distance=distance, **TERMS)
        for n in range(STEPS)
    ]
    slack = torch.tensor(bounds) / variances.mean(dim=0)
    assert 1 < slack[0] < slack[-1]


@pytest.mark.parametrize("seed", range(3))
def test_particles_settle_on_one_common_state(seed):
    swarms, _ = trajectory(bumpy, 400, seed, alpha=3.0)
    assert (swarms[300:] - swarms[-1, 0]).abs().max() < 1e-8
    assert (swarms[0] - swarms[-1, 0]).norm(dim=1).min() > 1e-3


def test_the_largest_step_is_where_the_rate_changes_sign():
    terms = {"drift": 2.0, "sigma": 0.7, "trace": 1.5}
    assert theory.contraction_rate(lr=theory.largest_step(**terms), **terms) == pytest.approx(0)
    assert theory.largest_step(drift=1, sigma=0.2, trace=175) == 0
    assert theory.largest_step(drift=0, sigma=0, trace=1) == 0


def test_a_bound_that_overflows_is_infinite():
    terms = {"lr": 0.5, "drift": 1, "sigma": 9, "trace": 1}
    assert theory.variance_bound(10**6, particles=2, pair_distance=1, **terms) == math.inf


def test_bound_and_condition_match_their_gaussian_closed_forms():
    swarm = 0.5 * torch.randn(50_000, 3, generator=torch.Generator().manual_seed(0))
    weight = (1 + 2 * 0.5**2) ** -1.5  # the mean of exp(-2 |x|^2 / 2)
    bound = theory.error_bound(bowl(swarm) + 7, minimum=7, alpha=2, epsilon=0.3)
    assert bound == pytest.approx(-math.log(0.3 * weight) / 2, abs=3e-3)

    gamma, zeta2 = 0.1, 0.65**2 * 0.1 * float(NOISE.trace)
    right = (2 * gamma * 0.4 + gamma**2 + zeta2) * 2 / (2 * (1 - (1 - gamma) ** 2 - zeta2))
    options = {**CURVATURE, "semiconvexity": 0.4, "alpha": 2, "epsilon": 0.3}
    margin = theory.preparedness(swarm, bowl(swarm), **options, **TERMS)
    assert margin == pytest.approx(math.log(0.7 * weight / (right * 50_000 * 1.5)), abs=2e-2)


def test_a_well_prepared_swarm_keeps_the_weight_that_the_theorem_promises():
    options = {"alpha": 2.0, "init": torch.full((MODES,), 0.1), "scale": 0.2}
    swarms = torch.stack([trajectory(bowl, 80, seed, **options)[0] for seed in range(20)])
    first, last = swarms[:, 0], swarms[:, -1, 0]
    margins = [
        theory.preparedness(swarm, bowl(swarm), alpha=2, epsilon=0.2, **CURVATURE, **TERMS)
        for swarm in first
    ]
    assert np.median(margins) > 0
    bound = theory.error_bound(bowl(first.flatten(0, 1)), minimum=0, alpha=2, epsilon=0.2)
    assert -torch.exp(-2 * bowl(last)).mean().log() / 2 < bound


def test_a_huge_alpha_and_failed_evaluations_leave_the_estimates_finite():
    energies = [5.0, 2.0, math.nan, math.inf]
    assert theory.error_bound(energies, minimum=1, alpha=1e9) == pytest.approx(1, abs=1e-8)
    margin = theory.preparedness(np.eye(4), energies, alpha=1e9, **CURVATURE, **TERMS)
    assert margin == pytest.approx(-2e9)


def test_no_swarm_is_prepared_for_settings_that_do_not_contract():
    terms = {**TERMS, "sigma": 5}
    assert theory.preparedness(np.eye(2), [1, 1], alpha=1, **CURVATURE, **terms) == -math.inf


def test_plateau_iteration_of_an_exponential_approach():
    gaps = 1 + 100 * np.exp(-np.arange(500) / 10)
    assert theory.plateau_iteration(gaps) == math.ceil(10 * math.log(100 / 0.05))
    assert theory.plateau_iteration([0.1] * 50, tolerance=0) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.error_bound([0.5], minimum=1, alpha=1), "minimum=1 is above"),
        (lambda: theory.error_bound([2], minimum=1, alpha=1, epsilon=1), "epsilon"),
        (lambda: theory.error_bound([], minimum=1, alpha=1), "energies must have shape"),
        (lambda: theory.preparedness(np.eye(3), [1], alpha=1, **CURVATURE, **TERMS), r"\(3,\)"),
        (lambda: theory.pair_distance([[1.0, 2.0]]), "N >= 2"),
        (lambda: theory.plateau_iteration([1.0] * 49), "window=50"),
        (lambda: theory.largest_step(drift=-1, sigma=0, trace=1), "drift"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
