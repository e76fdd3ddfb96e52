import functools
import itertools
import math
import time

import pytest
import torch

from torchcbo import EuclideanBasis, HilbertCBO, SineBasis, minimize


class Counted:
    """An objective that notes the size of each batch, and can turn into another after some."""

    def __init__(self, energy, later=None, after=math.inf):
        self.energy, self.later, self.after = energy, later, after
        self.batches, self.lowest = [], math.inf

    def __call__(self, swarm):
        self.batches.append(len(swarm))
        if len(self.batches) > self.after:
            return self.later(swarm)
        energies = self.energy(swarm)
        self.lowest = min(self.lowest, float(energies.min()))
        return energies


@pytest.fixture
def quick(method):
    """Either method, set to converge within a few hundred steps."""
    settings = {"lr": 0.2, "sigma": 0.9, "particles": 60} if method is HilbertCBO else {}
    return functools.partial(minimize, method=method, seed=0, **settings)


def with_noise(energy, deviation):
    generator = torch.Generator().manual_seed(1)
    return lambda x: energy(x) + deviation * torch.randn(len(x), generator=generator).to(x)


def test_with_no_limit_it_converges_and_reports_truly(bowl, dtype):
    energy = Counted(lambda x: 3 + bowl(x))
    result = minimize(energy, SineBasis(6).to(dtype), seed=0)
    assert result.success and result.message.startswith("Converged")
    assert bowl(result.x[None]) < 100 * torch.finfo(dtype).eps ** 0.75
    assert result.fun == energy.lowest == 3 + bowl(result.x[None])
    assert result.nfev == sum(energy.batches)
    assert set(result.history["evaluations"]) < set(itertools.accumulate(energy.batches))
    assert result.history["best_energy"] == sorted(result.history["best_energy"], reverse=True)
    assert {len(column) for column in result.history.values()} == {result.nit}


def test_from_a_given_swarm_it_takes_the_steps_of_a_loop_with_the_same_seed(method, bowl):
    options = {"init": torch.randn(10, 5), "seed": 4}
    opt = method(SineBasis(5), **options)
    for _ in range(7):
        opt.step(bowl)
    result = minimize(bowl, SineBasis(5), method=method, max_evaluations=77, **options)
    assert result.history["variance"][-1] == opt.variance
    assert result.fun == min(opt.best_energy, bowl(opt.consensus[None]))


@pytest.mark.parametrize("sign", [1, -1])
def test_it_stops_at_the_target(quick, bowl, sign):
    options = {"target": sign * 1e-3, "maximize": sign < 0, "max_evaluations": 100_000}
    result = quick(lambda x: sign * bowl(x), SineBasis(2), **options)
    assert result.success and result.message.startswith("Target")
    assert 0 <= sign * result.fun <= 1e-3 < sign * result.history["best_energy"][-2]


def test_a_missed_target_is_no_success(quick, bowl):
    result = quick(bowl, SineBasis(2), target=-1)
    assert not result.success and "target was not reached" in result.message


@pytest.mark.parametrize("budget", [10, 11, 14, 16, 19, 24, 26, 105])
def test_the_budget_is_never_exceeded(method, bowl, budget):
    energy = Counted(bowl)
    result = minimize(energy, SineBasis(3), method=method, particles=10, max_evaluations=budget)
    assert budget - 16 < result.nfev == sum(energy.batches) <= budget
    assert not result.success and result.message.startswith("Budget")


def test_it_stops_on_time(quick, bowl, monkeypatch):
    energy = Counted(bowl)
    monkeypatch.setattr(time, "monotonic", lambda: len(energy.batches))
    result = quick(energy, SineBasis(3), max_seconds=4.5)
    assert result.nit == 5 and result.message.startswith("Time")


@pytest.mark.parametrize("stop", [lambda: True, lambda: torch.tensor(True), iter(()).__next__])
def test_a_callback_can_stop_it(quick, bowl, stop):
    result = quick(bowl, SineBasis(3), callback=lambda opt: stop() if opt.steps == 3 else opt.steps)
    assert result.nit == 3 and "callback" in result.message


