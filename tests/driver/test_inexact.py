"""Models that print few digits, or are rough or random, cost little more, and end truthfully."""

import numpy as np
import pytest
import torch

from benchmarks.problems.inexact import GAP, inversion, peak, printed, rod, search
from torchcbo import EuclideanBasis, Terms, invert, minimize

ROUGH = "rough by 1% of `error`"
WITHIN_NOISE = 0.3  # about five deviations of a rough fit's energy


def chebyquad(x):
    """Moré, Garbow and Hillstrom's problem 35, whose slopes change over a small share of x."""
    k = np.arange(1, x.shape[-1] + 1)
    integrals = np.where(k % 2, 0.0, -1 / np.maximum(k * k - 1, 1))
    means = np.polynomial.chebyshev.chebvander(2 * x.numpy() - 1, len(k))[..., 1:].mean(axis=-2)
    return torch.from_numpy(means - integrals)


def solved(objective, start, seed=0, **options):
    start = torch.as_tensor(start, dtype=torch.float64)
    return minimize(objective, EuclideanBasis(len(start)), init=start, seed=seed, **options)


@pytest.mark.parametrize("how", ["six digits", "five digits in every other output", ROUGH])
def test_the_priors_exact_residuals_do_not_hide_inexact_data(how):
    found, ended = search(rod(), how, seed=0, scalar=False, gap=WITHIN_NOISE)
    assert found < 300 and ended < 3000  # exact predictions take about 100 and 1,000


@pytest.mark.parametrize("how", ["float32", "five digits", ROUGH])
def test_an_inexact_fit_ends_with_success(how):
    found, ended = search(peak(), how, seed=0, scalar=False, gap=WITHIN_NOISE)
    assert found < 100 and ended < 1000


def test_one_number_from_rough_predictions_is_minimized():
    assert search(peak(), ROUGH, seed=0, scalar=True)[0] < 1000


@pytest.mark.parametrize(("how", "most"), [("six digits", 260), (ROUGH, 450)])
def test_an_inexact_model_is_inverted_soon_and_has_the_exact_ones_error_bars(how, most):
    runs, off = inversion(rod(), how, seed=0)
    assert runs < most and off < 0.15


@pytest.mark.filterwarnings("ignore:Budget used")
def test_six_digits_are_not_called_too_noisy_far_from_the_optimum():
    fit = rod().spoiled("six digits")
    found = invert(fit.model, fit.data, fit.space, error=fit.error, max_evaluations=130, seed=0)
    assert "too noisy" not in found.message


def test_a_rounded_fit_ends_in_a_corner_of_its_bounds():
    fit, corner = peak(), [20, 0.1, 1.1]
    result = solved(fit.spoiled("six digits").terms, corner, bounds=([0, -1, 0.5], corner))
    assert result.success and fit.gap(result.x) < fit.gap(torch.tensor(corner).double()) + GAP


def test_a_curved_valley_is_followed_where_rounding_hides_the_gain_of_short_steps():
    t = torch.linspace(0, 1.15, 24, dtype=torch.float64)

    def decays(b):  # Lanczos's three
        return (b[:, ::2, None] * torch.exp(-b[:, 1::2, None] * t)).sum(dim=1)

    data = decays(torch.tensor([[0.0951, 1, 0.8607, 3, 1.5576, 5]], dtype=torch.float64))
    start = [0.2, 1.4, 1.5, 3.9, 0.8, 5.6]

    def is_followed(seed):
        result = solved(
            lambda b: Terms(residuals=printed(decays(b), 6) - data), start, seed, scale=0.01
        )
        return result.success and (decays(result.x[None]) - data).abs().max() < 2e-5

    assert any(map(is_followed, range(3)))  # about one run in eight ends early


def test_four_digits_of_strongly_curved_residuals_are_enough():
    start = torch.arange(1, 8) / 8
    result = solved(
        lambda x: Terms(residuals=printed(chebyquad(x), 4)),
        start,
        target=1e-10,
        max_evaluations=1500,
    )
    assert result.success


def test_a_noisy_jacobian_does_not_shorten_its_own_differences():
    def terms(x):
        return Terms(residuals=chebyquad(x) * (1 + 0.01 * torch.randn(x.shape)))

    start = torch.arange(1, 10, dtype=torch.float64) / 10
    result = solved(terms, start, max_evaluations=2000)
    assert chebyquad(result.x).square().sum() < 1e-3 * chebyquad(start).square().sum()


@pytest.mark.filterwarnings("ignore:.*non-finite")
def test_a_noisy_fit_is_not_lost_again():
    t, misfits = torch.arange(65) / 10, []

    def curve(x):  # Osborne's second
        peaks = x[:, 1:4, None] * torch.exp(-x[:, 5:8, None] * (t - x[:, 8:, None]) ** 2)
        return x[:, :1] * torch.exp(-x[:, 4:5] * t) + peaks.sum(dim=1)

    data = curve(torch.tensor([[1.31, 0.43, 0.63, 0.6, 0.75, 0.9, 1.37, 4.82, 2.4, 4.57, 5.68]]))

    def terms(x):
        misfits.append((curve(x) - data).square().sum(dim=1).nan_to_num(np.inf).min())
        return Terms(residuals=curve(x) - data + 0.01 * torch.randn(len(x), 65))

    def is_kept(seed):
        misfits.clear()
        start = [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5]
        result, noise_adds = solved(terms, start, seed, max_evaluations=2400), 65 * 0.01**2
        return (curve(result.x[None]) - data).square().sum() < 1.1 * min(misfits) + 3 * noise_adds

    assert any(map(is_kept, range(3)))  # the budget ends about one run in six after a poor step


@pytest.mark.parametrize(("steepness", "digits"), [(1e2, 6), (1e6, 15)])
def test_a_kink_is_not_taken_for_noise_that_excuses_a_stop(steepness, digits):
    def terms(x):
        energy = x[:, 0] ** 2 + (x[:, 1] - 1) ** 2 + steepness * (x[:, 1] - x[:, 0] ** 2).abs()
        return Terms(printed(energy, digits), nonpositive=x[:, 0] - 5)

    result = solved(terms, [0.1, -0.5], max_evaluations=1200, restarts=0)
    assert result.fun < 0.751 or not result.success
