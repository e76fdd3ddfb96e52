"""Whatever an objective does, the optimizer gives the right answer or a clear error."""

import faulthandler
import math
import signal

import numpy as np
import pytest
import torch

from torchcbo import EuclideanBasis, HilbertCBO, SineBasis


@pytest.fixture
def opt(method, bowl):
    opt = method(SineBasis(4), particles=8, seed=0)
    for _ in range(3):
        opt.step(
            lambda x: bowl(x) + 100 * torch.rand(8)
        )  # no parabola, so that no trial is under way
    return opt


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_failed_particles_are_counted_with_one_warning(method, bowl, bad, maximize):
    sign = -1 if maximize else 1
    opt = method(SineBasis(3), particles=200, maximize=maximize, seed=0)
    failures = 0
    with pytest.warns(RuntimeWarning, match="non-finite") as caught:
        for _ in range(60):
            swarm = opt.ask()
            failed = swarm[:, 0] > 0.8
            failures += int(failed.sum())
            assert opt.tell(sign * bowl(swarm).masked_fill(failed, bad)).isfinite()
    assert len(caught) == 1
    assert opt.failures == failures > 0
    assert opt.best[0] <= 0.8 and opt.consensus.isfinite().all()
    assert 0.04 <= sign * opt.best_energy < 0.1


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize("options", [{"alpha": 0.0}, {"ess": 1.0}, {"ess": 0.6}, {"ess": 0.1}])
def test_failed_particles_have_no_weight(options):
    opt = HilbertCBO(EuclideanBasis(4), init=torch.eye(4), **options)
    opt.tell([math.nan, 3.0, math.inf, 3.0])
    assert opt.consensus.tolist() == [0, 0.5, 0, 0.5]


@pytest.mark.parametrize(
    ("closure", "message"),
    [
        (lambda x: x[:, 0] * math.nan, "All 8 energies are non-finite"),
        (lambda x: [math.inf] * 8, "All 8 energies are non-finite"),
        (lambda x: [0, 1, -math.inf, 3, 4, 5, 6, 7], "Particle 2 has an infinitely good"),
        (lambda x: x.sum(), r"shape \(8,\).* a scalar.*per_particle"),
        (lambda x: x[:, :2], r"shape \(8,\).* shape \(8, 2\).*sum\(dim=1\)"),
        (lambda x: x[1:, 0], r"shape \(8,\).* shape \(7,\)"),
        (lambda x: None, r"shape \(8,\).* None.*return"),
        (lambda x: ["a"] * 8, r"shape \(8,\).* list"),
        (lambda x: x[:, 0] * 1j, "real"),
        (lambda: 1.0, r"takes no argument.*\(8, 4\)"),
        (None, r"needs a closure.*\(8,\)"),
        (torch.zeros(8), "needs a closure.*tell"),
        (lambda x: 1 / 0, "division"),
        (lambda x: x.mul_(2).sum(1), "wrote into the swarm"),
        (lambda x: x.data[3].zero_() is None or x.sum(1), "wrote into the swarm"),
        (lambda x: np.negative(x.numpy(), out=x.numpy()).sum(1), "wrote into the swarm"),
        (lambda x: x.mul_(2) + None, "unsupported operand"),
    ],
)
def test_a_refused_step_leaves_the_state_whole(opt, closure, message, assert_same):
    before = opt.state_dict()
    with pytest.raises(Exception, match=message):
        opt.step(closure)
    assert_same(opt.state_dict(), before)


@pytest.mark.parametrize("write", [torch.Tensor.neg_, lambda x: x.numpy().__imul__(2)])
def test_writing_into_a_large_swarm_is_noticed(method, write):
    opt = method(EuclideanBasis(2000), particles=100)
    with pytest.raises(RuntimeError, match="wrote into the swarm"):
        opt.step(lambda x: write(x).sum(1))


