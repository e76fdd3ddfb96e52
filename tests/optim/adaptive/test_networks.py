"""Parameters: widths from their own values, a given scale, and training with the defaults."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from benchmarks.peers.strategies import ES, PGPE
from benchmarks.problems import networks
from torchcbo import AdaptiveCBO, EuclideanBasis, minimize, vectorize
from torchcbo.optim.handle import Run


def widths(opt, tensors):
    """The swarm's deviation in each of the optimizer's tensors."""
    offsets = (opt.swarm[:-2] - opt.swarm[-2]).split([tensor.numel() for tensor in tensors], dim=1)
    return [part.square().mean().sqrt().item() for part in offsets]


def train(job):
    opt = AdaptiveCBO(job.model.parameters())
    while opt.evaluations < job.budget:
        opt.step(job.objective)
    return job.score()


def test_each_tensor_is_searched_in_proportion_to_its_values():
    tensors = [1e-4 * torch.ones(300), -50 * torch.ones(300), torch.zeros(300), torch.zeros(25, 12)]
    small, large, bias, adapter = widths(AdaptiveCBO(tensors), tensors)
    drawn = 1 / math.sqrt(3 * 12)  # the deviation of nn.Linear's weights
    expected = [5e5, 5e5, 1e4 * drawn]
    assert [large / small, bias / small, adapter / small] == pytest.approx(expected, rel=0.1)


def test_a_bias_is_searched_more_narrowly_than_another_vector():
    tensors = [torch.ones(300, 2), torch.ones(300), torch.ones(300)]
    _, bias, gain = widths(AdaptiveCBO(tensors), tensors)
    assert bias < gain / 2


def test_init_stands_in_for_the_values():
    tensors = [torch.ones(400)]
    plain, given = (AdaptiveCBO(tensors, init=init, seed=0) for init in (None, 8.0))
    assert widths(given, tensors) == pytest.approx([8 * widths(plain, tensors)[0]])


def test_a_group_may_have_its_own_scale(method):
    frozen = nn.Parameter(torch.ones(7), requires_grad=False)
    groups = [{"params": [frozen, torch.zeros(300)], "scale": 1e-3}, {"params": torch.zeros(200)}]
    swarm = method(groups, particles=26, scale=2.0).swarm[:24]
    assert [part.std() for part in swarm.split(300, dim=1)] == pytest.approx([1e-3, 2], rel=0.1)


NOISES = {
    "of each particle": lambda swarm: torch.randn(len(swarm)),
    "slopes of a minibatch": lambda swarm: (swarm - torch.randn(swarm.shape[1])).square().sum(1),
    "plateaus of a minibatch": lambda swarm: (swarm + torch.randn(swarm.shape[1]))[:, 0].round(),
}


@pytest.mark.parametrize("size", [12, 400])
@pytest.mark.parametrize("noise", NOISES)
def test_noise_does_not_widen_a_given_scale(noise, size):
    tensors = [torch.ones(size)]
    opt = AdaptiveCBO(tensors, scale=1e-3)
    for step in range(60):
        opt.step(lambda swarm, step=step: NOISES[noise](swarm) + step % 2 / 10)
        assert widths(opt, tensors)[0] < 1.5e-3


def test_noise_widens_only_the_groups_without_a_scale():
    tensors = [torch.ones(300), torch.ones(300)]
    opt = AdaptiveCBO([{"params": tensors[0], "scale": 1e-3}, {"params": tensors[1]}])
    first = widths(opt, tensors)
    for _ in range(60):
        opt.step(NOISES["of each particle"])
    given, free = widths(opt, tensors)
    assert given < 1.1e-3 and 3 * first[1] < free < 5


@pytest.mark.parametrize("size", [12, 400])
def test_a_true_slope_still_widens_a_given_scale(size, bowl):
    opt = AdaptiveCBO([torch.ones(size, dtype=torch.float64)], scale=1e-6)
    for _ in range(60):
        opt.step(bowl)
    assert opt.best_energy < size / 2


@pytest.mark.parametrize("lucky", [1, 2, 3])
def test_lucky_repeats_do_not_hide_the_noise(lucky):
    opt = AdaptiveCBO([torch.ones(10)], scale=0.1)
    for step in range(20):  # a slope, on which an exact swarm would widen without end
        opt.step(lambda swarm, step=step: swarm.sum(dim=1) + (step > lucky) * torch.randn(26))
    assert Run(opt).random and opt.consensus.norm() < 5


def test_weights_go_back_to_the_strategy_when_minibatches_begin(bowl):
    tensors = [torch.ones(5, dtype=torch.float64)]
    opt = AdaptiveCBO(tensors, scale=0.1)
    for _ in range(25):
        opt.step(bowl)
    assert opt.best_energy < 1e-12
    for _ in range(60):
        opt.step(NOISES["of each particle"])
    assert opt.state_dict()["state"][0]["scheme"]["kind"] == "strategy"
    assert widths(opt, tensors)[0] < 0.15


def test_rounded_weights_train():
    job = networks.classifier(networks.ternary(), 0, cross_entropy, 64, 3_000)
    assert train(job) > 65


@pytest.mark.parametrize("options", [{}, {"bounds": (-1, 2)}])
@pytest.mark.parametrize("size", [12, 400])
def test_a_noisy_run_resumes_bit_for_bit(size, options, bowl):
    unbroken = AdaptiveCBO([torch.ones(size)], **options)
    resumed = copy.deepcopy(unbroken)
    for shift in torch.randn(12, size):
        state, resumed = resumed.state_dict(), AdaptiveCBO([torch.ones(size)], scale=1, **options)
        resumed.load_state_dict(state)
        for opt in (unbroken, resumed):
            opt.step(lambda swarm, shift=shift: bowl(swarm - shift))
        assert unbroken.swarm.equal(resumed.swarm) and unbroken.consensus.equal(resumed.consensus)


def test_a_wide_swarm_contracts_when_few_of_its_modes_matter():
    opt = AdaptiveCBO(EuclideanBasis(400))
    for _ in range(200):
        opt.step(lambda swarm: (swarm[:, :3] - 1).abs().sum(dim=1))
    assert opt.best_energy < 1e-2


def test_a_new_convnet_learns():
    job = networks.classifier(networks.convnet(), 0, cross_entropy, 32, 3_000)
    assert train(job) > 50


def test_a_trained_network_is_not_spoiled():
    job = networks.classifier(networks.trained(), 0, networks.error_rate, 256, 2_000)
    assert job.score() - 2 < train(job)


def test_minimize_tunes_uneven_layers_on_the_error_rate():
    job = networks.classifier(networks.trained(10), 1, networks.error_rate, 128, 2_500)
    before = job.score()
    minimize(job.objective, job.model.parameters(), max_evaluations=job.budget)
    assert job.score() > before + 15


@pytest.mark.parametrize("kind", [ES, PGPE])
def test_the_peers_descend_a_bowl(kind, bowl):
    peer = kind(torch.ones(20), sigma=0.1, lr=0.03)
    for _ in range(150):
        peer.step(bowl)
    assert bowl(peer.centre[None]) < 0.2
    assert (peer.sigma.mean() < 0.099) == (kind is PGPE)


def test_minimize_keeps_training_on_the_stairs_of_a_fixed_data_set():
    (images, labels), model = networks.digits(1), networks.trained()
    errors = vectorize(model, lambda net: networks.error_rate(net(images[:200]), labels[:200]))
    before = networks.error_rate(model(images[:200]), labels[:200])
    result = minimize(errors, model.parameters(), max_evaluations=4_000)
    assert result.nit > 145 and result.fun < before / 2  # all its budget went to steps


@pytest.mark.parametrize("size", [12, 400])
def test_only_a_wide_adaptive_swarm_shares_a_plain_closures_draws(method, size):
    opt, draws = method([torch.ones(size)], particles=6), []
    for _ in range(2):
        opt.step(lambda: draws.append(torch.rand((), dtype=torch.float64).item()) or draws[-1])
    assert len(set(draws)) == (2 if method is AdaptiveCBO and size == 400 else 12)
