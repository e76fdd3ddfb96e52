"""The interface that both optimizers share."""

import math

import numpy as np
import pytest
import torch

from torchcbo import EuclideanBasis, SineBasis, TraceClassNoise


def run(opt, energy, steps=10):
    for _ in range(steps):
        opt.step(energy)
    return opt


def test_results_before_any_step(method):
    opt = method(SineBasis(3), init=[1, 2, 3], particles=10, seed=0)
    assert opt.consensus.tolist() == opt.best.tolist() == [1, 2, 3]
    assert (opt.steps, opt.evaluations, opt.failures, opt.best_energy) == (0, 0, 0, math.inf)
    torch.testing.assert_close(opt.variance, (opt.swarm - opt.consensus).square().sum(1).mean())
    assert method(SineBasis(3), maximize=True).best_energy == -math.inf


def test_results_are_of_the_swarm_last_evaluated(method, bowl, dtype):
    opt = method(SineBasis(5).to(dtype), particles=12, seed=0)
    lowest = math.inf
    for step in range(1, 30):
        swarm = opt.ask()
        energy = opt.step(bowl)
        lowest = min(lowest, energy)
        assert energy.shape == () and energy == bowl(swarm).min()
        torch.testing.assert_close(opt.variance, (swarm - opt.consensus).square().sum(1).mean())
        assert opt.best_energy == lowest == bowl(opt.best[None])
        assert (opt.steps, opt.evaluations) == (step, 12 * step)
    for value in (energy, opt.swarm, opt.consensus, opt.variance, opt.best, opt.best_energy):
        assert value.dtype == dtype
    assert any(value is opt.swarm for state in opt.state.values() for value in state.values())


def test_first_swarm_is_drawn_from_the_covariance(method):
    noise = TraceClassNoise([4.0, 1.0, 0.0, 16.0])
    opt = method(SineBasis(4), noise, particles=4000, init=[1, 2, 3, 4], scale=[2, 2, 2, 3], seed=0)
    assert opt.swarm.mean(dim=0).tolist() == pytest.approx([1, 2, 3, 4], abs=0.15)
    assert opt.swarm.std(dim=0).tolist() == pytest.approx([1, 0.5, 0, 3], rel=0.05)


def test_default_noise_decays_for_functions_and_is_flat_with_trace_one_for_vectors(method):
    def eigenvalues(space):
        return method(space).state_dict()["noise"]["eigenvalues"].tolist()

    assert eigenvalues(SineBasis(4)) == pytest.approx([1, 1 / 4, 1 / 9, 1 / 16])
    assert eigenvalues(EuclideanBasis(4)) == eigenvalues([torch.zeros(2, 2)]) == [0.25] * 4


def test_a_whole_first_swarm_is_used_as_given(method, bowl):
    first = torch.randn(7, 3, dtype=torch.float64)
    opt = method(SineBasis(3), init=first)
    assert opt.swarm.equal(first)
    assert run(opt, bowl).evaluations == 70


def test_ask_and_tell_equal_step(method, bowl, assert_same):
    stepped, told = (method(SineBasis(20), particles=10, seed=3) for _ in range(2))
    for _ in range(25):
        swarm = told.ask()
        assert swarm.equal(told.ask())
        assert told.tell(bowl(swarm)) == stepped.step(bowl)
    assert_same(told.state_dict(), stepped.state_dict())


def test_what_is_handed_out_is_the_callers_own(method, bowl, assert_same):
    opt = run(method(SineBasis(4), particles=8, seed=0), bowl)
    handed = [opt.consensus, opt.best, opt.ask(), opt.variance, opt.best_energy]
    copies = [value.clone() for value in handed]
    run(opt, bowl)
    assert_same(handed, copies)
    before = opt.state_dict()
    for value in (opt.consensus, opt.best, opt.ask(), opt.variance):
        value.zero_()
    assert_same(opt.state_dict(), before)


def test_maximize_mirrors_minimize(method, bowl):
    low = run(method(SineBasis(4), particles=8, seed=0), bowl)
    high = run(method(SineBasis(4), particles=8, seed=0, maximize=True), lambda x: -bowl(x))
    assert high.swarm.equal(low.swarm)
    assert high.best_energy == -low.best_energy
    assert high.step(lambda x: -bowl(x)) == -low.step(bowl)


def test_seed_zero_repeats_and_leaves_the_global_generator_alone(method, bowl):
    before = torch.get_rng_state()
    a, b, c = (run(method(SineBasis(4), seed=seed), bowl).swarm for seed in (0, 0, 1))
    assert a.equal(b) and not a.equal(c)
    assert torch.get_rng_state().equal(before)


def test_no_seed_follows_the_global_generator(method):
    torch.manual_seed(7)
    a, b = method(SineBasis(4)).swarm, method(SineBasis(4)).swarm
    torch.manual_seed(7)
    assert method(SineBasis(4)).swarm.equal(a) and not a.equal(b)


@pytest.mark.parametrize(
    "kind", [list, np.array, np.float32, torch.tensor, lambda v: torch.tensor(v).double()]
)
def test_arguments_of_any_array_type_work_and_are_not_changed(method, bowl, kind):
    values = [[1, 0, 2], [2, 1, 3], [-4, -4, 1], [4, 1, 5], [4, 2, 1]]

    def final(init, scale, lower, upper, eigenvalues):
        noise = TraceClassNoise(eigenvalues)
        options = {"init": init, "scale": scale, "bounds": (lower, upper), "particles": 8}
        return run(method(SineBasis(3), noise, seed=0, **options), bowl).swarm

    given = [kind(value) for value in values]
    assert final(*given).equal(final(*torch.tensor(values, dtype=torch.float64)))
    assert [np.asarray(value).tolist() for value in given] == values


