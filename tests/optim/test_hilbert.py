import math
import re
import warnings

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchcbo import (
    AnisotropicNoise,
    EuclideanBasis,
    HilbertCBO,
    IsotropicNoise,
    SineBasis,
    TraceClassNoise,
    host,
)
from torchcbo.optim.hilbert import update


def algorithm_1(swarm, energies, zeta, beta, h, drift, sigma, alpha):
    """One iteration of the paper's Algorithm 1, loop by loop, on lists."""
    particles, modes = range(len(swarm)), range(len(beta))
    top = max(-alpha * energies[j] for j in particles)
    total = sum(math.exp(-alpha * energies[j] - top) for j in particles)
    weights = [math.exp(-alpha * energies[i] - top) / total for i in particles]
    mean = [sum(weights[i] * swarm[i][k] for i in particles) for k in modes]
    w = [math.sqrt(beta[k]) * zeta[k] for k in modes]
    moved, squares = [], []
    for x in swarm:
        distance = math.sqrt(sum((x[k] - mean[k]) ** 2 for k in modes))
        noise = [sigma * math.sqrt(h) * distance * w[k] for k in modes]
        moved.append([x[k] - drift * h * (x[k] - mean[k]) + noise[k] for k in modes])
        squares.append(distance**2)
    return moved, mean, sum(squares) / len(swarm)


@pytest.mark.parametrize("small", [2**17, 0], ids=["at once", "in blocks"])
@pytest.mark.parametrize("alpha", [0.0, 0.7, 300.0, 1e9])
def test_steps_equal_a_literal_transcription(alpha, small, bowl, dtype, monkeypatch):
    monkeypatch.setattr(host, "_SMALL", small)
    monkeypatch.setattr(update, "_BLOCK_BYTES", 200)
    first = torch.randn(41, 6, dtype=dtype)
    opt = HilbertCBO(
        SineBasis(6).to(dtype), init=first, lr=0.1, drift=1.3, sigma=0.6, alpha=alpha, seed=5
    )
    twin = torch.Generator().manual_seed(5)
    beta = [1 / k**2 for k in range(1, 7)]
    for _ in range(3):
        zeta = torch.randn(6, generator=twin, dtype=dtype).tolist()
        energies = bowl(opt.swarm).tolist()
        expected = algorithm_1(opt.swarm.tolist(), energies, zeta, beta, 0.1, 1.3, 0.6, alpha)
        assert opt.step(bowl) == min(energies)
        for actual, wanted in zip((opt.swarm, opt.consensus, opt.variance), expected, strict=True):
            close = 50 * torch.finfo(dtype).eps
            torch.testing.assert_close(
                actual, torch.tensor(wanted, dtype=dtype), rtol=close, atol=close
            )


def noise_of_one_step(noise):
    """The offsets from the consensus, and what a step adds to the drift, per unit of sigma."""
    opt = HilbertCBO(SineBasis(3), noise, particles=20_000, lr=0.25, sigma=0.3, seed=0)
    before = opt.ask()
    opt.tell(before[:, 0])
    offsets = before - opt.consensus
    return offsets, (opt.swarm - before + 0.25 * offsets) / (0.3 * 0.5)


def test_independent_noise_has_the_eigenvalues_as_covariance(monkeypatch):
    monkeypatch.setattr(update, "_BLOCK_BYTES", 2**16)
    offsets, added = noise_of_one_step(TraceClassNoise([1.0, 0.25, 0.0], common=False))
    draws = added / offsets.norm(dim=1, keepdim=True).clamp(min=1e-9)
    assert len(draws[:, 0].unique()) > 19_000
    expected = torch.tensor([1.0, 0.25, 0.0], dtype=torch.float64).diag()
    torch.testing.assert_close(draws.T.cov(), expected, rtol=0.04, atol=0.015)