def test_restarts_grow_the_swarm_keep_the_best_and_stay_in_bounds(quick, bowl):
    def inside(swarm):
        assert ((swarm >= 0.2) & (swarm <= 1.1)).all()
        return bowl(swarm)

    energy, sizes = Counted(inside), {}
    options = {"bounds": (0.2, 1.1), "callback": lambda opt: sizes.setdefault(len(opt.swarm))}
    result = quick(energy, SineBasis(2), restarts=2, particles=60, **options)
    assert len(sizes) > 1 and list(sizes) == sorted(sizes)
    assert result.fun == pytest.approx(energy.lowest, abs=1e-6) and result.success


def test_restarts_grow_the_swarm_enough_to_see_past_ripples():
    def rastrigin(x):
        return (10 + (x - 1) ** 2 - 10 * torch.cos(2 * math.pi * (x - 1))).sum(dim=1)

    options = {"scale": 3.0, "particles": 6, "target": 1e-6, "seed": 0}
    assert not minimize(rastrigin, EuclideanBasis(8), **options).success
    assert minimize(rastrigin, EuclideanBasis(8), max_evaluations=200_000, **options).success


def test_a_budget_is_spent_on_restarts_unless_they_are_capped(bowl):
    first = torch.randn(6, 2)
    spent = minimize(bowl, SineBasis(2), max_evaluations=4000, init=first, seed=0)
    capped = minimize(bowl, SineBasis(2), max_evaluations=4000, init=first, restarts=0, seed=0)
    assert capped.nfev < 2000 and 3500 < spent.nfev <= 4000
    assert spent.success and spent.message.startswith("Budget")


def test_ctrl_c_returns_the_best_so_far(quick, bowl):
    def interrupt(_):
        raise KeyboardInterrupt

    energy = Counted(bowl, interrupt, after=5)
    result = quick(energy, SineBasis(3))
    assert not result.success and "Interrupted" in result.message
    assert result.nit == 5 and result.fun == energy.lowest == bowl(result.x[None])


@pytest.mark.parametrize("after", [0, 5])
@pytest.mark.parametrize(
    ("bad", "word"), [(math.nan, "non-finite"), (-math.inf, "infinitely good")]
)
@pytest.mark.filterwarnings("ignore:.*non-finite")
def test_unusable_energies_are_a_failure_that_keeps_the_best(quick, bowl, bad, word, after):
    energy = Counted(bowl, lambda x: [bad] * len(x), after)
    result = quick(energy, SineBasis(3), max_evaluations=10_000)
    assert not result.success and word in result.message
    assert result.nfev == sum(energy.batches) and result.x.isfinite().all()
    assert result.fun == energy.lowest if after else math.isnan(result.fun)


@pytest.mark.parametrize("limits", [{}, {"max_evaluations": 30_000}])
def test_a_flat_objective_is_no_success(quick, limits):
    result = quick(lambda x: [1.0] * len(x), SineBasis(3), **limits)
    assert not result.success and result.fun == 1 and result.x.isfinite().all()
    assert limits or "all energies were equal" in result.message


@pytest.mark.parametrize("energy", [lambda x: x[:, 0], lambda x: -x.square().sum(dim=1)])
def test_an_unbounded_objective_stops_with_that_message(quick, energy, dtype):
    result = quick(energy, SineBasis(3).to(dtype))
    assert not result.success and "unbounded" in result.message
    assert math.isfinite(result.fun) and result.x.isfinite().all()


def test_a_half_open_box_does_not_hide_an_unbounded_objective(quick):
    result = quick(lambda x: -x.sum(dim=1), SineBasis(2), bounds=(0, math.inf))
    assert not result.success and "unbounded" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_noise_far_below_the_first_energies_is_seen_in_float32(bowl, seed):
    options = {"init": 30.0, "target": -0.005, "max_evaluations": 3000, "seed": seed}
    result = minimize(with_noise(bowl, 0.01), EuclideanBasis(4).float(), **options)
    assert not result.success and "noisy" in result.message


