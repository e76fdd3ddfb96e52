"""`invert` and `sample` on a list of models, against the last of them alone and closed forms."""

import math

import pytest
import torch

from benchmarks.problems import meshes
from torchcbo import EuclideanBasis, HilbertCBO, SineBasis, invert

pytestmark = pytest.mark.filterwarnings("ignore:.*(non-finite|too coarse)")

FIELD, ROD = meshes.rod(32)
COARSE, FINE, ERROR = ROD(60), ROD(320), 0.002
DATA = meshes.measured(FIELD, FINE, ERROR)


def inverted(model, data=DATA, **options):
    return invert(model, data, FIELD, **{"error": ERROR, "seed": 0} | options)


def assert_alike(posterior, alone):
    ours, theirs = (one.draw(3000, seed=0).std(dim=0) for one in (posterior, alone))
    assert posterior.success and (ours / theirs - 1).abs().max() < 0.1
    assert ((posterior.x - alone.x) / theirs).abs().max() < 0.6


def counted(model, sizes, stop_at=None, error=OSError):
    def wrapped(swarm):
        if len(sizes) + 1 == stop_at:
            raise error
        sizes.append(len(swarm))
        return model(swarm)

    return wrapped


@pytest.fixture(scope="module")
def alone():
    return inverted(FINE)


@pytest.mark.parametrize("method", [{}, {"method": HilbertCBO, "max_evaluations": 4000}])
def test_a_dozen_fine_solves_give_the_fine_posterior(alone, method):
    sizes = [], []
    posterior = inverted([counted(COARSE, sizes[0]), counted(FINE, sizes[1])], **method)
    assert_alike(posterior, alone)
    assert posterior.nfev <= 12 and posterior.fun - alone.fun < 0.2
    assert [level.nfev for level in posterior.levels] == list(map(sum, sizes))
    assert torch.allclose(posterior.residuals, (FINE(posterior.x[None])[0] - DATA) / ERROR)


@pytest.mark.parametrize(
    ("coarse", "useless"),
    [
        (ROD(20), False),
        (lambda x: COARSE(x) + 0.05, False),
        (lambda x: 1.15 * COARSE(x), False),
        (lambda x: COARSE(x) * (torch.arange(20) != 3), False),
        (lambda x: COARSE(-x), False),
        (lambda x: COARSE(0 * x), True),
        (lambda x: COARSE(x) * math.nan, True),
    ],
    ids=["poor", "offset", "scaled", "dead sensor", "negated", "constant", "failing"],
)
def test_a_wrong_coarse_model_costs_little_and_does_no_harm(alone, coarse, useless):
    posterior = inverted([coarse, FINE])
    assert_alike(posterior, alone)
    assert posterior.fun - alone.fun < 0.2 and posterior.nfev <= 1.4 * alone.nfev
    assert "didn't help" in posterior.message or not useless


@pytest.mark.parametrize(("size", "most"), [(0.0, 12), (0.5, 60)])
def test_columns_are_bought_only_where_the_coarse_model_is_wrong(size, most):
    """A linear model in 96 modes, whose coarse form is off in the first 16."""
    random = torch.Generator().manual_seed(0)
    basis, spread = SineBasis(96), 1 / torch.arange(1.0, 97.0, dtype=torch.float64)
    fine, off = torch.randn(2, 96, 30, generator=random, dtype=torch.float64)
    coarse = fine + size * off * (spread > 1 / 17)[:, None]
    data = (0.7 * spread) @ fine + 0.7 * (-1) ** torch.arange(30)
    posterior = invert([lambda x: x @ coarse, lambda x: x @ fine], data, basis, error=1, seed=0)
    precision = fine @ fine.T + torch.diag(spread**-2)
    miss = posterior.x - torch.linalg.solve(precision, fine @ data)
    ratios = posterior.draw(10_000, seed=0).std(dim=0) / precision.inverse().diagonal().sqrt()
    assert posterior.success and posterior.nfev <= most
    assert miss @ precision @ miss / 2 < 0.2 and (ratios - 1).abs().max() < 0.1