@pytest.mark.parametrize(
    "form",
    [
        lambda e: e[:, None],
        lambda e: e.tolist(),
        list,
        lambda e: e.numpy(),
        lambda e: e.numpy()[::-1].copy()[::-1],
        lambda e: e.long(),
        lambda e: e.numpy().astype(np.uint8),
        lambda e: e.float(),
        lambda e: e.bfloat16(),
        lambda e: e.requires_grad_(),
        lambda e: list(e.requires_grad_()),
    ],
)
def test_energies_in_any_form_give_the_same_step(method, form):
    energies = torch.tensor([5, 3, 8, 1, 9, 2, 7, 4], dtype=torch.float64)
    clean, other = (method(SineBasis(4), particles=8, seed=0) for _ in range(2))
    assert other.tell(form(energies.clone())) == clean.tell(energies) == 1
    assert other.swarm.equal(clean.swarm)
    assert not other.swarm.requires_grad


def test_masked_energies_count_as_failed(method):
    opt = method(SineBasis(2), particles=3)
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        assert opt.tell(np.ma.array([3, -999, 2], mask=[0, 1, 0])) == 2


def test_float64_energies_keep_their_precision_beside_a_float32_swarm(method):
    opt = method(SineBasis(4).float(), particles=8, seed=0)
    swarm, energies = opt.ask(), 1 + 1e-12 * torch.arange(8.0, 0, -1, dtype=torch.float64)
    assert opt.tell(energies) == energies[-1] == opt.best_energy
    assert opt.best.equal(swarm[-1]) and opt.consensus.dtype == torch.float32


def test_equal_energies_give_no_nan(method, dtype):
    opt = method(SineBasis(12).to(dtype), particles=8, seed=0)
    for _ in range(400):
        opt.tell([2.0] * 8)
    assert opt.swarm.isfinite().all() and opt.variance.isfinite() and opt.best_energy == 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_closure_that_raises_restores_the_model_and_the_step_repeats(method, error, assert_same):
    def build():
        weights = torch.arange(3.0)
        return weights, method([weights], particles=6, seed=0)

    (weights, opt), (twin_weights, twin) = build(), build()
    calls = []

    def failing():
        calls.append(1)
        if len(calls) == 4:
            raise error
        return weights.sum()

    with pytest.raises(error):
        opt.step(failing)
    assert weights.tolist() == [0, 1, 2]
    opt.step(failing)
    twin.step(lambda: twin_weights.sum())
    assert_same(opt.state_dict(), twin.state_dict())


def test_ctrl_c_during_the_update_waits_for_its_end(method, bowl, monkeypatch, assert_same):
    opt, twin = (method(SineBasis(4), particles=8, seed=0) for _ in range(2))
    twin.step(bowl)
    advance = opt._advance
    monkeypatch.setattr(
        opt, "_advance", lambda *args: (signal.raise_signal(signal.SIGINT), advance(*args))
    )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            opt.step(bowl)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert_same(opt.state_dict(), twin.state_dict())


@pytest.mark.skipif(not hasattr(faulthandler, "register"), reason="needs a handler written in C")
@pytest.mark.parametrize("during", [False, True])
def test_a_handler_installed_from_c_still_gets_ctrl_c(opt, bowl, during, monkeypatch, tmp_path):
    advance = opt._advance
    if during:
        monkeypatch.setattr(
            opt, "_advance", lambda *args: (signal.raise_signal(signal.SIGINT), advance(*args))
        )
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with (tmp_path / "trace").open("w") as file:
        faulthandler.register(signal.SIGINT, file, all_threads=False, chain=True)
        try:
            with pytest.raises(KeyboardInterrupt):
                opt.step(bowl)
                signal.raise_signal(signal.SIGINT)
        finally:
            faulthandler.unregister(signal.SIGINT)
            signal.signal(signal.SIGINT, handler)
    assert opt.steps == 4 and (tmp_path / "trace").read_text().count("Stack") == 1
