"""Plateaus, noise, bounds, tiny swarms, long runs and checkpoints."""

import copy
import io
import math

import pytest
import torch

from benchmarks import evaluations, problems
from torchcbo import AdaptiveCBO, EuclideanBasis, SineBasis, minimize
from torchcbo.optim.errors import SearchError
from torchcbo.optim.handle import Run

# Few modes are searched on the host with a full covariance, many on the device without.
both_searches = pytest.mark.parametrize("modes", [3, 400])


def run(opt, energy, steps):
    for _ in range(steps):
        opt.step(energy)
    return opt


@both_searches
def test_a_constant_objective_widens_the_search_and_never_converges(modes, dtype):
    opt = AdaptiveCBO(EuclideanBasis(modes).to(dtype), seed=0)
    widths = []
    for _ in range(150):
        opt.tell(torch.ones(26))
        widths.append(opt.variance.item())
        assert not Run(opt).status().converged
    assert 1e12 * widths[0] < max(widths) < math.inf
    assert not opt.consensus.any()


@both_searches
def test_a_slope_beyond_a_plateau_is_found(modes, evaluations_to):
    opt = AdaptiveCBO(EuclideanBasis(modes), scale=1e-3, seed=0)
    assert evaluations_to(opt, lambda x: (x[:, 0] - 50).abs().clamp(max=40), 1, 5_000) <= 5_000


@both_searches
def test_an_endless_flat_minimum_is_not_taken_for_divergence(modes, dtype):
    opt = AdaptiveCBO(EuclideanBasis(modes).to(dtype), seed=0)
    run(opt, lambda x: (3 - x[:, 0]).relu(), 300)
    assert opt.best_energy == 0
    assert Run(opt).status().converged
    assert opt.consensus.abs().max() < 1e3


@both_searches
def test_an_unbounded_objective_raises_before_overflow(modes, dtype):
    opt = AdaptiveCBO(EuclideanBasis(modes).to(dtype), seed=0)
    with pytest.raises(SearchError, match="unbounded"):
        run(opt, lambda x: x.sum(dim=1), 300)
    assert opt.swarm.isfinite().all()


def test_it_leaves_a_start_about_which_the_objective_is_symmetric(evaluations_to):
    opt = AdaptiveCBO(EuclideanBasis(4), scale=0.1, seed=0)
    assert evaluations_to(opt, lambda x: ((x**2 - 1) ** 2).sum(dim=1), 1e-10, 3_000) <= 3_000


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize("failure", [math.nan, math.inf, 1e308])
def test_a_swarm_that_fails_everywhere_but_at_its_centre_narrows(failure, bowl, evaluations_to):
    def energy(swarm):
        return torch.where(swarm.norm(dim=1) < 3, bowl(swarm), failure)

    opt = AdaptiveCBO(EuclideanBasis(5), scale=1e4, seed=0)
    assert evaluations_to(opt, energy, 1e-10, 1_500) <= 1_500


def test_a_minimum_on_the_wall_of_an_exact_penalty_is_reached(evaluations_to):
    def energy(x):  # the nearest point to the origin with a sum of 30 is all ones
        return x.square().sum(dim=1) + 1e3 * (30 - x.sum(dim=1)).relu() - 30

    assert evaluations_to(AdaptiveCBO(EuclideanBasis(30), seed=0), energy, 1e-5, 20_000) <= 20_000


def test_more_modes_than_a_full_covariance_holds_are_not_taken_for_stagnation():
    k = torch.arange(1.0, 513.0, dtype=torch.float64)
    result = minimize(
        lambda x: (k * x - k**-2).square().sum(dim=1), SineBasis(512), target=1e-11, seed=0
    )
    assert result.success


def test_an_ill_conditioned_l1_fit_does_not_collapse_in_its_valleys():
    rotation = torch.linalg.qr(torch.randn(16, 16, dtype=torch.float64)).Q
    axes = rotation * torch.logspace(0, 3, 16)
    result = minimize(lambda x: ((x - 1) @ axes).abs().sum(dim=1), EuclideanBasis(16), seed=0)
    assert result.success and result.fun < 1e-6


@pytest.mark.parametrize("first", ["far", "penalized"])
def test_a_huge_first_energy_does_not_make_later_ones_look_converged(first, dtype):
    rosenbrock = problems.rosenbrock(10).energy
    energy, init = {
        "far": (rosenbrock, 300.0),
        "penalized": (lambda x: torch.where(x[:, 0] > 3, rosenbrock(x - 4), 1e20), 0.0),
    }[first]
    result = minimize(energy, EuclideanBasis(10).to(dtype), init=init, restarts=0, seed=0)
    assert result.fun < 1e-6 or result.fun == pytest.approx(3.9866, abs=1e-3)  # its two minima


@pytest.mark.parametrize("seed", range(3))
def test_a_swarm_too_narrow_to_see_past_the_noise_widens(seed, bowl):
    opt = AdaptiveCBO(EuclideanBasis(6), scale=1e-7, seed=seed)
    run(opt, lambda x: bowl(x) + 1e-3 * torch.randn(len(x)), 300)
    assert bowl(opt.consensus[None]) < 1e-3


def test_additive_noise_is_averaged_away():
    assert evaluations.noisy_gap(seed=0) < 1e-4


@pytest.mark.parametrize(
    "disturb",
    [
        pytest.param(lambda e: e * (0.2 * torch.randn_like(e)).exp(), id="multiplicative"),
        pytest.param(lambda e: e + 1e-5 * torch.empty_like(e).cauchy_(), id="heavy-tailed"),
        pytest.param(lambda e: e + torch.randn(()), id="shared by the swarm"),
    ],
)
def test_other_noise_is_noticed_and_overcome(disturb, bowl):
    opt = run(AdaptiveCBO(EuclideanBasis(6), seed=0), lambda x: disturb(bowl(x)), 200)
    assert Run(opt).random
    assert bowl(opt.consensus[None]) < 1e-5