def test_a_search_that_is_cut_short_keeps_the_best_point_seen_before():
    """The fine model's fit is poor, so it is searched from the prior's mean."""
    calls = []

    def fine(x):
        calls.append(len(x))
        if len(calls) > 1 and x.abs().max() < 0.01:
            raise KeyboardInterrupt
        return torch.cat([x, x + 1], dim=1)

    with pytest.warns(RuntimeWarning, match="Ctrl-C"):
        levels = [lambda x: x.repeat(1, 2), fine]
        posterior = invert(levels, [2.0, 2.0], EuclideanBasis(1), error=0.01, seed=0)
    assert not posterior.success and float(posterior.x) == pytest.approx(1.5, abs=0.01)


def test_a_coarse_level_whose_budget_is_spent_still_lends_its_jacobian(alone):
    spent = inverted(COARSE).nfev
    posterior = inverted([COARSE, FINE], max_evaluations=[spent + 1, None])
    assert_alike(posterior, alone)
    assert "didn't help" not in posterior.message and posterior.nfev < 0.7 * alone.nfev
    with pytest.warns(RuntimeWarning, match="Budget used"):
        first, later = (inverted([COARSE, FINE], max_evaluations=[spent + 1, n]) for n in (2, 30))
    assert later.fun <= first.fun