@pytest.mark.parametrize("common", [False, True])
def test_anisotropic_noise_scales_each_coordinate_by_its_own_distance(common):
    offsets, added = noise_of_one_step(AnisotropicNoise(3, common=common))
    draws = (added / offsets)[offsets.abs().amin(dim=1) > 1e-3]
    assert draws.std(dim=0).tolist() == pytest.approx([0.0 if common else 1.0] * 3, abs=0.03)
    assert draws[0].abs().min() > 1e-3


def test_weights_keep_differences_far_below_the_energies():
    opt = HilbertCBO(EuclideanBasis(1), init=[[0.0], [1.0]], alpha=1e9, seed=0)
    opt.tell([2.0**20, 2.0**20 + 2.0**-30])
    assert float(opt.consensus) == pytest.approx(1 / (1 + math.exp(1e9 * 2.0**-30)), rel=1e-12)


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_ess_sets_the_effective_size_at_any_scale_of_the_energies(size):
    # With the unit vectors as particles, the consensus is the vector of weights.
    opt = HilbertCBO(EuclideanBasis(40), init=torch.eye(40), ess=0.3, seed=0)
    energies = torch.rand(40, dtype=torch.float64)
    opt.tell(size * energies)
    assert float(1 / opt.consensus.square().sum()) == pytest.approx(12)
    slopes = opt.consensus.log().diff() / energies.diff()
    torch.testing.assert_close(slopes, slopes[0].expand(39))


@pytest.mark.parametrize("settings", [{"sigma": 0.5}, {"lr": 2.5}, {"drift": 0}])
def test_broken_contraction_warns_once_and_names_settings_that_do(settings, bowl):
    def build(**changes):
        return HilbertCBO(SineBasis(50), IsotropicNoise(50), particles=4, **changes)

    with pytest.warns(UserWarning, match="contraction") as caught:
        opt = build(**settings)
        opt.step(bowl)
        opt.step(bowl)
    assert len(caught) == 1
    advice = str(caught[0].message).split("consensus.")[1]
    advised = {name: float(value) for name, value in re.findall(r"(\w+)=([\d.e-]+)", advice)}
    new = {"lr": 0.01, "drift": 1.0, **settings, **advised}
    assert 2 * new["drift"] - new["drift"] ** 2 * new["lr"] - new["sigma"] ** 2 * 50 > 0
    with warnings.catch_warnings(action="error"):
        build(**new).step(bowl)


def test_a_schedule_that_breaks_contraction_warns(bowl):
    opt = HilbertCBO(SineBasis(3), particles=4)
    opt.param_groups[0]["sigma"] = 5.0
    with pytest.warns(UserWarning, match="contraction"):
        opt.step(bowl)


def test_a_diverging_swarm_stops_before_it_overflows(bowl, dtype):
    with pytest.warns(UserWarning, match="contraction"):
        opt = HilbertCBO(SineBasis(8).to(dtype), particles=10, lr=1.0, sigma=20.0, seed=0)
    with pytest.raises(RuntimeError, match="diverging"):
        for _ in range(1000):
            opt.step(bowl)
    assert bowl(opt.swarm).isfinite().all()


class Allocations(TorchDispatchMode):
    """Records the largest tensor that an operation returns outside the swarm's own memory."""

    def __init__(self, swarm):
        super().__init__()
        self.own, self.largest = swarm.untyped_storage().data_ptr(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.untyped_storage().data_ptr() != self.own:
            self.largest = max(self.largest, result.nbytes)
        return result


@pytest.mark.parametrize("options", [{}, {"ess": 0.5}, {"bounds": (-1, 1)}])
@pytest.mark.parametrize("noise", [None, IsotropicNoise(175, common=False), AnisotropicNoise(175)])
def test_update_is_in_place_with_no_temporary_of_the_swarms_size(noise, options):
    opt = HilbertCBO(SineBasis(175), noise, particles=8000, sigma=0.1, seed=0, **options)
    swarm, before = opt.swarm, opt.swarm[-1].clone()
    with Allocations(swarm) as seen:
        opt.step(lambda x: x[:, 0])
    assert opt.swarm is swarm
    assert not swarm[-1].equal(before)
    assert 0 < seen.largest < swarm.nbytes / 4