@both_searches
def test_a_deterministic_objective_is_not_called_noisy(modes, bowl, dtype):
    assert not Run(run(AdaptiveCBO(EuclideanBasis(modes).to(dtype), seed=0), bowl, 60)).random


@pytest.mark.parametrize("modes", [30, 400])
def test_minibatches_keep_improving_the_consensus(modes, bowl):
    opt = AdaptiveCBO(EuclideanBasis(modes), scale=0.1, seed=0)
    gaps = [
        bowl(run(opt, lambda x: bowl(x + 0.03 * torch.randn(modes)), steps).consensus[None])
        for steps in (80, 720)
    ]
    assert gaps[1] < gaps[0] / 1.5
    assert gaps[1] < modes * 0.03**2 / 3  # a third of one minibatch's error


def test_many_modes_of_unequal_curvature_each_get_their_scale():
    stiffness = torch.logspace(0, 3, 400, dtype=torch.float64)
    opt = run(AdaptiveCBO(EuclideanBasis(400), seed=0), lambda x: (x - 1) ** 2 @ stiffness, 1_500)
    assert opt.best_energy < 1e-5 * stiffness.sum()


@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        (0.0, math.inf),
        (-math.inf, 0.4),
        (9.9, 10.1),
        ([0.0, 0.7, -1e9, 0.0], [0.5, 0.7, 1e9, 0.1]),
        (0.3, 0.3),
    ],
)
def test_the_nearest_point_of_a_box_is_reached_from_inside(lower, upper, dtype):
    centre = torch.tensor([1.0, -2.0, 0.25, 3.0], dtype=dtype)
    low, high = torch.tensor(lower, dtype=dtype), torch.tensor(upper, dtype=dtype)
    opt = AdaptiveCBO(EuclideanBasis(4).to(dtype), bounds=(low, high), seed=0)
    for _ in range(80):
        assert ((low <= opt.swarm) & (opt.swarm <= high)).all()
        opt.step(lambda x: (x - centre).square().sum(dim=1))
    tolerance = 10 * torch.finfo(dtype).eps ** 0.5
    torch.testing.assert_close(opt.best, centre.clamp(low, high), rtol=0, atol=tolerance)


@pytest.mark.parametrize("particles", [2, 3, 4, 5, 7, 13])
@pytest.mark.parametrize("modes", [1, 3])
def test_tiny_and_odd_swarms_converge(particles, modes, bowl, evaluations_to):
    opt = AdaptiveCBO(EuclideanBasis(modes), particles=particles, seed=0)
    assert evaluations_to(opt, bowl, 1e-10, 2_000) <= 2_000
    assert opt.swarm.shape == (particles, modes)


@pytest.mark.parametrize(
    "energy",
    [
        pytest.param(lambda x: x.square().sum(dim=1), id="zero at zero"),
        pytest.param(lambda x: 5 + (x - 1).abs().sum(dim=1), id="kinked"),
        pytest.param(lambda x: (x.sum(dim=1) - 1) ** 2, id="underdetermined"),
    ],
)
def test_a_run_far_past_convergence_stays_put(energy, dtype):
    opt = run(AdaptiveCBO(EuclideanBasis(3).to(dtype), init=[0.5, 0.1, 2.0], seed=0), energy, 250)
    assert Run(opt).status().converged
    consensus = opt.consensus
    run(opt, energy, 500)
    assert opt.swarm.isfinite().all()
    torch.testing.assert_close(opt.consensus, consensus, rtol=0, atol=1e-3)


def test_an_objective_that_loses_digits_converges_promptly(bowl):
    opt = AdaptiveCBO(EuclideanBasis(5), seed=0)
    while not Run(opt).status().converged and opt.steps < 100:
        opt.step(lambda x: 1 + bowl(x) + 1e-11 * torch.sin(1e13 * x.sum(dim=1)))
    assert Run(opt).status().converged
    assert opt.best_energy < 1 + 1e-10


@pytest.mark.parametrize("case", ["darcy", "plateau", "wide"])
def test_a_checkpoint_after_any_step_resumes_bit_for_bit(case, bowl):
    basis, energy, options = {
        "darcy": (SineBasis(64), problems.darcy().energy, {}),
        "plateau": (SineBasis(20), lambda x: (x - 0.4).round().abs().sum(dim=1), {"scale": 0.01}),
        "wide": (EuclideanBasis(400), bowl, {"bounds": (-1, 0.5), "scale": 0.01}),
    }[case]
    unbroken = AdaptiveCBO(basis, seed=0, **options)
    resumed = copy.deepcopy(unbroken)
    for step in range(50):
        file = io.BytesIO()
        torch.save(resumed.state_dict(), file)
        resumed = AdaptiveCBO(basis, seed=step + 1, **options)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        unbroken.step(energy)
        resumed.step(energy)
        assert torch.equal(unbroken.swarm, resumed.swarm)


# Mirrored pairs about the start of an odd objective measure a slope, and no curvature at all.


def test_a_linear_objective_reaches_the_corner_of_a_symmetric_box():
    result = minimize(lambda x: -x.sum(dim=1), EuclideanBasis(5), bounds=(-1, 1), seed=0)
    assert result.success and result.fun == pytest.approx(-5)


def test_a_sum_of_sines_is_minimized_near_the_start():
    result = minimize(lambda x: x.sin().sum(dim=1), EuclideanBasis(5), seed=0)
    assert result.success and result.fun == pytest.approx(-5) and result.x.abs().max() < 100