def test_every_level_logs_and_the_least_budget_is_the_users(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcbo.TensorBoardMonitor._draw", lambda _: None)
    levels = [lambda x, h=h: x + h for h in (0.04, 0.02, 0.01)]
    options = {"error": 0.1, "max_evaluations": 64, "log_dir": tmp_path, "seed": 0}
    invert(levels, [0.5], EuclideanBasis(1), **options)
    assert (tmp_path / "level-1").is_dir() and (tmp_path / "level-2").is_dir()


def test_wrong_error_bars_are_noticed_where_the_minimum_is_right():
    """Data at the prior's mean, which both models fit there. One gain is 25% too large."""
    gains = 20 / torch.arange(1, 41, dtype=torch.float64)
    wrong = gains * torch.where(torch.arange(40) == 5, 1.25, 1)
    with pytest.warns(RuntimeWarning, match="too small for chance"):
        posterior = invert(
            [lambda x: x * wrong, lambda x: x * gains],
            0 * gains,
            EuclideanBasis(40),
            error=1,
            seed=0,
        )
    deviations = posterior.draw(20_000, seed=0).std(dim=0)
    assert torch.allclose(deviations, (1 + gains**2) ** -0.5, rtol=0.05)


def test_outliers_and_an_unknown_error():
    data = DATA + 0.1 * (torch.arange(20) == 7)
    field, rod = meshes.rod(4)
    data = meshes.measured(field, rod(320), ERROR) + data - DATA
    options = {"error": 5 * ERROR, "robust": True, "fit_error": True, "seed": 0}
    alone, ours = (invert(m, data, field, **options) for m in (rod(320), [rod(60), rod(320)]))
    assert_alike(ours, alone)
    assert ours.error == pytest.approx(alone.error, rel=0.05) and ours.nfev < alone.nfev / 3


@pytest.mark.parametrize(("order", "cells"), [(1, (80, 160, 320)), (2, (20, 40, 80))])
def test_three_levels_tell_the_error_of_the_discretization(order, cells):
    _, rod = meshes.rod(32, order)
    posterior, limit = inverted([rod(n) for n in cells]), inverted(ROD(2560))
    last = inverted(rod(cells[-1]))
    precision = torch.linalg.inv(limit.draw(20_000, seed=0).T.cov())
    truth = math.sqrt((last.x - limit.x) @ precision @ (last.x - limit.x))
    assert truth / 2 < posterior.discretization_error < 2 * truth


def test_a_last_level_that_is_too_coarse_for_the_data_is_warned_of():
    levels = [lambda x, h=h: x + h for h in (0.8, 0.4, 0.2)]
    with pytest.warns(RuntimeWarning, match="too coarse for these data.* about 2 deviations"):
        assert invert(levels, [0.5], EuclideanBasis(1), error=0.1, seed=0).success


def test_predictions_of_another_shape_are_refused_before_the_search():
    sizes = []
    with pytest.raises(ValueError, match="must return shape") as caught:
        inverted([counted(COARSE, sizes), lambda x: FINE(x)[:, ::2]])
    assert sizes == [1] and caught.value.__notes__ == ["That was on level 2 of 2."]


def test_a_budget_too_small_for_the_check_is_no_success():
    with pytest.warns(RuntimeWarning, match="Budget used"):
        posterior = inverted([COARSE, FINE], max_evaluations=[None, 5])
    assert not posterior.success and posterior.nfev <= 5 and math.isfinite(posterior.fun)
    assert inverted([COARSE, FINE], max_evaluations=[None, 20]).success


@pytest.mark.parametrize("level", [0, 1])
def test_ctrl_c_returns_the_best_so_far(level):
    models = [COARSE, FINE]
    models[level] = counted(models[level], [], 3, KeyboardInterrupt)
    with pytest.warns(RuntimeWarning, match="Ctrl-C"):
        posterior = inverted(models)
    assert not posterior.success and posterior.nfev <= 2 and posterior.levels[0].fun < math.inf


@pytest.mark.parametrize(
    "coarse", [COARSE, lambda x: DATA + 0 * COARSE(x)], ids=["helps", "doesn't"]
)
def test_a_job_that_dies_on_any_level_resumes_to_the_same_answer(coarse, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    sizes = [], []
    whole = inverted([counted(coarse, sizes[0]), counted(FINE, sizes[1])])
    for level, calls in enumerate(map(len, sizes)):
        for stop_at in {3, calls - 3, calls} - {0}:
            path, models = tmp_path / f"{level}-{stop_at}.pt", [coarse, FINE]
            models[level] = counted(models[level], [], stop_at)
            with pytest.raises(OSError):
                inverted(models, checkpoint=path)
            resumed = inverted([coarse, FINE], checkpoint=path)
            assert resumed.x.equal(whole.x) and resumed.nfev == whole.nfev
    again = []
    assert inverted([coarse, counted(FINE, again)], checkpoint=path).x.equal(whole.x)
    assert sum(again) <= 10


@pytest.mark.parametrize("fails", [False, True], ids=["coarse", "coarse fails on one side"])
def test_the_chains_are_exact_for_the_fine_model(fails):
    def fine(x):
        return x + 0.4 * x**3

    def coarse(x):  # right to first order at the minimum, and far off in the tails
        return torch.where((x > 0.6) & fails, math.nan, x + 0.05 * x**3)

    grid = torch.linspace(-4, 4, 4001, dtype=torch.float64)
    density = (-((fine(grid) - 0.1) ** 2 + grid**2) / 2).softmax(dim=0)
    sizes = []
    posterior = invert([coarse, counted(fine, sizes)], [0.1], EuclideanBasis(1), error=1, seed=0)
    chains = posterior.sample(4000, chains=64)
    assert chains.nfev == sum(sizes) - posterior.nfev <= 4000
    assert chains.nfev < 4 * chains.effective_size
    for statistic in (lambda x: x, lambda x: x**2, lambda x: 1.0 * (x > 0.6)):
        mean, deviation = statistic(grid).double() @ density, statistic(chains.draws).std()
        assert abs(statistic(chains.draws).mean() - mean) < 4 * deviation / math.sqrt(1000)


@pytest.mark.filterwarnings("ignore:draw describes only")
def test_the_fine_model_decides_between_two_minima():
    """Only the last datum tells the sign of x[0], and the coarse model gets it wrong."""

    def model(tilt):
        return lambda x: torch.stack([x[:, 0] ** 2, x[:, 1], tilt + 0.02 * x[:, 0]], dim=1)

    options = {"error": 0.02, "restarts": 12, "seed": 0}
    posterior = invert([model(0.02), model(-0.02)], [1, 0.3, 0], EuclideanBasis(2), **options)
    assert posterior.levels[0].x[0] < 0 < posterior.x[0] and "Other minima" in posterior.message