def test_on_a_basis_any_closure_that_can_take_the_swarm_gets_it(method):
    opt = method(SineBasis(3), particles=4)
    assert opt.swarm.sum(dim=1).min() == opt.step(np.vectorize(np.sum, signature="(m)->()"))


def test_a_module_gets_the_swarm_and_runs_under_no_grad(method):
    module = torch.nn.Linear(3, 1, dtype=torch.float64)
    graphs = []
    module.register_forward_hook(lambda _, __, output: graphs.append(output.requires_grad))
    opt = method(EuclideanBasis(3), particles=6)
    swarm = opt.ask()
    assert opt.step(module) == module(swarm).min()
    assert graphs == [False, True]


@pytest.mark.parametrize(
    ("dim", "lower", "upper", "expected"),
    [
        (1, 9.9, 10.1, [9.9]),
        (1, 0.1, 0.1, [0.1]),
        (3, [-1, 0.7, 0.5], [0.3, 0.7, math.inf], [0.3, 0.7, 0.5]),
        (2, -math.inf, [0.1, math.inf], [0.1, 0.5]),
    ],
)
def test_no_point_outside_the_bounds_is_evaluated(method, bowl, dtype, dim, lower, upper, expected):
    low, high = (torch.tensor(b, dtype=torch.float64).expand(dim) for b in (lower, upper))
    slack = torch.where(low == high, torch.finfo(dtype).eps, 0)  # 0.1 has no float32

    def inside(points):
        return ((low - slack <= points.double()) & (points.double() <= high + slack)).all()

    def energy(swarm):
        assert inside(swarm)
        return bowl(swarm)

    opt = method(EuclideanBasis(dim).to(dtype), particles=101, bounds=(lower, upper), seed=0)
    assert inside(opt.consensus)
    run(opt, energy, 150)
    assert inside(opt.consensus)
    assert opt.best.tolist() == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("particles", [2, 3, 7])
@pytest.mark.parametrize("modes", [1, 2, 3])
def test_small_and_odd_swarms_improve(method, bowl, modes, particles):
    opt = method(SineBasis(modes), particles=particles, init=[-4.0] * modes, seed=0)
    first = bowl(opt.swarm).mean()
    assert bowl(run(opt, bowl, 100).swarm).mean() < first
    assert opt.swarm.shape == (particles, modes) and opt.swarm.isfinite().all()


def test_a_mode_of_zero_eigenvalue_stays_put(method, bowl):
    opt = method(SineBasis(3), TraceClassNoise([1, 0, 1]), init=[0, 5, 0], particles=50, seed=0)
    assert run(opt, bowl, 50).swarm[:, 1].tolist() == pytest.approx([5] * 50, rel=1e-14)
    assert opt.best_energy < 4.5**2 + 0.2


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"space": []}, "space has no parameters"),
        ({"space": torch.nn.Linear(1, 1).requires_grad_(False).parameters}, "space"),
        ({"space": list(torch.nn.Linear(1, 1).requires_grad_(False).parameters())}, "frozen"),
        ({"space": torch.nn.Linear(1, 1)}, r"model\.parameters\(\)"),
        ({"space": 3}, "EuclideanBasis"),
        ({"space": [torch.zeros(2), torch.zeros(2).double()]}, "float32 or all float64"),
        ({"space": [torch.zeros(2, dtype=torch.int64)]}, "float32 or all float64"),
        ({"particles": 1}, "particles"),
        ({"particles": 2.5}, "particles"),
        ({"particles": 10**12}, r"would need [\d,.]+ GiB"),
        ({"noise": TraceClassNoise([1, 1])}, "noise has 2"),
        ({"noise": [1, 1, 1]}, "noise must be"),
        ({"bounds": (1, -1)}, "bounds"),
        ({"bounds": (0, math.nan)}, "bounds"),
        ({"bounds": [(0, 1)] * 4}, "bounds must be a pair"),
        ({"space": [1.0, 2.0]}, r"EuclideanBasis\(2\).*init="),
        ({"space": np.zeros(3)}, r"EuclideanBasis\(3\).*init="),
        ({"bounds": ([0, 0], 1)}, r"bounds\[0\]"),
        ({"init": [1, 2]}, "init"),
        ({"init": [[1, 2, 3]]}, "init"),
        ({"init": [[1, 2, 3], [1]]}, "init"),
        ({"init": [0, 0, math.nan]}, "init"),
        ({"init": [0, 0, 2], "bounds": (0, 1)}, "init lies outside"),
        ({"scale": 0}, "scale"),
        ({"scale": -1}, "scale"),
        ({"scale": math.nan}, "scale"),
        ({"scale": [1, 1]}, "scale"),
        ({"seed": -1}, "seed"),
        ({"maximize": "False"}, "maximize"),
        ({"lr": -0.1}, "lr"),
        ({"drift": math.nan}, "drift"),
        ({"sigma": -1}, "sigma"),
        ({"alpha": -1}, "alpha"),
        ({"ess": 1.5}, "ess"),
        ({"ess": 0}, "ess"),
        ({"partciles": 10}, "partciles"),
    ],
)
def test_bad_arguments_are_refused_by_name(method, options, word):
    with pytest.raises((ValueError, TypeError, MemoryError), match=word):
        method(**{"space": SineBasis(3), **options})
