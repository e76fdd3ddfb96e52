import math

import pytest
import torch
from torch.testing import assert_close

import torchcbo as cbo

X, Y = torch.linspace(0, 1, 7).double(), torch.linspace(0, 2, 5).double()
GRID = torch.cartesian_prod(X, Y)
SHUFFLE = torch.randperm(len(GRID), generator=torch.Generator().manual_seed(0))


def sines(modes):
    return cbo.TensorProductBasis(cbo.SineBasis(modes), cbo.SineBasis(modes, (0, 2)))


@pytest.mark.parametrize(
    "points",
    [
        GRID,
        GRID[SHUFFLE],
        GRID[GRID.sum(dim=1) < 2],
        torch.stack(torch.meshgrid(X, Y, indexing="xy"), dim=-1),
        torch.rand(50, 2, generator=torch.Generator().manual_seed(0)).double(),
    ],
    ids=["grid", "shuffled", "with holes", "meshgrid", "scattered"],
)
def test_modes_are_products_ordered_by_frequency(points):
    x, y = (math.pi * points).unbind(-1)
    pairs = [(1, 1), (1, 2), (2, 1), (2, 2)]
    expected = torch.stack([2**0.5 * torch.sin(k * x) * torch.sin(m * y / 2) for k, m in pairs])
    assert_close(sines(2)(torch.eye(4), points), expected)
    assert_close(sines(3)._frequencies()[2].item(), math.pi * math.hypot(1, 3 / 2))


def test_a_large_grid_needs_no_dense_matrix():
    axis = torch.linspace(0, 1, 256).double()
    grid = torch.cartesian_prod(axis, axis)
    basis = sines(64)
    values = basis.on(grid)
    assert sum(buffer.numel() for buffer in values.buffers()) < 50_000
    c = torch.randn(2, 4096, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert_close(values(c)[:, ::997], c @ basis.evaluate(grid[::997]).T)


def test_mixed_derivatives_on_a_grid():
    basis = cbo.TensorProductBasis(cbo.LegendreBasis(3), cbo.LegendreBasis(4, (0, 2)))
    c = basis.project(lambda p: p[:, 0] ** 2 * p[:, 1] ** 3)
    assert_close(basis(c, GRID, (1, 2)), 12 * GRID.prod(dim=1))
    with pytest.raises(ValueError, match="ambiguous"):
        basis.on(GRID, 2)


def test_projection_of_a_disc_gives_its_area():
    basis = cbo.TensorProductBasis(cbo.CosineBasis(2), cbo.CosineBasis(2))
    mean = basis.project(lambda p: (p - 0.5).norm(dim=1) < 0.3)[0]
    assert mean.item() == pytest.approx(math.pi * 0.09, abs=2e-4)


def test_products_nest():
    assert cbo.TensorProductBasis(sines(2), cbo.HaarBasis(3)).domain == ((0, 1), (0, 2), (0, 1))


def test_transposed_points_are_named_as_such():
    with pytest.raises(ValueError, match="Transpose"):
        sines(2).on(GRID.T)


@pytest.mark.parametrize(
    ("parts", "error", "message"),
    [
        ([], ValueError, "at least one"),
        ([[cbo.SineBasis(2)]], TypeError, "own argument"),
        ([cbo.EuclideanBasis(2)], ValueError, "interval"),
        ([cbo.SineBasis(2), cbo.SineBasis(2).float()], ValueError, "share a dtype"),
        ([cbo.SineBasis(10**5)] * 3, MemoryError, "GiB"),
    ],
)
def test_bad_parts_are_refused(parts, error, message):
    with pytest.raises(error, match=message):
        cbo.TensorProductBasis(*parts)
