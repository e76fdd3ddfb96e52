"""Large networks, whose particles come from seeds; and weights of half precision."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcbo import AdaptiveCBO, minimize, vectorize


def large():
    """33,200 weights, of which some are not contiguous."""
    model = nn.Linear(165, 200)
    model.weight = nn.Parameter(model.weight.detach().T.contiguous().T)
    return model


def flat(model):
    return torch.cat([parameter.detach().flatten().float() for parameter in model.parameters()])


def loss(net):
    return (net(torch.ones(165, dtype=net.weight.dtype)).float() - 1).square().mean()


class NewMemory(TorchDispatchMode):
    """Notes the most bytes that any operation has allocated."""

    most = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        def storages(tree):
            return [t.untyped_storage() for t in tree_leaves(tree) if isinstance(t, torch.Tensor)]

        given, result = (
            {s.data_ptr() for s in storages((args, kwargs))},
            func(*args, **kwargs or {}),
        )
        self.most = max(
            [self.most, *(s.nbytes() for s in storages(result) if s.data_ptr() not in given)]
        )
        return result


@pytest.mark.parametrize("options", [{}, {"bounds": (-0.08, 0.08)}])
def test_every_kind_of_closure_sees_the_same_particles(options):
    models = [copy.deepcopy(model) for model in [large()] * 3]
    plain, chunked, whole = opts = [
        AdaptiveCBO(model.parameters(), particles=6, seed=0, **options) for model in models
    ]
    for _ in range(3):
        swarm, seen = whole.ask(), []
        plain.step(lambda seen=seen: seen.append(flat(models[0])) or models[0].weight[3, 7].clone())
        chunked.step(vectorize(models[1], lambda net: net.weight[3, 7], chunk_size=4))
        whole.tell(swarm[:, 3 * 165 + 7])
        assert torch.stack(seen).equal(swarm) and (not options or swarm.abs().max() <= 0.08)
    assert all(flat(model).equal(whole.consensus) for model in models)
    assert all(opt.best[3 * 165 + 7] == whole.best_energy for opt in opts)


def test_the_draws_are_independent_with_the_given_deviation():
    opt = AdaptiveCBO(large().parameters(), particles=5, scale=0.01)
    offsets = (opt.swarm[:-1] - opt.consensus) / 0.01
    torch.testing.assert_close(offsets @ offsets.T / 33_200, torch.eye(4), rtol=0, atol=0.03)
    assert opt.variance.item() == pytest.approx(4 / 5 * 33_200 * 0.01**2, rel=0.02)


def test_a_step_and_a_state_dict_allocate_no_vector_and_a_later_step_spares_the_dict(assert_same):
    weights = torch.ones(500_000)
    opt = AdaptiveCBO([weights], particles=4)
    with NewMemory() as memory:
        opt.step(lambda: weights.sum())
        state = opt.state_dict()
    assert memory.most < weights.nbytes / 3
    kept, resumed = copy.deepcopy(state), AdaptiveCBO([twin := torch.ones(500_000)], particles=4)
    opt.step(lambda: weights.sum() - 1e6)
    assert_same(state, kept)
    resumed.load_state_dict(state)
    resumed.step(lambda: twin.sum() - 1e6)
    assert_same(resumed.state_dict(), opt.state_dict())


def test_a_closure_that_raises_leaves_the_consensus_in_the_model():
    model = large()
    before, opt = flat(model), AdaptiveCBO(model.parameters())
    with pytest.raises(ZeroDivisionError):
        opt.step(lambda: 1 / 0)
    assert flat(model).equal(before)


def test_minimize_trains_a_large_model_across_a_checkpoint(tmp_path):
    model = large().bfloat16()
    first, options = loss(model), {"particles": 8, "checkpoint": tmp_path / "run.pt", "seed": 0}
    for budget in (40, 200):
        result = minimize(
            lambda: loss(model), model.parameters(), max_evaluations=budget, **options
        )
    assert result.fun < first and loss(model) == result.fun


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_moves_below_the_last_digit_of_half_precision_add_up(half):
    weights, grain = torch.full((20,), 1.5, dtype=half), torch.finfo(half).eps
    opt = AdaptiveCBO([weights, torch.zeros(1)], scale=grain / 2)
    opt.param_groups[0]["lr"] = 0.1  # so that each move is a twentieth of a digit
    for _ in range(60):
        opt.step(lambda swarm: swarm[:, :20].to(half).float().sum(dim=1) + torch.randn(()))
    assert weights.dtype == half and opt.consensus.dtype == torch.float32
    assert weights.float().mean() < 1.5 - grain / 2
