"""`project` of values at points."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchcbo as cbo

SMOOTH = [cbo.SineBasis, cbo.CosineBasis, cbo.FourierBasis, cbo.LegendreBasis]


def span(a, b, count):
    return torch.linspace(a, b, count, dtype=torch.float64)


def hill(x):
    return torch.sin(math.pi * x) ** 2 * (1 + x)


def worst_error(basis, c, x):
    return (basis(c, x) - hill(x)).abs().max()


@pytest.mark.parametrize("kind", SMOOTH)
def test_fewer_points_than_modes_are_joined_smoothly(kind):
    basis, x = kind(64), span(0, 1, 11)
    c = basis.project(hill(x), x)
    assert worst_error(basis, c, x) < 1e-9
    assert worst_error(basis, c, span(0, 1, 300)) < 0.03


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("kind", SMOOTH)
def test_a_gap_is_bridged_and_noise_is_not_amplified(kind, noise):
    basis, x = kind(64), torch.cat([span(0, 0.4, 150), span(0.6, 1, 150)])
    c = basis.project(hill(x) + noise * torch.randn_like(x), points=x)
    assert worst_error(basis, c, x) < 0.01 + 2 * noise
    assert worst_error(basis, c, span(0, 1, 300)) < 0.15


@pytest.mark.parametrize("kind", [*SMOOTH, cbo.HaarBasis])
def test_beyond_the_measurements_the_function_stays_of_their_size(kind):
    basis, x = kind(64), span(0, 0.5, 400)
    assert basis(basis.project(x.exp() - 1, x), span(0, 1, 300)).abs().max() < 2


def test_an_offset_a_unit_repeated_points_and_missing_values_change_nothing():
    basis, x = cbo.CosineBasis(32), torch.rand(25, dtype=torch.float64)
    y = hill(x) + 0.05 * torch.randn_like(x)
    expected = basis.project(y, x)
    shifted = basis.project(1e-3 * y + 1e3, x) - basis.project(lambda x: 1e3)
    assert_close(1e3 * shifted, expected, atol=1e-6, rtol=0)
    rows = torch.stack([y.repeat(2), torch.cat([y, y * math.nan])])
    assert_close(basis.project(rows, x.repeat(2)), expected.expand(2, -1))


def test_one_measurement_gives_a_constant():
    assert cbo.CosineBasis(3).project([7], [0.3]).tolist() == pytest.approx([7, 0, 0])


def test_values_on_a_grid_and_for_each_part_of_a_sum():
    box = cbo.TensorProductBasis(cbo.SineBasis(3), cbo.CosineBasis(4))
    space = cbo.DirectSum(box, cbo.EuclideanBasis(2), cbo.Field(box, mean=3))
    grid = torch.stack(torch.meshgrid(span(0, 1, 6), span(0, 1, 7), indexing="ij"), dim=-1)
    c = torch.randn(space.dim, dtype=torch.float64)
    assert_close(space.project(space(c, grid), grid), c)


@pytest.mark.parametrize(
    ("values", "points", "message"),
    [
        ([1, 2], [0.5], "one entry for each point"),
        ([math.inf], [0.5], "finite"),
        ([math.nan], [0.5], "at least one"),
        ([], [], "at least one"),
        ([1], [2], "outside the domain"),
    ],
)
def test_bad_measurements_are_refused(values, points, message):
    with pytest.raises(ValueError, match=message):
        cbo.SineBasis(3).project(values, points)
