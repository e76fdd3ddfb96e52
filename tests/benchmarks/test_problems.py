import math

import numpy as np
import pytest
import torch
from scipy.linalg import solve_banded
from scipy.optimize import least_squares, rosen

from benchmarks import problems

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


def test_ellipsoid_has_condition_one_million():
    benchmark = problems.ellipsoid()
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
