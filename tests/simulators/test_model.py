"""`per_particle(model=)`."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from torchcbo import AdaptiveCBO, HilbertCBO, Terms, per_particle


def test_it_equals_a_plain_closure_whatever_the_optimizer_holds():
    def trained(wrap):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()
        x = torch.randn(8, 3, dtype=torch.float64)
        opt = HilbertCBO([net[2].bias, net[0].weight], particles=6, seed=0)
        for _ in range(3):
            opt.step(wrap(net, lambda net: time.sleep(1e-3) or net(x).square().mean().item()))
        return nn.utils.parameters_to_vector(net.parameters())

    expected = trained(lambda net, loss: lambda: loss(net))
    assert trained(lambda net, loss: per_particle(loss, model=net)).equal(expected)
    with ThreadPoolExecutor(3) as pool:
        assert trained(lambda net, loss: per_particle(loss, model=net, map=pool.map)).equal(
            expected
        )


def test_a_worker_keeps_its_copy_between_steps_and_draws_as_this_process_does():
    net, counter, swarm = nn.Linear(2, 1), itertools.count(), torch.randn(3, 3)

    def episode(policy):
        assert policy is net and not torch.is_grad_enabled()
        return Terms(residuals=[policy(torch.ones(2)).item(), torch.rand(()).item(), next(counter)])

    found = []
    for options in ({"workers": 1}, {}):
        with per_particle(episode, model=net, **options) as objective:
            for step in range(2):
                nn.init.constant_(net.weight, step + 1)
                torch.manual_seed(step)
                found.append(objective(swarm).residuals)
                assert (net.weight == step + 1).all()
    in_worker, here = torch.cat(found).view(2, 6, 3)
    assert in_worker.equal(here) and here[:, 2].tolist() == list(range(6))
    torch.testing.assert_close(here[:3, 0].float(), swarm.sum(dim=1))
    assert len(here[:, 1].unique()) == 6


def test_the_particles_of_a_large_network_share_their_draws():
    net = nn.Linear(40, 40)
    opt = AdaptiveCBO(net.parameters(), particles=4, seed=0)
    objective = per_particle(lambda net: torch.rand(()), model=net)
    first, second = (objective(opt.ask()).unique() for _ in range(2))
    assert len(first) == len(second) == 1 and first != second


def test_an_error_leaves_the_weights_as_they_were():
    net = nn.Linear(2, 1)
    before = net.weight.clone()
    with pytest.raises(RuntimeError, match="ZeroDivision"):
        per_particle(lambda net: 1 / 0, model=net)(torch.ones(2, 3))
    assert net.weight.equal(before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: per_particle(lambda: 0.0, workers=2), "no argument.*model=net"),
        (lambda net: per_particle(lambda: 0.0, model=net), "let it take the model"),
        (lambda net: per_particle(print, model=net.parameters()), "torch.nn.Module"),
        (lambda net: per_particle(print, model=net, values=torch.sin), "Leave one out"),
        (lambda net: per_particle(print, model=net)(torch.ones(2, 5)), "5 columns.*3 parameters"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(nn.Linear(2, 1))
