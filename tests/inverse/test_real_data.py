"""Outliers, an unknown error, and what the warnings say of them."""

import math
import re

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from benchmarks.real_data import ERROR, Rod
from torchcbo import EuclideanBasis, invert

TIMES = torch.linspace(-1, 1, 40, dtype=torch.float64)


def line(c):
    return c[:, :1] + c[:, 1:] * TIMES


def noisy_line():
    return 0.5 - TIMES + 0.1 * torch.randn(40)


def named(text):
    return [int(index) for index in re.findall(r"data\[(\d+)\]", text)]


@pytest.mark.parametrize(
    ("bad", "factor", "options"),
    [
        (4, 1, {"robust": True}),
        (0, 0.1, {"fit_error": True}),
        (4, 10, {"robust": True, "fit_error": True}),
    ],
)
def test_the_band_covers_the_truth_nine_times_in_ten(bad, factor, options):
    rods = [Rod(seed, bad) for seed in range(16)]
    found = [rod.invert(factor * ERROR, **options) for rod in rods]
    covered = [rod.covered(one.draw(400)) for rod, one in zip(rods, found, strict=True)]
    assert 0.85 < np.mean(covered) < 0.95 and all(one.success for one in found)
    assert np.median([one.error for one in found]) == pytest.approx(ERROR, rel=0.1)


@pytest.mark.parametrize(("robust", "degrees"), [(True, 4), (1.5, 1.5)])
def test_the_minimum_and_the_chains_are_those_of_students_t(robust, degrees):
    data, grid = np.array([0.1, 0.5, 0.9, 0.4, 6.0]), np.linspace(-4, 5, 9001)
    logs = stats.t.logpdf(data, degrees, grid[:, None], 0.4).sum(axis=1) + stats.norm.logpdf(grid)
    posterior = invert(lambda c: c.expand(-1, 5), data, EuclideanBasis(1), error=0.4, robust=robust)
    assert posterior.x.item() == pytest.approx(grid[logs.argmax()], abs=0.005)
    draws = posterior.sample(8000, chains=32).draws.numpy().ravel()
    exact = np.exp(logs).cumsum() / np.exp(logs).sum()
    assert stats.kstest(draws, lambda x: np.interp(x, grid, exact)).statistic < 0.05


@pytest.mark.parametrize("given", [1e-4, 0.1, 100.0])
def test_the_fitted_error_has_the_largest_evidence(given):
    matrix, shape = torch.randn(30, 8).double(), torch.linspace(1, 3, 30).double()
    data = matrix @ torch.randn(8).double() + 0.2 * shape * torch.randn(30)

    def surprise(size):
        covariance = matrix @ matrix.T + (size * shape).square().diag()
        return -stats.multivariate_normal.logpdf(data, cov=covariance)

    best = optimize.minimize_scalar(surprise, bounds=(0.01, 2)).x
    for error, power in (given * shape, 1), ((given * shape).square().diag(), 2):
        found = invert(lambda c: c @ matrix.T, data, EuclideanBasis(8), error=error, fit_error=True)
        torch.testing.assert_close(found.error, error * (best / given) ** power, rtol=0.01, atol=0)
        expected = (matrix @ found.x - data) / (best * shape)
        torch.testing.assert_close(found.residuals, expected, rtol=0.01, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "data"), [(lambda c: c, [1.0, 0.5]), (line, 0.5 - TIMES)], ids=["few", "exact"]
)
def test_data_that_cannot_tell_their_error_keep_the_given_one(model, data):
    with pytest.warns(RuntimeWarning, match="too few, or too exact"):
        posterior = invert(model, data, EuclideanBasis(2), error=0.1, fit_error=True)
    assert posterior.success and posterior.error == 0.1


def test_an_error_from_four_data_is_called_uncertain():
    data = [1.0, 1.1, 0.9, 1.2]
    with pytest.warns(RuntimeWarning, match="too few to tell their error well.* 41%"):
        found = invert(lambda c: c.expand(-1, 4), data, EuclideanBasis(1), error=1, fit_error=True)
    assert found.error == pytest.approx(np.std(data, ddof=1), rel=0.01)


@pytest.mark.parametrize(
    ("bad", "factor", "advice"),
    [(4, 1, {"robust"}), (0, 0.2, {"fit_error"}), (4, 0.2, {"robust", "fit_error"})],
)
def test_a_poor_fit_names_the_worst_data_and_the_arguments_that_help(bad, factor, advice):
    rod = Rod(1, bad)
    with pytest.warns(RuntimeWarning, match="too much for chance") as caught:
        posterior = rod.invert(factor * ERROR)
    text = str(caught[0].message)
    assert set(re.findall(r"(\w+)=True", text)) == advice
    if bad:
        assert sorted(named(text)) == sorted(rod.bad)
    else:
        assert named(text)[0] == posterior.residuals.abs().argmax()


@pytest.mark.parametrize("options", [{}, {"fit_error": True}, {"robust": True}])
def test_a_wrong_model_is_not_taken_for_noise_or_outliers(options):
    times = torch.linspace(-1, 1, 200, dtype=torch.float64)
    data = times**2 + 0.01 * torch.randn(200)
    with pytest.warns(RuntimeWarning, match="the model wrong") as caught:
        invert(lambda c: c.expand(-1, 200), data, EuclideanBasis(1), error=0.01, **options)
    assert "=True" not in str(caught[0].message)


@pytest.mark.parametrize(
    "pattern",
    [(2.0 * torch.arange(80)).cos(), torch.stack([TIMES**2 - 0.35, 0.35 - TIMES**2], 1).flatten()],
    ids=["fast wave", "interleaved"],
)
def test_a_pattern_is_seen_where_neighbours_are_unlike(pattern):
    data, options = pattern + 0.05 * torch.randn(80), {"fit_error": True, "restarts": 0}
    with pytest.warns(RuntimeWarning, match="have a pattern"):
        invert(lambda c: c.expand(-1, 80), data, EuclideanBasis(1), error=1, **options)


def test_a_sentinel_among_the_data_does_a_robust_fit_no_harm():
    data = noisy_line()
    data[7] = math.nan
    clean = invert(line, data, EuclideanBasis(2), error=0.1, robust=True)
    data[7] = -99999.0
    posterior = invert(line, data, EuclideanBasis(2), error=0.1, robust=True)
    torch.testing.assert_close(posterior.x, clean.x, atol=1e-3, rtol=0)
    assert named(posterior.message)[0] == 7


@pytest.mark.filterwarnings("ignore:.*energies are non-finite")
def test_the_posterior_tells_its_history_and_failures_and_prints_briefly():
    failed = []

    def model(c):
        failed.append(int((c[:, 0] < -0.3).sum()))
        return line(c[:, :2]).where(c[:, :1] >= -0.3, math.nan)

    posterior = invert(model, noisy_line(), EuclideanBasis(300), error=0.1)
    assert posterior.failures == sum(failed)
    assert posterior.history["best_energy"][-1] >= posterior.fun - 1e-9
    assert posterior.history["evaluations"][-1] < posterior.nfev
    assert posterior.misfit == pytest.approx(posterior.residuals.square().mean())
    for shown, word in (posterior, "misfit: "), (posterior.sample(3000), "r_hat: at most 1.0"):
        assert word in str(shown) and len(repr(shown).splitlines()) < 10
