import copy
import sys

import pytest
import torch
from torch import nn
from torch.nn.utils import vector_to_parameters

from torchcbo import HilbertCBO, vectorize

X = torch.randn(16, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def loss(net):
    return net(X).square().mean() + 0.1 * sum(p.abs().sum() for p in net.parameters())


def network(*middle):
    return nn.Sequential(nn.Linear(4, 4), *middle, nn.Tanh(), nn.Linear(4, 4)).double()


def one_by_one(model, parameters, swarm):
    model, parameters = copy.deepcopy((model, parameters))
    energies = []
    for point in swarm:
        vector_to_parameters(point, parameters)
        energies.append(loss(model).detach())
    return torch.stack(energies)


def frozen():
    model = network()
    model[0].weight.requires_grad_(False)
    return model


def tied():
    model = network()
    model[-1].weight = model[0].weight
    return model


def reused():
    layer = nn.Linear(4, 4)
    return network(layer, nn.BatchNorm1d(4), layer)


def in_eval_mode():
    model = network(nn.BatchNorm1d(4), nn.Dropout())
    model(X)
    return model.eval()


@pytest.mark.parametrize("chunk_size", [None, 3])
@pytest.mark.parametrize("build", [network, frozen, tied, reused, in_eval_mode])
def test_energies_match_those_of_each_particle_alone(build, chunk_size):
    model = build()
    everything = list(model.parameters())
    swarm = HilbertCBO(everything, particles=7, seed=0).ask()
    expected = one_by_one(model, [p for p in everything if p.requires_grad], swarm)
    torch.testing.assert_close(vectorize(model, loss, chunk_size=chunk_size)(swarm), expected)
    assert all(a is b for a, b in zip(everything, model.parameters(), strict=True))


@pytest.mark.parametrize("layers", [(-1, 0), (-1,)], ids=["reordered", "subset"])
def test_columns_follow_the_optimizers_groups(method, layers):
    model = network()
    opt = method([{"params": model[k].parameters()} for k in layers], particles=6, seed=0)
    expected = one_by_one(model, [p for k in layers for p in model[k].parameters()], opt.ask())
    torch.testing.assert_close(vectorize(model, loss)(opt.ask()), expected)
    torch.testing.assert_close(opt.step(vectorize(model, loss)), expected.min())


def test_two_optimizers_of_equal_width_are_told_apart_or_refused():
    model = network()
    first, last = (HilbertCBO(model[k].parameters(), particles=3, seed=0) for k in (0, -1))
    expected = one_by_one(model, list(model[0].parameters()), first.ask())
    torch.testing.assert_close(first.step(vectorize(model, loss)), expected.min())
    with pytest.raises(ValueError, match="Several optimizers"):
        vectorize(model, loss)(last.ask())


def test_switching_batch_norm_to_eval_inside_the_loss_is_refused():
    objective = vectorize(network(nn.BatchNorm1d(4)), lambda net: loss(net.eval()))
    with pytest.raises(ValueError, match=r"model\.eval\(\) before"):
        objective(torch.zeros(2, 48, dtype=torch.float64))


def test_a_loss_that_reaches_for_the_model_itself_still_sees_the_particles():
    model, swarm = network(), torch.randn(3, 40, dtype=torch.float64)
    expected = one_by_one(model, list(model.parameters()), swarm)
    torch.testing.assert_close(vectorize(model, lambda _: loss(model))(swarm), expected)


@pytest.mark.parametrize("chunk_size", [None, 2])
def test_all_particles_share_a_dropout_mask_that_changes_between_calls(chunk_size):
    objective = vectorize(network(nn.Dropout()), loss, chunk_size=chunk_size)
    clones = torch.randn(40, dtype=torch.float64).repeat(5, 1)
    first, second = objective(clones), objective(clones)
    torch.testing.assert_close(first, first[0].expand(5))
    assert abs(first[0] - second[0]) > 1e-3


@pytest.mark.parametrize("momentum", [0.1, None])
def test_running_statistics_are_those_of_training_the_consensus(method, momentum):
    model = network(nn.BatchNorm1d(4, momentum=momentum))
    twin = copy.deepcopy(model)
    opt = method(model.parameters(), particles=6, seed=0)
    for _ in range(3):
        vector_to_parameters(opt.consensus, twin.parameters())
        twin(X)
        opt.step(vectorize(model, loss, chunk_size=4))
    torch.testing.assert_close(dict(model.named_buffers()), dict(twin.named_buffers()))


@pytest.fixture
def one_rank(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    yield
    torch.distributed.destroy_process_group()


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("kind", ["scripted", "traced", "distributed"])
def test_batch_norm_in_a_wrapped_model_acts_as_in_the_plain_one(kind, request):
    plain = network(nn.BatchNorm1d(4))
    model = copy.deepcopy(plain)
    if kind == "distributed":
        request.getfixturevalue("one_rank")
        model = nn.parallel.DistributedDataParallel(model)
    else:
        model = torch.jit.script(model) if kind == "scripted" else torch.jit.trace(model, X)
        model.load_state_dict(plain.state_dict())
    swarm = torch.randn(3, 48, dtype=torch.float64)
    for _ in range(2):
        torch.testing.assert_close(vectorize(model, loss)(swarm), vectorize(plain, loss)(swarm))
    torch.testing.assert_close(list(model.buffers()), list(plain.buffers()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: vectorize(m.parameters(), loss), "model must be"),
        (lambda m, x: vectorize(m, lambda: 0), "loss must take the model"),
        (lambda m, x: vectorize(m, loss, chunk_size=0), "chunk_size"),
        (lambda m, x: vectorize(m, loss)(x[:, 1:]), "39 columns.* 40 parameters"),
        (lambda m, x: vectorize(m, lambda net: net(X))(x), r"scalar.*\(16, 4\)"),
        (lambda m, x: vectorize(m, lambda net: loss(net).item())(x), "plain closure"),
        (lambda m, x: vectorize(m, lambda net: loss(net).backward())(x), "Drop the backward"),
        (
            lambda m, x: HilbertCBO([*m.parameters(), x[0].clone()]).step(vectorize(m, loss)),
            "not a parameter of the model",
        ),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call(network(), torch.zeros(2, 40, dtype=torch.float64))
