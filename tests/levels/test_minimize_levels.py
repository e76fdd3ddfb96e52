"""`minimize` on a list of objectives, against the last of them alone."""

import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from benchmarks.problems import meshes
from torchcbo import EuclideanBasis, HilbertCBO, SineBasis, Terms, minimize, per_particle
from torchcbo.driver.state import SearchState

pytestmark = pytest.mark.filterwarnings("ignore:.*(non-finite|the same value at all)")

BASIS, DARCY = meshes.darcy(16)
COARSE, FINE = DARCY(128), DARCY(512)
LEAST = minimize(FINE, BASIS, tol=1e-12, seed=0).fun
TOL, GAP = 1e-5, 0.03  # the gain is about 1,000


class Counted:
    """Call number `stop_at` is met by `error`."""

    def __init__(self, objective, stop_at=None, error=KeyboardInterrupt):
        self.objective, self.sizes, self.stop_at, self.error = objective, [], stop_at, error

    def __call__(self, swarm):
        if len(self.sizes) + 1 == self.stop_at:
            self.stop_at = None
            raise self.error
        self.sizes.append(len(swarm))
        return self.objective(swarm)


def bowl(shift):
    return lambda x: (x - 1 - shift).square().sum(dim=1) + shift


@pytest.mark.parametrize("scalar", [False, True], ids=["terms", "one number"])
def test_a_good_coarse_level_leaves_the_fine_one_a_few_evaluations(scalar):
    basis, darcy = meshes.darcy(16, scalar)
    coarse, fine = Counted(darcy(256)), Counted(darcy(512))
    result = minimize([coarse, fine], basis, tol=TOL, seed=0)
    assert result.success and result.nfev <= 40 and result.fun - LEAST < GAP
    assert [level.nfev for level in result.levels] == [sum(coarse.sizes), sum(fine.sizes)]
    assert result.fun == pytest.approx(float(FINE(result.x[None]).residuals.square().sum()) / 2)
    assert result.discretization_error == abs(result.fun - result.levels[0].fun)


def test_with_no_tol_the_answer_is_the_fine_minimum_to_rounding():
    result = minimize([DARCY(32), FINE], BASIS, seed=0)
    assert result.success and result.fun == pytest.approx(LEAST, abs=1e-8)


@pytest.mark.parametrize("floor", [None, -0.48], ids=["an equality", "inequalities too"])
def test_constraints_hold_on_the_fine_level(floor):
    height, catenary = meshes.catenary(8, floor)
    alone = minimize(catenary(192), height, tol=1e-7, seed=0)
    result = minimize([catenary(48), catenary(192)], height, tol=1e-5, seed=0)
    assert result.success and abs(float(catenary(192)(result.x[None]).zero)) <= 1e-6
    assert result.fun < alone.fun + 1e-5 and result.nfev <= 20


@pytest.mark.parametrize("held", ["by bounds", "at kinks"])
def test_bounds_and_kinks_save_as_much(held):
    """The least of (x - a)^2 / 2 + |x| shrinks a by 1, and that within bounds clips it."""
    least = torch.tensor([3.0, 0.5, -2.0, 0.1], dtype=torch.float64)
    kinked = held == "at kinks"

    def level(a):
        return lambda x: Terms(residuals=x - a, absolute=x if kinked else None)

    options = {"bounds": None if kinked else (-1, 1), "tol": 1e-6, "scale": 1.0, "seed": 0}
    result = minimize([level(1.01 * least), level(least)], EuclideanBasis(4), **options)
    expected = least - least.clamp(-1, 1) if kinked else least.clamp(-1, 1)
    assert result.success and result.nfev <= 12 and torch.allclose(result.x, expected, atol=5e-3)


def test_a_fine_level_that_ignores_small_moves_is_not_confirmed_by_probes():
    levels = [bowl(0.0), lambda x: (bowl(0.03)(x) * 100).round() / 100]
    result = minimize(levels, SineBasis(3), tol=1e-6, max_evaluations=300, seed=0)
    assert "probes" not in result.message


