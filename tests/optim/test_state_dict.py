import io

import pytest
import torch

from torchcbo import AdaptiveCBO, AnisotropicNoise, HilbertCBO, SineBasis
from torchcbo.optim.handle import Run

# Both processes run this. The adaptive scheme widens its subspace on either side of the save.
SETUP = """
import sys, torch, torchcbo

def energy(swarm):
    return (swarm.double() - 1 / torch.arange(1.0, 61)).square().sum(dim=1)

def build(name, dtype, seed):
    opt = getattr(torchcbo, name)(torchcbo.SineBasis(60).to(dtype), bounds=(-3, 3), seed=seed)
    return opt, torch.optim.lr_scheduler.ExponentialLR(opt, 0.99)

def finish(opt, scheduler, asked, steps):
    for _ in range(steps):
        opt.tell(energy(asked))
        scheduler.step()
        asked = opt.ask()
    return asked
"""
RESUME = """
finals = []
for name, dtype, state, schedule, asked in torch.load(sys.argv[1], weights_only=True):
    opt, scheduler = build(name, dtype, seed=99)
    opt.load_state_dict(state)
    scheduler.load_state_dict(schedule)
    finish(opt, scheduler, asked, 10)
    finals.append(opt.state_dict())
torch.save(finals, sys.argv[1])
"""


def test_a_run_resumed_in_a_new_process_equals_an_unbroken_one(tmp_path, run_python, assert_same):
    setup, saved, finals = {}, [], []
    exec(SETUP, setup)
    for name in ("HilbertCBO", "AdaptiveCBO"):
        for dtype in (torch.float32, torch.float64):
            opt, scheduler = setup["build"](name, dtype, seed=0)
            asked = setup["finish"](opt, scheduler, opt.ask(), 3)
            saved.append((name, dtype, opt.state_dict(), scheduler.state_dict(), asked))
            before = Run(opt).diagnostics().get("swarm/active_dimension")
            setup["finish"](opt, scheduler, asked, 10)
            assert before is None or before < Run(opt).diagnostics()["swarm/active_dimension"]
            finals.append(opt.state_dict())
    torch.save(saved, tmp_path / "state.pt")
    run_python("-c", SETUP + RESUME, tmp_path / "state.pt")
    assert_same(torch.load(tmp_path / "state.pt", weights_only=True), finals)


def test_the_checkpoint_carries_settings_noise_and_bounds(method, bowl, assert_same):
    options = {"particles": 7, "bounds": (0, 0.7), "maximize": True, "seed": 0}
    opt = method(SineBasis(4), AnisotropicNoise(4), **options)
    opt.step(bowl)
    file = io.BytesIO()
    torch.save(opt.state_dict(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other = method(SineBasis(4))
    other.load_state_dict(saved)
    for _ in range(5):
        assert other.step(bowl) == opt.step(bowl)
    assert_same(other.state_dict(), opt.state_dict())
    assert_same(saved, torch.load(io.BytesIO(file.getvalue())))


def test_loading_puts_the_consensus_in_the_parameters(method, bowl):
    opt, weights = method([torch.zeros(3)], particles=4), torch.zeros(3)
    opt.step(bowl)
    method([weights]).load_state_dict(opt.state_dict())
    assert weights.equal(opt.consensus)


def without(saved, key):
    return {name: value for name, value in saved.items() if name != key}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda saved: {**saved, "format": 4}, "format version 4.*Upgrade"),
        (lambda saved: without(saved, "generator"), "damaged.*generator"),
        (lambda saved: {**saved, "state": {0: without(saved["state"][0], "tally")}}, "damaged"),
        (lambda _: AdaptiveCBO(SineBasis(3)).state_dict(), "optimizer AdaptiveCBO"),
        (lambda _: HilbertCBO(SineBasis(4)).state_dict(), r"shapes \[\[4\]\]"),
        (lambda _: HilbertCBO(SineBasis(3).float()).state_dict(), "float32"),
        (lambda _: HilbertCBO(SineBasis(3), bounds=(0, 2)).state_dict(), "other bounds"),
        (lambda _: torch.optim.SGD([torch.zeros(3)]).state_dict(), "no format version"),
    ],
)
def test_a_state_dict_that_does_not_fit_changes_nothing(spoil, message, assert_same):
    opt = HilbertCBO(SineBasis(3), bounds=(0, 1))
    before = opt.state_dict()
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(spoil(HilbertCBO(SineBasis(3), bounds=(0, 1)).state_dict()))
    assert_same(opt.state_dict(), before)
