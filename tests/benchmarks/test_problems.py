import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import solve_banded
from scipy.optimize import least_squares, minimize, rosen

import torchcbo
from benchmarks import problems
from torchcbo.problems.problem import feasible_value

CELLS = (np.arange(2048) + 0.5) / 2048


def finite_volume_pressures(log_permeability):
    a = np.exp(log_permeability) * 2048**2
    bands = np.array([-a[:-1], a[:-1] + a[1:], -a[1:]])
    return solve_banded((1, 1), bands, np.full(2047, 10.0))[127::128]


def test_darcy_minimum_matches_least_squares_on_finite_volumes():
    k = np.arange(16)
    modes = np.where(k == 0, 1, math.sqrt(2))[:, None] * np.cos(math.pi * k[:, None] * CELLS)
    truth = 0.8 * np.sin(2 * math.pi * CELLS) + 0.7 * (abs(CELLS - 0.6) < 0.15)
    data = finite_volume_pressures(truth)

    def residuals(x):
        return np.r_[(finite_volume_pressures(x @ modes) - data) / 0.01, (k + 1) * x]

    fit = least_squares(residuals, np.zeros(16), "3-point", x_scale=1 / (k + 1))
    benchmark = problems.darcy(16)
    assert benchmark.optimum == pytest.approx(fit.cost, rel=1e-5)
    first_gap = (residuals(np.zeros(16)) ** 2).sum() / 2 - fit.cost
    assert benchmark.tolerance == pytest.approx(1e-5 * first_gap)


def test_l1fit_can_be_solved_by_projection():
    benchmark = problems.l1fit(64)
    target = np.exp(CELLS) * np.sin(math.pi * CELLS) ** 3 * np.sin(3 * math.pi * CELLS**2)
    modes = math.sqrt(2) * np.sin(math.pi * np.arange(1, 65)[:, None] * CELLS)
    assert benchmark.gap(torch.from_numpy(modes @ target / 2048)) < benchmark.tolerance / 10
    assert benchmark.tolerance == pytest.approx(1e-3 * abs(target).mean(), rel=1e-4)


@pytest.mark.parametrize("make", [problems.ellipsoid, problems.discus])
def test_rotated_quadratics_have_condition_one_million(make):
    benchmark = make()
    hessian = torch.autograd.functional.hessian(benchmark.energy, benchmark.start)
    assert float(torch.linalg.cond(hessian)) == pytest.approx(1e6)


def test_rosenbrock_is_scipys():
    x = np.random.default_rng(0).normal(size=20)
    assert problems.rosenbrock().gap(torch.from_numpy(x)) == pytest.approx(rosen(x))


def test_hidden_mode_is_three_quarters_up():
    point = torch.zeros(64, dtype=torch.float64)
    point[0], point[48] = 1.0, 0.3
    assert problems.hidden(64).gap(point) == 0


def test_noise_is_in_the_energy_and_not_in_the_gap():
    noisy, clean = problems.noisy_source(8), problems.source(8)
    energies = noisy.energy(noisy.start.expand(4000, 8))
    assert float(energies.std()) == pytest.approx(1e-3, rel=0.05)
    assert noisy.gap(noisy.start) == clean.gap(clean.start)


@pytest.mark.parametrize(
    ("make", "first", "last"),
    [(problems.source, 3, 3 / 64), (problems.cstr, 2, 2 / 32), (problems.rosenbrock, 0.5, 0.5)],
)
def test_priors(make, first, last):
    assert make().prior[[0, -1]].tolist() == pytest.approx([first, last])


def test_gap_of_a_maximum_is_positive_below_it():
    assert problems.catalyst().gap_of(10.0527) == pytest.approx(0.0415)


def descent(benchmark):
    """Where L-BFGS-B ends on exact gradients."""

    def value_and_gradient(x):
        point = torch.tensor(x, requires_grad=True)
        value = benchmark.energy(point[None])[0]
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    bounds = [benchmark.options.get("bounds", (None, None))] * benchmark.basis.dim
    return torch.from_numpy(
        minimize(value_and_gradient, benchmark.start, jac=True, bounds=bounds, tol=1e-12).x
    )


@pytest.mark.parametrize(
    "make",
    [problems.sphere, problems.coupled, problems.disc, problems.on_bound, problems.l_shape],
)
def test_descent_ends_at_the_optimum(make):
    benchmark = make()
    assert abs(benchmark.gap(descent(benchmark))) < benchmark.tolerance / 100


def test_the_cycloid_is_the_quickest_path():
    benchmark = problems.brachistochrone(64)
    units = 0.01 / torch.arange(1, 65)  # so that the first step stays below the surface
    scaled = replace(benchmark, energy=lambda swarm: benchmark.energy(swarm * units))
    assert 0 < scaled.gap(descent(scaled)) < benchmark.tolerance / 100


def test_brysons_published_control_is_feasible_and_costs_four():
    benchmark = problems.bryson(256)
    control = benchmark.basis.project(lambda t: -18 * ((t - 0.5).abs() - 1 / 6).clamp(min=0))
    assert abs(benchmark.gap(control)) < 1e-6
    assert benchmark.gap(0.999 * control) == math.inf


@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.rescaled(problems.obstacle(), 6),
        lambda: problems.rescaled(problems.obstacle(), -6),
        lambda: problems.repeated(problems.obstacle()),
        lambda: problems.obstacle(residuals=True),
    ],
)
def test_a_restated_problem_has_the_same_values_and_feasible_points(make):
    benchmark = make()
    swarm = torch.zeros(3, 64, dtype=torch.float64)
    swarm[:, 0] = (0.25 - swarm.new_tensor([-0.1, 5e-7, 2e-6])) / math.sqrt(2)
    values = feasible_value(benchmark.terms(swarm))
    torch.testing.assert_close(values, benchmark.energy(swarm))
    assert values.isfinite().tolist() == [True, True, False]


def test_darcys_noise_is_one_percent_of_each_pressure():
    noisy, clean = problems.noisy_darcy(16), problems.darcy(16)
    residuals = noisy.terms(noisy.start.expand(1000, 16)).residuals
    x = torch.arange(1, 16).double() / 16
    torch.testing.assert_close(residuals[:, :15].std(dim=0), 5 * x * (1 - x), rtol=0.1, atol=0)
    assert not residuals[:, 15:].any() and noisy.gap(noisy.start) == clean.gap(clean.start)


def test_three_percent_of_darcys_solves_fail_and_the_rest_are_exact():
    failing, clean = problems.failing_darcy(16), problems.darcy(16)
    energies = failing.energy(clean.prior.expand(2000, 16))
    assert 40 < energies.isinf().sum() < 80
    assert energies[energies.isfinite()].numpy() == pytest.approx(float(clean.energy(clean.prior)))


def test_cost_counts_whole_steps_up_to_the_first_that_solves():
    benchmark = problems.source(8)
    target = benchmark.optimum + benchmark.tolerance
    result = torchcbo.minimize(
        benchmark.terms, benchmark.basis, target=target, seed=0, **benchmark.options
    )
    assert problems.cost(benchmark, 5_000, seed=0) == result.history["evaluations"][-1]
    assert problems.cost(replace(benchmark, tolerance=-1.0), 200, seed=0) == math.inf