def test_the_target_is_the_last_levels():
    reached = minimize([COARSE, FINE], BASIS, target=LEAST + 1e-3, seed=0)
    assert reached.success and reached.fun <= LEAST + 1e-3 and reached.nfev < 60
    assert not minimize([bowl(0.0), bowl(0.01)], SineBasis(2), target=0.005, seed=0).success


def changed(change):
    return lambda x: Terms(residuals=change(COARSE(x).residuals, x))


@pytest.mark.parametrize(
    ("coarse", "useless"),
    [
        (lambda x: COARSE(x + 0.3), True),
        (changed(lambda r, x: 0 * r + 1), True),
        (changed(lambda r, x: r * math.nan), True),
        (lambda x: COARSE(x * (torch.arange(16) != 6)), False),
        (lambda x: COARSE(x * torch.where(torch.arange(16) == 9, 30, 1)), False),
    ],
    ids=["shifted", "constant", "failing", "blind to a mode", "stiff in a mode"],
)
def test_a_wrong_coarse_level_costs_little_and_does_no_harm(coarse, useless):
    alone = minimize(FINE, BASIS, tol=TOL, seed=0)
    result = minimize([coarse, FINE], BASIS, tol=TOL, seed=0)
    assert result.success and result.fun - LEAST < GAP and result.nfev <= 1.4 * alone.nfev
    assert "didn't help" in result.message or not useless


def test_tol_counts_from_the_start_also_after_a_level_that_points_the_wrong_way(monkeypatch):
    """The coarse answer is feasible and lies as far above the start as the minimum lies below."""

    def level(sign):
        return lambda x: Terms(sign * x.sum(dim=1), zero=x.square().sum(dim=1) - 2)

    gained, gains = SearchState.gained, []
    monkeypatch.setattr(SearchState, "gained", lambda s: gains.append(gained(s)) or gains[-1])
    result = minimize([level(-1), level(1)], SineBasis(2), tol=1e-3, seed=0)
    assert (result.fun, gains[-1]) == pytest.approx((-2, 2), abs=0.01)


def test_a_difference_in_modes_that_the_coarse_search_never_opened_is_found():
    coarse = torch.zeros(200, dtype=torch.float64)
    coarse[:3] = 1
    fine = coarse + 0.02 * (torch.arange(200) >= 100)
    levels = [lambda x, least=least: Terms(residuals=x - least) for least in (coarse, fine)]
    result = minimize(levels, SineBasis(200), tol=1e-7, seed=0)
    assert result.success and result.fun < 1e-3  # it is 0.02 at the coarse minimum


def test_modes_that_only_exploit_a_coarse_mesh_are_not_kept():
    basis, darcy = meshes.darcy(256)
    alone = minimize(darcy(1024), basis, tol=TOL, seed=0)
    result = minimize([darcy(32), darcy(1024)], basis, tol=TOL, seed=0)
    assert result.success and result.fun < alone.fun + GAP and result.nfev <= 1.4 * alone.nfev