def test_pure_noise_stagnates():
    result = minimize(with_noise(lambda x: 0 * x[:, 0], 1.0), SineBasis(3), seed=0)
    assert not result.success and result.message.startswith("Stagnated")


def test_a_noisy_objective_gives_the_consensus_not_a_lucky_sample(quick, bowl):
    energy, seen = Counted(with_noise(bowl, 0.01)), []
    result = quick(
        energy,
        SineBasis(2),
        max_evaluations=3000,
        restarts=0,
        callback=lambda opt: seen.append(opt.consensus),
    )
    assert "noisy" in result.message and result.x.equal(seen[-1])
    assert result.fun > energy.lowest and bowl(result.x[None]) < 0.1


def test_a_lucky_sample_does_not_reach_the_target(bowl):
    options = {"max_evaluations": 4000, "seed": 0}
    energy = Counted(with_noise(bowl, 0.01))
    result = minimize(energy, SineBasis(2), target=-0.01, **options)
    assert energy.lowest < -0.01 and not result.success
    assert result.nfev == sum(energy.batches) <= 4000
    result = minimize(with_noise(bowl, 0.01), SineBasis(2), target=0.05, **options)
    assert result.success and bowl(result.x[None]) < 0.05


def test_parameters_are_left_holding_the_result():
    model = torch.nn.Linear(1, 1)
    x = torch.tensor([[0.0], [1.0]])
    result = minimize(lambda: (model(x) - 2 * x - 1).square().sum(), model.parameters(), seed=0)
    assert [model.weight.item(), model.bias.item()] == result.x.tolist()
    assert result.x.tolist() == pytest.approx([2, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("progress", "terminal", "shown"),
    [(None, False, False), (None, True, True), (True, False, True), (False, True, False)],
)
def test_the_bar_shows_on_a_terminal_or_if_asked(
    bowl, progress, terminal, shown, capsys, monkeypatch
):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    minimize(bowl, SineBasis(2), particles=10, max_evaluations=105, progress=progress)
    assert ("/105" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    "options",
    [
        {"max_evaluations": 9, "particles": 10},
        {"max_evaluations": math.nan},
        {"max_seconds": -1},
        {"target": math.nan},
        {"restarts": -1},
        {"method": "adaptive"},
        {"callback": 3},
        {"checkpoint": 3},
        {"max_evals": 100},
    ],
)
def test_bad_arguments_are_refused_by_name_before_any_evaluation(bowl, options):
    energy = Counted(bowl)
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        minimize(energy, EuclideanBasis(2), **options)
    assert not energy.batches


@pytest.mark.parametrize("seed", range(5))
def test_a_pass_or_fail_objective_does_not_reach_a_target_by_luck(seed):
    def fails(swarm):  # never less than three times in ten
        return torch.rand(len(swarm)) < 0.3 + swarm.square().sum(dim=1).tanh() / 2

    result = minimize(fails, SineBasis(4), target=0.01, max_evaluations=1_000, seed=seed)
    assert not result.success and "noisy" in result.message and result.nfev <= 1_000


def test_a_rare_outlier_is_not_returned_as_the_value(bowl):
    calls = itertools.count()

    def glitching(swarm):
        return bowl(swarm) - 10 * (next(calls) == 2)

    result = minimize(glitching, SineBasis(3), target=1e-6, max_evaluations=3_000, seed=0)
    assert result.success and 0 <= result.fun <= 1e-6
    assert result.fun == pytest.approx(bowl(result.x[None]).item())


def test_a_callback_does_not_deny_a_target_that_is_reached(bowl):
    assert minimize(bowl, SineBasis(2), target=1e3, callback=lambda _: True, seed=0).success
