"""Named numbers in `invert`, against quadrature, linear algebra and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchcbo
from torchcbo import CosineBasis, Field, Unknowns, invert, per_particle
from torchcbo.inverse.counts import Counts

T = np.linspace(0, 5, 40)
SEED = 0
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*non-finite|overflow")


def noise(size):
    return size * np.random.default_rng(SEED).standard_normal(len(T))


def fitted(simulate, data, unknowns, **options):
    return invert(per_particle(simulate, values=unknowns), data, unknowns, seed=SEED, **options)


@pytest.mark.parametrize(("size", "guess"), [(1e-9, 2e-9), (3.0, 1.0), (100.0, 0.0)])
def test_guesses_have_no_prior_and_give_the_answer_of_least_squares(size, guess):
    def decay(t, height, rate):
        return height * np.exp(-rate * t)

    data = decay(T, size, 0.7) + noise(0.02 * size)
    values, covariance = optimize.curve_fit(decay, T, data, [size, 0.7])
    stds, unknowns = np.sqrt(covariance.diagonal()), Unknowns(height=guess, rate=1.0)
    posterior = fitted(lambda v: decay(T, **v), data, unknowns, error=0.05 * size, fit_error=True)
    table = posterior.summary()
    assert table["name"] == ["height", "rate"]
    np.testing.assert_allclose((table["value"] - values) / stds, 0, atol=0.05)
    np.testing.assert_allclose(table["std"], stds, rtol=0.02)
    np.testing.assert_allclose(np.subtract(table["high"], table["low"]), 3.29 * stds, rtol=0.02)
    assert posterior.correlation()[0, 1] == pytest.approx(covariance[0, 1] / stds.prod(), abs=0.01)


@pytest.mark.parametrize(
    ("law", "read", "reading", "error"),
    [
        (stats.uniform(1, 1), float, 0.998, 0.001),
        (stats.uniform(1, 1), lambda n: float(f"{n:.6g}"), 0.998, 0.001),
        (stats.uniform(1, 1), float, 1.3, 0.3),
        (stats.loguniform(1e-3, 1e3), float, 0.0, 1.0),
        (stats.loguniform(1e-15, 1e-9), np.log, math.log(1e-9), 0.5),
        (stats.lognorm(1), np.log, 1.0, 0.3),
        (stats.beta(2, 5), float, -0.01, 0.01),
    ],
)
def test_a_distribution_stays_exact_up_to_the_edge_of_its_range(law, read, reading, error):
    grid = law.ppf((np.arange(100_000) + 0.5) / 100_000)
    weights = stats.norm.pdf(np.log(grid) if read is np.log else grid, reading, error)
    std = math.sqrt(np.cov(grid, aweights=weights, ddof=0))
    ends = grid[np.searchsorted(weights.cumsum() / weights.sum(), [0.05, 0.95])]
    unknowns = Unknowns(n=law)
    posterior = fitted(lambda v: read(v["n"]), reading, unknowns, error=error)
    table = posterior.summary()
    assert table["std"] == pytest.approx([std], rel=0.08, abs=0)
    assert table["low"] + table["high"] == pytest.approx(ends, abs=0.2 * std)


def test_a_fitted_prior_leaves_the_distribution_of_a_number_exact():
    unknowns = Unknowns(n=stats.lognorm(1), f=Field(CosineBasis(4)))
    posterior = fitted(lambda v: math.log(v["n"]), 0.0, unknowns, error=0.5, fit_prior=True)
    assert posterior.summary()["std"] == pytest.approx([stats.lognorm(0.2**0.5).std()], rel=0.03)


def test_draws_follow_a_valley_from_one_edge_to_another_and_carry_a_guess_along():
    unknowns = Unknowns(a=stats.uniform(), b=stats.uniform(), c=1.0)
    posterior = fitted(lambda v: [v["a"] + v["b"], v["a"] + v["c"]], [0.2, 3], unknowns, error=1e-3)
    assert posterior.summary()["std"] == pytest.approx([0.2 / math.sqrt(12)] * 3, rel=0.05)
    a, b, c = unknowns(posterior.draw(2000)).values()
    assert [(a + b).std(), (a + c).std()] == pytest.approx([1e-3, 1e-3], rel=0.1)
    assert "edge of the range limits a and b" in posterior.message


def test_what_the_data_do_not_determine_is_named():
    unknowns = Unknowns(a=1.0, b=2.0, slope=1.0, idle=5.0, vague=stats.uniform(0, 12**0.5))
    with pytest.warns(RuntimeWarning, match="don't determine a, b and idle:"):
        posterior = fitted(lambda v: v["a"] + v["b"] + v["slope"] * T, noise(1), unknowns, error=1)
    slope = 1 / (T.std() * math.sqrt(len(T)))
    assert posterior.summary()["std"] == pytest.approx([np.inf, np.inf, slope, np.inf, 1], rel=0.05)
    assert "don't determine vague" in posterior.message


@pytest.mark.parametrize("way", ["plain", "levels", "resumed", "chains"])
def test_numbers_beside_a_function_have_the_posterior_of_the_linear_model(way, tmp_path):
    field = Field(CosineBasis(6, domain=(0, 5)), std=0.5)
    unknowns = Unknowns(drift=field.on(T), slope=100.0, offset=stats.norm(1, 0.3))

    def model(c):
        drift, slope, offset = unknowns(c).values()
        return drift + slope[:, None] * torch.tensor(T) + offset[:, None]

    modes = field(torch.diag(1 / torch.arange(1.0, 7)), T).numpy()
    matrix, data = np.vstack([modes, T, 0.3 + 0 * T]).T / 0.1, 1 + 2 * T + noise(0.1) + modes.sum(0)
    covariance = np.linalg.inv(matrix.T @ matrix + np.diag([1] * 6 + [0, 1]))
    means = (covariance @ matrix.T @ (data - 1) / 0.1)[6:] * [1, 0.3] + [0, 1]
    stds = np.sqrt(covariance.diagonal()[6:]) * [1, 0.3]

    models = [lambda c: model(c) + 1e-3, model] if way == "levels" else model
    options = {"checkpoint": tmp_path / "job"} if way == "resumed" else {}
    for _ in range(1 + len(options)):
        found = invert(models, data, unknowns, error=0.1, seed=SEED, **options)
    assert "drift  [" in str(found)
    found, slack = (found.sample(5000), 0.15) if way == "chains" else (found, 0.03)
    table = found.summary()
    np.testing.assert_allclose((table["value"] - means) / stds, 0, atol=2 * slack)
    np.testing.assert_allclose(table["std"], stds, rtol=slack)
    assert table["name"] == ["slope", "offset"] and "offset  " in str(found)


def test_init_starts_the_search_and_leaves_a_distribution_alone():
    unknowns = Unknowns(n=stats.norm(0, 1), held=stats.uniform(0, 8))
    init = unknowns.project({"n": 3, "held": 2})
    table = fitted(lambda v: v["n"], 2.0, unknowns, error=1, init=init, scale=[0.1, 0]).summary()
    assert table["value"] + table["std"] == pytest.approx([1, 2, 0.5**0.5, 0], abs=0.01)


def test_a_vector_without_names_has_a_summary_too():
    space = torchcbo.DirectSum(CosineBasis(2), Field(torchcbo.EuclideanBasis(1), mean=5, std=2))
    table = invert(lambda c: c[:, 0], 0.0, space, error=1).summary()
    assert table["name"] == ["x[2]"] and table["value"] + table["std"] == pytest.approx(
        [5, 2], 0.01
    )


@pytest.mark.parametrize("level", [0.3, 3, 1e6])
def test_counts_give_the_most_likely_values_and_fishers_bars(level):
    t = np.linspace(0, 3, 3000)
    counts = np.random.default_rng(SEED).poisson(level * np.exp(-t)).astype(float)
    counts[7] = math.nan
    posterior = fitted(
        lambda v: v["a"] * np.exp(-v["k"] * t),
        counts,
        Unknowns(a=2 * level, k=0.5),
        error="poisson",
    )
    (a, k), t, counts = posterior.summary()["value"], np.delete(t, 7), np.delete(counts, 7)
    expected, slopes = a * np.exp(-k * t), np.array([1 / a + 0 * t, -t])
    covariance, score = np.linalg.inv(slopes * expected @ slopes.T), slopes @ (counts - expected)
    assert score @ covariance @ score < 0.01 and posterior.error == "poisson"
    np.testing.assert_allclose(posterior.summary()["std"], covariance.diagonal() ** 0.5, rtol=0.02)


def test_a_bar_that_rests_on_few_counts_points_to_the_chains_which_are_exact():
    unknowns = Unknowns(rate=stats.uniform(0, 20))
    with pytest.warns(RuntimeWarning, match="rate rests on only a few counts"):
        posterior = invert(
            lambda c: unknowns(c)["rate"][:, None].expand(-1, 10),
            [0] * 10,
            unknowns,
            error="poisson",
            seed=SEED,
        )
    high = posterior.sample(4000, chains=16).summary()["high"]
    assert high == pytest.approx([math.log(20) / 10], rel=0.15)


def test_the_residuals_of_counts_hold_their_likelihood_and_can_be_undone():
    counts, expected = np.meshgrid([0.0, 1, 7, 1e4], [1e-200, 1e-3, 1, 7.0000001, 1e4, 1e30])
    residuals = (law := Counts(counts)).residuals(expected)
    deviance = stats.poisson.logpmf(counts, counts) - stats.poisson.logpmf(counts, expected)
    np.testing.assert_allclose(residuals**2 / 2, deviance, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(law.expected(residuals), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ([1, -1], {}, "whole numbers"),
        ([1, 0.5], {}, "whole numbers"),
        ([1, 2], {"robust": True}, "neither robust"),
        ([1, 2], {"fit_error": True}, "nor fit_error"),
        ([1, 2], {"error": "Poison"}, "or 'poisson'"),
    ],
)
def test_what_is_no_count_is_refused(data, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        invert(lambda c: c, data, Unknowns(rates=[1, 1]), **{"error": "poisson"} | options)
