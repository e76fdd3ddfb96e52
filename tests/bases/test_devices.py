"""Bases, noise and solvers on a device without float64, which the meta device is made to be."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcbo as cbo
from torchcbo.bases.base import spectrum_of
from torchcbo.pde import ConjugateGradient, DirectSolver

STIFFNESS = [[2, -2, 0], [-2, 4, -2], [0, -2, 2]]
KINDS = {
    "interval": lambda: cbo.HaarBasis(4),
    "product": lambda: cbo.TensorProductBasis(cbo.LegendreBasis(3)),
    "family": lambda: cbo.OrthonormalizedBasis([torch.sin, torch.exp], norm="H1"),
    "mesh": lambda: cbo.MeshBasis(
        STIFFNESS, [1, 2, 1], 2, nodes=[0, 0.5, 1], cells=[[0, 1], [1, 2]]
    ),
    "field": lambda: cbo.Field(cbo.SineBasis(3), mean=torch.sin, transform=cbo.Bounded(0, 1)),
}


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        if any(t.is_meta and t.dtype == torch.float64 for t in tensors):
            raise TypeError("float64 on the device")
        return result


def on_the_device(*tensors):
    return all(t.is_meta and t.dtype == torch.float32 for t in tensors)


@pytest.mark.parametrize("kind", KINDS)
def test_a_moved_basis_and_its_noise_need_no_float64(kind):
    with NoFloat64():
        basis = KINDS[kind]().to("meta", torch.float32)
        c, (x, weights) = torch.zeros(basis.dim, device="meta"), basis.quadrature()
        noises = cbo.TraceClassNoise(spectrum_of(basis)), cbo.TraceClassNoise.matern(basis, 1, 1)
        assert on_the_device(basis(c, x), basis(c, [0.5], 1), weights, *(n.trace for n in noises))


@pytest.mark.parametrize("kind", KINDS)
def test_that_device_may_be_the_default(kind):
    with NoFloat64(), torch.device("meta"):
        basis = KINDS[kind]()
        values = basis(torch.zeros(basis.dim), [0.5], 1)
        assert on_the_device(values, cbo.TraceClassNoise.power_law(3).trace)


@pytest.mark.parametrize("solver", [DirectSolver, ConjugateGradient])
@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_a_solve_leaves_no_float64_on_it(solver, dtype):
    with NoFloat64():
        load = torch.ones(3, dtype=dtype, device="meta")
        assert on_the_device(solver(STIFFNESS, dirichlet=[0])(load, boundary_values=1))
