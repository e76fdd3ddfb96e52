"""Whole searches on a GPU, or on the stand-in for one, so that branches on values run there."""

import math

import numpy as np
import pytest
import torch

import torchcbo
from tests.device import stand_in
from torchcbo import EuclideanBasis, HilbertCBO, SineBasis, Terms, minimize


@pytest.mark.parametrize(
    "mistake",
    [
        lambda there, here: there.numpy(),
        lambda there, here: there + here,
        lambda there, here: torch.stack([there[0], here[0]]),
        lambda there, here: here.add_(there[0]),
        lambda there, here: here[there.long()],
        lambda there, here: there.long() @ there.long(),
        lambda there, here: there.normal_(generator=torch.Generator()),
    ],
)
def test_the_device_refuses_what_cuda_does(mistake, device):
    there, here = torch.arange(4.0, device=device), torch.arange(4.0)
    assert (there * here[2])[torch.tensor([3])].item() == 6
    with pytest.raises((RuntimeError, TypeError)):
        mistake(there, here)


def test_a_run_improves_and_resumes(method, bowl, dtype, device):
    opt, twin = (method(SineBasis(4).to(device, dtype), particles=50, seed=s) for s in (0, 1))
    opt.step(bowl)
    first = bowl(opt.swarm).median()
    twin.load_state_dict(opt.state_dict())
    for _ in range(40):
        opt.step(bowl)
        twin.step(bowl)
    assert opt.swarm.device == device and opt.swarm.equal(twin.swarm)
    assert opt.best_energy < first / 2


@pytest.mark.parametrize("bounds", [None, (-1, 2)])
@pytest.mark.parametrize("modes", [40, 3000])
def test_a_step_makes_few_transfers_and_never_reads_the_swarm(
    method, modes, bounds, stand_in_device, monkeypatch
):
    def bowl(swarm):
        return (swarm - 1).square().sum(dim=1)

    monkeypatch.setattr("torchcbo.host.NON_BLOCKING", (stand_in.NAME,))
    opt = method(EuclideanBasis(modes).to(stand_in_device), particles=64, bounds=bounds, seed=0)
    opt.step(bowl)
    for _ in range(10):
        before = stand_in.transfers()
        opt.step(bowl)
        reads, uploads, entries = (stand_in.transfers() - before).tolist()
        assert 0 < reads <= (1 if method is HilbertCBO else 12)
        assert uploads <= (0 if method is HilbertCBO else 12)
        assert entries < opt.swarm.numel() / 4


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize(
    ("objective", "options", "expected"),
    [
        (lambda x: (x - 1).square().sum(dim=1), {}, 1),
        (lambda x: (x - 1).abs().sum(dim=1), {"bounds": (-1, 0.5)}, 0.5),
        (lambda x: Terms(residuals=x - 1, nonpositive=x.sum(dim=1) - 1.5), {}, 0.5),
        (lambda x: Terms(absolute=x - 1), {}, 1),
        (lambda x: [row @ row if row[0] < 1 else math.nan for row in x], {}, 0),
        (lambda x: (x - 1).square().sum(dim=1) + 1e-4 * torch.randn(len(x)).to(x), {}, 1),
    ],
    ids=["smooth", "bounds", "constraint", "absolute", "failures", "noise"],
)
def test_minimize_finds_the_minimum_across_a_checkpoint(
    objective, options, expected, device, tmp_path
):
    for budget in (100, 900):
        result = minimize(
            objective,
            EuclideanBasis(3).to(device),
            max_evaluations=budget,
            checkpoint=tmp_path / "search.pt",
            seed=0,
            **options,
        )
    assert result.x.device == device
    assert result.x.tolist() == pytest.approx([expected] * 3, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*chains")
def test_invert_and_sample_with_a_recorded_simulator(device, tmp_path):
    for _ in range(2):
        model = torchcbo.per_particle(lambda x: x, record=tmp_path / "runs.sqlite")
        posterior = torchcbo.invert(model, [2, 4], EuclideanBasis(2).to(device), error=1, seed=0)
        assert posterior.x.tolist() == pytest.approx([1, 2], abs=0.05)
    assert posterior.draw(3).device == device and posterior.sample(300).draws.isfinite().all()


def test_levels_hand_their_search_on(device, tmp_path):
    levels = [lambda x, h=h: Terms(residuals=x.exp() - 2 + h * x) for h in (0.05, 0.0)]
    result = minimize(levels, SineBasis(3).to(device), checkpoint=tmp_path / "levels.pt", seed=0)
    assert result.success and result.x.device == device
    assert result.x.tolist() == pytest.approx([math.log(2)] * 3)


def test_a_network_trains(device):
    net = torch.nn.Linear(2, 1).to(device)
    x = torch.randn(16, 2).to(device)

    def loss(net):
        return (net(x)[:, 0] - x.sum(dim=1)).square().mean()

    minimize(torchcbo.vectorize(net, loss), net.parameters(), target=1e-6, seed=0)
    assert net.weight.detach().tolist()[0] == pytest.approx([1, 1], abs=0.01)


def test_a_field_takes_numpy_functions(device):
    field = torchcbo.Field(SineBasis(4), mean=lambda x: np.sin(x.numpy()), transform=np.exp)
    value = field.to(device)(torch.zeros(4), [0.5])
    assert value.device == device and value.item() == pytest.approx(math.exp(math.sin(0.5)))
