import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcbo import AnisotropicNoise, HilbertCBO, IsotropicNoise, SineBasis, Terms
from torchcbo.objectives import evaluation


class OneDevice(TorchDispatchMode):
    """Fails where CUDA would: meta tensors alone don't always refuse to mix with the host's."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim]
        if func is not torch.ops.aten.copy_.default:
            assert len({tensor.device for tensor in tensors}) <= 1, func
        return func(*args, **(kwargs or {}))


def check_placement(opt, bowl, dtype, monkeypatch):
    # A meta tensor has no values, so reading one on the host raises, except through on_host.
    fetched, on_host = [], evaluation.on_host
    monkeypatch.setattr(evaluation, "on_host", lambda t: (fetched.append(t.numel()), on_host(t))[1])
    with OneDevice():
        for _ in range(3):
            energy = opt.step(bowl)
    assert fetched == [len(opt.swarm) + 1] * 3
    for value in (energy, opt.swarm, opt.consensus, opt.variance, opt.best, opt.ask()):
        assert (value.device.type, value.dtype) == ("meta", dtype)


@pytest.mark.parametrize("bounds", [None, (-1, 2)])
def test_a_step_stays_on_the_device_but_for_one_transfer(method, bowl, dtype, bounds, monkeypatch):
    opt = method(SineBasis(12).to("meta", dtype), particles=16, bounds=bounds, seed=0)
    check_placement(opt, bowl, dtype, monkeypatch)


@pytest.mark.parametrize("noise", [IsotropicNoise(5, common=False), AnisotropicNoise(5)])
def test_noise_follows_the_space_and_the_callers_stays_behind(noise, bowl, dtype, monkeypatch):
    opt = HilbertCBO(SineBasis(5).to("meta", dtype), noise, ess=0.5, seed=0)
    check_placement(opt, bowl, dtype, monkeypatch)
    assert (noise.eigenvalues.device.type, noise.eigenvalues.dtype) == ("cpu", torch.float64)


class LikeMps(TorchDispatchMode):
    """Has the meta device refuse float64, and copies to it that don't wait for their source."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert not (kwargs or {}).get("non_blocking"), func
        result = func(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, torch.Tensor)
                and tensor.is_meta
                and tensor.dtype == torch.float64
            ):
                raise TypeError("float64 on the device")
        return result


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: x.sum(dim=1),
        lambda x: [float(row) for row in range(len(x))],
        lambda x: (x > 0).sum(dim=1),
        lambda x: Terms([1.0] * len(x), residuals=x),
    ],
)
def test_a_device_without_float64_steps_saves_and_loads(method, objective):
    with LikeMps():
        opt = method([torch.zeros(4, device="meta")], particles=26, bounds=(-1, 2), seed=0)
        for _ in range(2):
            energy = opt.step(objective)
            opt.load_state_dict(opt.state_dict())
        for value in (energy, opt.best_energy, opt.best_violation, opt.swarm):
            assert (value.device.type, value.dtype) == ("meta", torch.float32)
