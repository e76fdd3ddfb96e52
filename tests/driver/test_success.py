"""`success` is said of a minimum and of nothing else. The minima are known by construction."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds

from torchcbo import Bounded, CosineBasis, EuclideanBasis, HilbertCBO, SineBasis, Terms, minimize
from torchcbo.driver.stages.descent import Descent
from torchcbo.driver.state import Why

PAPER = {"method": HilbertCBO, "lr": 0.2, "sigma": 0.9, "particles": 60}


def search(energy, dim, dtype=torch.float64, **options):
    return minimize(lambda x: energy(x.numpy()), EuclideanBasis(dim).to(dtype), **options)


def squares(x):
    return (x**2).sum(axis=1)


def rosenbrock(x):
    return 100 * squares(x[:, 1:] - x[:, :-1] ** 2) + squares(1 - x[:, :-1])


def in_units(*units):
    return lambda x: squares(x / np.array(units, x.dtype) - 1)


def with_a_count(x):
    return 100 * squares(x[:, :2] - 0.3) + 0.01 * (x[:, 2].round() - 5) ** 2


def narrow_well(x):
    """The start lies in a deep well, which a swarm steps over on its way to a shallow one."""
    return np.minimum(1e4 * squares(x), 1 + squares(x - 1))


def in_the_ball(x):
    return np.where(squares(x) <= 1, x.sum(axis=1), math.inf)


def penalized_parabola(x):
    """Problem g11 of CEC 2006 under an exact penalty. Its minimum is 3/4."""
    return squares(x - [0, 1]) + 1e4 * np.abs(x[:, 1] - x[:, 0] ** 2)


# The objective, the number of unknowns, the minimum, and the options.
SOLVED = {
    "tiny unknowns guessed as one, in one run": (
        in_units(1e-12, 1, 1e-12),
        3,
        0,
        {"init": [1, 0, 1], "restarts": 0},
    ),
    "a count beside a far start": (
        lambda x: (x[:, 0] ** 2 - 1) ** 4 + (x[:, 1].round() - 5) ** 2,
        2,
        0,
        {"init": [1e4, 0]},
    ),
    "a start that beats the first run": (narrow_well, 2, 0, {"init": [0.005, 0.005]}),
    "the same, with a wide swarm": (narrow_well, 2, 0, {"init": [0.005, 0.005], "scale": 1.0}),
    "huge beside tiny": (in_units(1e9, 1e-12), 2, 0, {"init": [5e8, 3e-12]}),
    "the same, with one scale": (in_units(1e9, 1e-12), 2, 0, {"init": [5e8, 3e-12], "scale": 1.0}),
    "the same, with no start": (in_units(1e9, 1e-12), 2, 0, {}),
    "an unknown of 1e-20": (in_units(1e-20, 1), 2, 0, {}),
    "tiny unknowns guessed as one": (in_units(1e-12, 1, 1e-12), 3, 0, {"init": [1, 0, 1]}),
    "huge in float32": (in_units(1e9, 1), 2, 0, {"dtype": torch.float32}),
    "a huge bound": (lambda x: squares(x - 0.3), 2, 0, {"init": [1, 1], "bounds": (0, 1e20)}),
    "a rounded unknown": (with_a_count, 3, 0, {}),
    "all unknowns rounded": (lambda x: squares(x.round() - [7, -3, 12]), 3, 0, {}),
    "a result printed to three places": (
        lambda x: rosenbrock(x).round(3),
        2,
        0,
        {"max_evaluations": 6_000},
    ),
    "a saddle between the axes": (lambda x: x.prod(axis=1) + squares(x**2), 2, -1 / 8, {}),
    "a stiff diagonal valley": (lambda x: squares(x @ [[1e6, 1], [1e6, -1]] - [1e6, 4]), 2, 0, {}),
    "a wall of failures": (in_the_ball, 2, -math.sqrt(2), {}),
    "residuals with a saddle at the start": (lambda x: Terms(residuals=x.prod(1) - 1), 2, 0, {}),
    "a start at the constrained maximum": (
        lambda x: Terms(x[:, 0], zero=squares(x) - 1, tolerance=1e-9),
        2,
        -1,
        {"init": [1, 0]},
    ),
}


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize("case", SOLVED)
def test_an_awkward_minimum_is_found_and_claimed(case):
    energy, dim, least, options = SOLVED[case]
    for seed in range(2):
        result = search(energy, dim, seed=seed, **options)
        assert result.success, result.message
        assert result.fun == pytest.approx(least, abs=1e-8)


HARD = {
    "a kinked parabola": (
        penalized_parabola,
        2,
        0.75,
        {"init": [0.1, -0.5], "bounds": (-1, 1), "scale": 0.4},
    ),
    "Bukin's sixth": (
        lambda x: 100 * np.abs(x[:, 1] - x[:, 0] ** 2 / 100) ** 0.5 + np.abs(x[:, 0] + 10) / 100,
        2,
        0,
        {"bounds": Bounds([-15, -3], [-5, 3])},
    ),
    "a stiff circle": (lambda x: 1e12 * (squares(x) - 1) ** 2 + x[:, 0], 2, -1, {"init": 0.5}),
    "a slope that flattens for ever": (
        lambda x: x[:, 1] ** 2 - np.log1p(np.abs(x[:, 0])),
        2,
        -math.inf,
        {},
    ),
}


@pytest.mark.parametrize("case", HARD)
def test_a_search_that_stops_short_claims_nothing(case, monkeypatch):
    def after_six_steps(self, context):
        return Why.STALLED if len(context.state.course.progress) >= 6 else None

    monkeypatch.setattr(Descent, "_why_over", after_six_steps)
    energy, dim, least, options = HARD[case]
    result = search(energy, dim, restarts=0, seed=0, **options)
    assert result.message.startswith(("Converged", "Stagnated", "Failed"))  # by no limit
    assert result.fun < least + 1e-4 or not result.success, result


@pytest.mark.parametrize("stiffness", [1e7, 1e11])
def test_coming_back_is_no_evidence_on_the_floor_of_a_kinked_valley(stiffness):
    def energy(x):  # least, 3/4, at x0^2 = x1 = 1/2
        return squares(x - [0, 1]) + stiffness * np.abs(x[:, 1] - x[:, 0] ** 2)

    options = {"init": [0.3, 0.09], "bounds": (-1, 1), "restarts": 0, "max_evaluations": 6_000}
    result = search(energy, 2, seed=0, **options)
    assert result.fun < 0.751 or not result.success, result


def test_a_fit_whose_parameters_run_off_is_no_success():
    t = np.linspace(1, 6, 8)

    def terms(p):  # the data curve upwards and the model can't, so only a straight line is best
        curve = p[:, :1] * np.exp(-np.abs(p[:, 1:2]) * t) + p[:, 2:]
        return Terms(residuals=curve - t - t**2 / 20)

    result = search(terms, 3, init=[-1, 1, 1], restarts=0, max_evaluations=3_000, seed=0)
    assert not result.success, result


def test_the_floor_of_a_level_kinked_valley_is_a_minimum():
    result = search(lambda x: np.abs(x.sum(axis=1) - 1), 2, seed=0)
    assert result.success and result.fun < 1e-12


STRANDING = {
    "a distant bowl": (lambda x: squares(x - 20), 3, 0, {}),
    "a rounded unknown": SOLVED["a rounded unknown"],
    "a kinked parabola": HARD["a kinked parabola"],
    "an equality": (lambda x: Terms(x.sum(axis=1), zero=squares(x) - 2), 2, -2, {}),
    "a curved valley": (rosenbrock, 2, 0, {}),
    "a diagonal valley": (lambda x: squares(x @ [[1e3, 1], [-1e3, 1]] - [0, 6]), 2, 0, {}),
    "huge beside tiny": SOLVED["huge beside tiny"],
    "a wall of failures": (in_the_ball, 4, -2, {}),
}


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize("case", STRANDING)
def test_a_consensus_away_from_a_minimum_is_no_success(case):
    energy, dim, least, options = STRANDING[case]
    for seed in range(2):
        result = search(
            energy, dim, max_evaluations=9_000, restarts=0, seed=seed, **options, **PAPER
        )
        assert result.fun < least + 1e-3 or not result.success, result


def test_a_consensus_at_a_minimum_is_a_success_within_a_huge_bound():
    options = {"method": HilbertCBO, "init": [1, 1], "bounds": (0, 1e20), "seed": 0}
    result = search(lambda x: squares(x - 0.3), 2, **options)
    assert result.success and result.fun < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_a_bounded_control_does_not_settle_where_it_wraps_around(seed):
    basis, grid = CosineBasis(16), torch.linspace(0, 1, 100, dtype=torch.float64)
    values, valve, wanted = basis.on(grid), Bounded(0.0, 1.0), 0.5 + 0.3 * (math.pi * grid).cos()
    result = minimize(lambda c: (valve(values(c)) - wanted).square().mean(dim=1), basis, seed=seed)
    assert result.fun < 1e-10


def test_a_budget_that_ends_during_the_check_gives_no_success():
    whole = search(rosenbrock, 2, restarts=0, seed=0)
    short = search(rosenbrock, 2, restarts=0, seed=0, max_evaluations=whole.nfev - 30)
    assert whole.success and short.fun < 1e-12
    assert not short.success and "checked" in short.message


def test_faint_noise_does_not_excuse_a_frozen_unknown():
    def terms(x):
        return Terms(
            residuals=(x / x.new_tensor([1e9, 1e-3]) - 1) * (1 + 1e-6 * torch.randn_like(x))
        )

    result = minimize(terms, EuclideanBasis(2), max_evaluations=3_000, restarts=0, seed=0)
    assert result.fun < 1e-6 or not result.success, result


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_a_fine_mode_that_should_leave_its_bound_is_not_hidden_by_those_that_should_stay(tol):
    centre = torch.full((512,), -0.1, dtype=torch.float64)
    centre[0], centre[400] = 1.0, 0.3
    options = {"bounds": (0, None), "tol": tol, "max_evaluations": 6_000, "restarts": 0, "seed": 0}
    result = minimize(lambda x: (x - centre).square().sum(dim=1), SineBasis(512), **options)
    assert result.fun < 510 * 0.1**2 + 1e-3 or not result.success, result.message


def decaying(swarm):
    k = torch.arange(1, swarm.shape[1] + 1, dtype=swarm.dtype)
    return (swarm - k**-2).square().sum(dim=1)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_tol_bounds_what_is_left_in_the_dormant_modes_too(tol):
    result = minimize(decaying, SineBasis(512), tol=tol, seed=0)
    assert result.success and result.fun <= tol * result.history["best_energy"][0]


def test_tol_saves_evaluations_and_leaves_a_budget_unspent():
    loose = minimize(decaying, SineBasis(256), tol=1e-3, seed=0)
    assert 3 * loose.nfev < minimize(decaying, SineBasis(256), seed=0).nfev
    options = {"tol": 1e-3, "max_evaluations": 10**5, "seed": 0}
    assert minimize(decaying, SineBasis(256), **options).nfev == loose.nfev
    assert minimize(decaying, SineBasis(256), restarts=1, **options).nfev > loose.nfev


def test_tol_is_a_share_of_the_gain_whatever_the_objectives_units():
    plain = minimize(decaying, SineBasis(64), tol=1e-3, seed=0)
    changed = minimize(lambda x: 2.0**-30 * (decaying(x) + 64), SineBasis(64), tol=1e-3, seed=0)
    assert changed.success and changed.nfev == pytest.approx(plain.nfev, rel=0.3)
    assert decaying(changed.x[None]) <= 1e-3 * plain.history["best_energy"][0]


@pytest.mark.parametrize(
    ("energy", "dim", "options"),
    [
        pytest.param(rosenbrock, 2, {"init": [-1.2, 1]}, id="curved valley"),
        pytest.param(with_a_count, 3, {}, id="rounded"),
        pytest.param(in_units(1e6, 1), 2, {}, id="units"),
        pytest.param(
            lambda x: squares(x - 0.3), 2, {**PAPER, "max_evaluations": 10**5}, id="HilbertCBO"
        ),
    ],
)
def test_tol_is_not_met_by_a_pause(energy, dim, options):
    result = search(energy, dim, tol=1e-4, seed=0, **options)
    assert result.success and result.fun <= 1e-4 * result.history["best_energy"][0]


@pytest.mark.parametrize("tol", [0, -1e-3, 1, math.nan])
def test_a_tol_that_is_no_share_is_refused(tol):
    with pytest.raises(ValueError, match="tol"):
        search(squares, 2, tol=tol)


def test_a_dip_at_the_edge_of_a_plateau_is_not_missed():
    def terms(x):  # level from 3 on; the second residual vanishes at 1.5, and then soars
        return Terms(residuals=np.stack([x[:, 0] - 1, 1 - (3 - x[:, 1]).clip(0) / 1.5], axis=1))

    result = search(terms, 2, init=[0, 20], scale=0.01, restarts=0, seed=0)
    assert result.success and result.fun < 1e-12


SADDLES = {
    "the top of a circle": (
        lambda x: Terms(x[:, 1] + (x[:, 2] - 1) ** 2, zero=1 - squares(x[:, :2])),
        {"init": [0, 1, 0], "tol": 1e-4},
        -1,
    ),
    "between the axes, under a large residual": (
        lambda x: Terms(
            residuals=np.c_[x - [0, 0, 1], 1 - 2 * x[:, 0] * x[:, 1], 0 * x[:, 0] + 1e3]
        ),
        {"init": [0, 0, 1e3], "restarts": 0},
        5e5 + 0.375,
    ),
}


@pytest.mark.parametrize("case", SADDLES)
def test_a_saddle_whose_slope_is_negligible_is_left(case):
    terms, options, least = SADDLES[case]
    for seed in range(2):
        result = search(terms, 3, seed=seed, **options)
        assert result.success and result.fun == pytest.approx(least, abs=2e-3)
