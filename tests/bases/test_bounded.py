import math

import pytest
import torch
from torch.testing import assert_close

from torchcbo import Bounded, CosineBasis, HaarBasis, minimize


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ends", [(0.6, 0.9), (9.9, 10.1), (-1e-9, 7e11), (0.1, 0.1)])
def test_values_reach_both_ends_and_never_pass_them(ends, dtype):
    values = Bounded(*ends)(torch.arange(-5000, 5001, dtype=dtype) / 1000)
    assert torch.equal(torch.stack(values.aminmax()), torch.tensor(ends, dtype=dtype))


def test_the_map_is_flat_at_the_ends_only():
    v = torch.tensor([-1, 0, 1.0], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(Bounded(2, 6)(v).sum(), v)
    assert slope.tolist() == pytest.approx([0, math.pi, 0])


def test_the_map_is_a_sine():
    v = torch.linspace(-5, 5, 51, dtype=torch.float64)
    assert_close(Bounded(2, 6)(v), 4 + 2 * torch.sin(v * math.pi / 2), atol=1e-14, rtol=0)


@pytest.mark.parametrize("seed", range(5))
def test_a_smooth_control_does_not_end_turned_back_at_a_bound(seed):
    basis, x = CosineBasis(16), torch.linspace(0, 1, 100, dtype=torch.float64)
    values, wanted = basis.on(x), 0.5 + 0.3 * torch.cos(math.pi * x)
    valve = Bounded(0, 1)
    result = minimize(lambda c: (valve(values(c)) - wanted).square().mean(1), basis, seed=seed)
    assert result.fun < 1e-10


def test_a_control_that_sits_on_its_bounds_is_cheap_to_find():
    basis, t = HaarBasis(8), (torch.arange(8.0).double() + 0.5) / 8
    values, valve, wanted = basis.on(t), Bounded(0, 1), 2 * t - 0.5
    least = float((wanted - wanted.clamp(0, 1)).square().mean())
    result = minimize(
        lambda c: (valve(values(c)) - wanted).square().mean(1), basis, target=least + 1e-8, seed=0
    )
    assert result.success and result.nfev < 2_000


def test_each_entry_may_have_its_own_bounds_and_they_may_be_infinite():
    bounded = Bounded([0, 0, -math.inf, -math.inf, 2], [1, math.inf, 1, math.inf, 2])
    values = bounded(torch.linspace(-9, 9, 19)[:, None])
    assert values.amin(dim=0).tolist() == [0, 0, -99, -9, 2]
    assert values.amax(dim=0).tolist() == [1, 100, 1, 9, 2]
    wanted = torch.tensor([0.3, 7, -7, 5, 2], dtype=torch.float64)
    assert_close(bounded(bounded.inverse(wanted)), wanted)


def test_values_outside_the_bounds_have_no_inverse():
    with pytest.raises(ValueError, match="between"):
        Bounded(0, 1).inverse([2])


@pytest.mark.parametrize("ends", [(1, 0), (math.nan, 1), (math.inf, math.inf), ([0] * 2, [1] * 3)])
def test_bad_bounds_are_refused(ends):
    with pytest.raises(ValueError, match="lower"):
        Bounded(*ends)