def test_a_bound_that_only_the_coarse_minimum_touches_is_left():
    levels = [lambda x, least=least: (x - least).square().sum(dim=1) for least in (-0.01, 0.01)]
    result = minimize(levels, EuclideanBasis(2), init=4, bounds=(0, 9), tol=1e-8, seed=0)
    assert result.success and result.x.tolist() == pytest.approx([0.01, 0.01], abs=2e-3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("maximize", [False, True])
def test_three_levels_tell_the_error_of_the_discretization(order, maximize):
    sign = -1 if maximize else 1
    levels = [lambda x, h=h: sign * bowl(h**order)(x) for h in (0.04, 0.02, 0.01)]
    result = minimize(levels, SineBasis(3), tol=1e-8, maximize=maximize, seed=0)
    assert result.success and result.fun == pytest.approx(sign * 0.01**order, rel=0.01)
    assert result.discretization_error == pytest.approx(0.01**order, rel=0.2)


def test_a_list_of_one_is_that_objective():
    listed = minimize([FINE], BASIS, max_evaluations=[100], seed=0)
    plain = minimize(FINE, BASIS, max_evaluations=100, seed=0)
    assert listed.x.equal(plain.x) and listed.discretization_error is None
    assert [(level.fun, level.nfev) for level in plain.levels] == [(plain.fun, plain.nfev)]


@pytest.mark.parametrize("budgets", [[200, 2], [200, 5], [60, 50], 45])
def test_no_level_exceeds_its_budget(budgets):
    levels = [Counted(DARCY(16)), Counted(FINE)]
    result = minimize(levels, BASIS, max_evaluations=budgets, seed=0)
    budgets = budgets if isinstance(budgets, list) else [budgets] * 2
    assert all(sum(one.sizes) <= most for one, most in zip(levels, budgets, strict=True))
    assert not result.success and math.isfinite(result.fun)
    assert f"max_evaluations={budgets[1]}" in result.message


def test_outputs_of_another_size_are_refused_before_the_search():
    levels = [Counted(lambda x, n=n: Terms(residuals=x.repeat(1, n))) for n in (1, 2)]
    with pytest.raises(ValueError, match=r"Level 1 gives .* 2 residuals, but level 2 .* 4 resid"):
        minimize(levels, SineBasis(2))
    assert [level.sizes for level in levels] == [[1], [1]]


@pytest.mark.parametrize(
    ("levels", "options", "message"),
    [
        ([], {}, "list of levels is empty"),
        ([FINE, 3], {}, "Level 2 must be callable"),
        ([FINE, FINE], {"max_evaluations": [99] * 3}, "3 entries for 2 levels"),
        ([FINE, FINE], {"max_evaluations": 20}, "20 on the first level"),
        ([FINE, FINE], {"method": HilbertCBO}, "needs AdaptiveCBO"),
        ([FINE, FINE], {"x0": 0}, "as init="),
    ],
)
def test_bad_input_is_named(levels, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(levels, BASIS, **options)


def test_parameters_and_simulators_of_one_point():
    weight = nn.Parameter(torch.zeros(2, dtype=torch.float64))
    levels = [per_particle(lambda x: ((x - 2.01) ** 2).sum()), lambda: (weight - 2).square().sum()]
    assert minimize(levels, [{"params": iter([weight])}], scale=1.0, seed=0).success
    assert weight.tolist() == pytest.approx([2, 2], abs=1e-6)


def test_a_callback_stops_every_level_and_fun_is_still_the_last_ones():
    result = minimize([bowl(0.5), bowl(0.0)], SineBasis(2), callback=lambda _: True, seed=0)
    assert result.message == "Stopped by the callback." and result.nfev == 2
    assert result.fun == float(bowl(0.0)(result.x[None]))


def test_ctrl_c_on_the_first_level_claims_nothing_of_the_last():
    result = minimize([Counted(COARSE, stop_at=5), FINE], BASIS, seed=0)
    assert "Ctrl-C" in result.message and math.isnan(result.fun) and not result.success
    assert result.x.equal(result.levels[0].x) and result.x.any()


@pytest.mark.parametrize("cells", [(256, 512), (16, 32, 512)], ids=["probed", "searched on"])
def test_a_job_that_dies_on_any_level_resumes_to_the_same_answer(cells, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    basis, darcy = meshes.darcy(6)
    options = {"space": basis, "tol": None if len(cells) > 2 else TOL, "seed": 0}
    counted = [Counted(darcy(n)) for n in cells]
    whole = minimize(counted, **options)
    for level, calls in enumerate(len(one.sizes) for one in counted):
        for stop_at in {3, calls - 2}:
            path, levels = tmp_path / f"{level}-{stop_at}.pt", [darcy(n) for n in cells]
            levels[level] = Counted(levels[level], stop_at, OSError)
            with pytest.raises(OSError):
                minimize(levels, checkpoint=path, **options)
            resumed = minimize(levels, checkpoint=path, **options)
            assert resumed.x.equal(whole.x) and resumed.message == whole.message
            assert [one.nfev for one in resumed.levels] == [one.nfev for one in whole.levels]
    fine = Counted(darcy(512))
    assert minimize([*levels[:-1], fine], checkpoint=path, **options).x.equal(whole.x)
    assert sum(fine.sizes) <= 10


def test_a_search_under_the_name_that_earlier_releases_gave_it_goes_on(tmp_path):
    path, steps = tmp_path / "levels.pt", []
    options = {"space": SineBasis(3), "checkpoint": path, "restarts": 0, "seed": 0}
    minimize([bowl(0.01), bowl(0.0)], **options)
    saved = torch.load(path, weights_only=True)
    saved["parts"]["sequel 2"] = saved["parts"].pop("search 2") | {"key": "of a point"}
    torch.save(saved, path)
    assert minimize([bowl(0.01), bowl(0.0)], callback=steps.append, **options).success
    assert not steps


def test_another_jobs_checkpoint_is_refused(tmp_path):
    one, two, options = tmp_path / "one.pt", tmp_path / "two.pt", {"tol": TOL, "seed": 0}
    minimize(FINE, BASIS, checkpoint=one, **options)
    first = minimize([COARSE, FINE], BASIS, checkpoint=two, **options)
    other = [lambda x: COARSE(x + 1), FINE]
    for levels, path in (([COARSE, FINE], one), (FINE, two), ([FINE] * 3, two), (other, two)):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="Can't resume"):
            minimize(levels, BASIS, checkpoint=path, **options)
        assert path.read_bytes() == before
    with pytest.raises(ValueError, match="another problem"):
        minimize([COARSE, DARCY(16)], BASIS, checkpoint=two, **options)
    fine = Counted(FINE)
    assert minimize([COARSE, fine], BASIS, checkpoint=two, **options).x.equal(first.x)
    assert sum(fine.sizes) <= 2


def test_a_larger_budget_counts_what_the_last_level_has_spent_and_keeps_its_best(tmp_path):
    fine, lowest = Counted(FINE), math.inf
    for calls, budgets in enumerate(([40, 6], [60, 6], [80, 50], [400, 400]), start=1):
        options = {"max_evaluations": budgets, "checkpoint": tmp_path / "levels.pt", "tol": TOL}
        result = minimize([COARSE, fine], BASIS, seed=0, **options)
        # Resuming evaluates the start again, and a few points to recognize the objective.
        assert sum(fine.sizes) - 6 * calls <= result.nfev <= budgets[1] and result.fun <= lowest
        lowest = result.fun
    assert result.success and result.fun - LEAST < GAP


@pytest.mark.parametrize("ending", ["budget", "Ctrl-C"])
def test_a_search_from_the_start_keeps_the_best_point_seen_before(ending):
    fine = Counted(bowl(0.0), stop_at=3 if ending == "Ctrl-C" else None)
    levels = [lambda x: 2 * bowl(0.01)(x), fine]  # the same minimum nearly, but another gain
    result = minimize(levels, SineBasis(3), tol=1e-8, max_evaluations=[None, 16], seed=0)
    assert not result.success and result.fun == float(bowl(0.0)(result.x[None])) < 1e-3


def test_each_level_has_its_bar_and_its_logs(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("torchcbo.TensorBoardMonitor._draw", lambda _: None)
    options = {"tol": TOL, "progress": True, "log_dir": tmp_path, "seed": 0}
    result = minimize([DARCY(256), FINE], BASIS, **options)
    shown = capsys.readouterr().err
    assert "level 1 of 2" in shown and "level 2 of 2" in shown
    for folder, level in zip((tmp_path / "level-1", tmp_path), result.levels, strict=True):
        logged = EventAccumulator(str(folder)).Reload().Scalars("energy/best")
        assert logged[-1].value == pytest.approx(level.fun, abs=GAP)


def test_levels_that_are_solved_exactly_need_no_tol():
    levels = [lambda x, at=at: Terms(residuals=x - at) for at in (0.79, 0.8)]
    result = minimize(levels, EuclideanBasis(3), seed=0)
    assert result.success and result.x.tolist() == pytest.approx([0.8] * 3)
