"""What holds for every basis of functions, whatever its kind."""

import copy
import functools
import pickle

import numpy as np
import pytest
import skfem
import torch
from skfem.models.poisson import laplace, mass
from torch.testing import assert_close

import torchcbo as cbo
from torchcbo.bases.base import plot_points_of


class QuarterWaves(cbo.Basis):
    def evaluate(self, points):
        a, b = self.domain
        k = torch.arange(self.dim).to(points) + 0.5
        return (2 / (b - a)) ** 0.5 * torch.sin(torch.pi * k * (points[:, None] - a) / (b - a))


def exponentials(x):
    return torch.exp(x[:, None] * torch.arange(-2, 3))


def monomials(p):
    x, y = p.T
    return torch.stack([x**i * y**j for i in range(3) for j in range(3)], dim=1)


def on_mesh(mesh, element, clamped):
    fem = skfem.Basis(mesh, element)
    return cbo.MeshBasis(
        laplace.assemble(fem),
        mass.assemble(fem),
        7,
        dirichlet=fem.get_dofs() if clamped else None,
        nodes=mesh.p,
        cells=mesh.t,
    )


SPAN = (-0.5, 2.0)
KINDS = {
    "sine": lambda: cbo.SineBasis(14, SPAN),
    "cosine": lambda: cbo.CosineBasis(14, SPAN),
    "fourier": lambda: cbo.FourierBasis(14, SPAN),
    "legendre": lambda: cbo.LegendreBasis(15, SPAN),
    "haar": lambda: cbo.HaarBasis(11, SPAN),
    "subclass": lambda: QuarterWaves(9, SPAN),
    "rectangle": lambda: cbo.TensorProductBasis(cbo.SineBasis(3), cbo.LegendreBasis(4, SPAN)),
    "box": lambda: cbo.TensorProductBasis(
        cbo.HaarBasis(2), cbo.FourierBasis(2, SPAN), cbo.CosineBasis(1)
    ),
    "family-l2": lambda: cbo.OrthonormalizedBasis(exponentials, SPAN),
    "family-h1": lambda: cbo.OrthonormalizedBasis(exponentials, SPAN, norm="H1"),
    "family-2d-h1": lambda: cbo.OrthonormalizedBasis(monomials, [(0, 1), SPAN], norm="H1"),
    "line-mesh": lambda: on_mesh(skfem.MeshLine().refined(4), skfem.ElementLineP1(), True),
    "l-shape": lambda: on_mesh(skfem.MeshTri.init_lshaped().refined(2), skfem.ElementTriP1(), True),
    "neumann-cube": lambda: on_mesh(skfem.MeshTet().refined(2), skfem.ElementTetP1(), False),
}


@functools.cache
def built(kind):
    return KINDS[kind]()


@pytest.fixture(params=KINDS)
def basis(request):
    return copy.deepcopy(built(request.param))


def draw(basis, *batch):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(*batch, basis.dim, dtype=torch.float64, generator=generator)


def some_points(basis):
    points, _ = basis.quadrature()
    return points[:: max(len(points) // 11, 1)].clone()


def test_modes_are_orthonormal(basis):
    points, weights = basis.quadrature()
    identity = torch.eye(basis.dim, dtype=torch.float64)
    values = basis(identity, points)
    gram = values * weights @ values.T
    if getattr(basis, "norm", "L2") == "H1":
        slopes = basis(identity, points, derivative=1).reshape(basis.dim, len(points), -1)
        gram += torch.einsum("ipd,p,jpd->ij", slopes, weights, slopes)
    assert_close(gram, identity, atol=1e-11, rtol=0)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_projection_returns_the_coefficients(basis, batch):
    c = draw(basis, *batch)
    assert_close(basis.project(lambda x: basis(c, x)), c, atol=1e-10, rtol=0)


def test_derivatives_agree_with_autograd_and_with_differences(basis):
    c, points = draw(basis), some_points(basis)
    slopes = basis(c, points, derivative=1)
    (expected,) = torch.autograd.grad(basis(c, points.requires_grad_()).sum(), points)
    assert_close(slopes, expected)
    points = points.detach()
    along_all_axes = (basis(c, points + 1e-6) - basis(c, points - 1e-6)) / 2e-6
    assert_close(slopes.reshape(len(points), -1).sum(dim=1), along_all_axes, atol=1e-5, rtol=1e-6)


def test_second_derivatives_agree_with_differences(basis):
    c, points = draw(basis), some_points(basis)
    d = points[0].numel()
    first, second = ((order,) + (0,) * (d - 1) for order in (1, 2))
    step = 1e-6 * torch.tensor(first, dtype=torch.float64)
    expected = (basis(c, points + step, first) - basis(c, points - step, first)) / 2e-6
    assert_close(basis(c, points, second), expected, atol=1e-5, rtol=1e-6)


def test_lists_arrays_and_float32_work_and_are_left_unchanged(basis):
    c, points = draw(basis, 3).round(), some_points(basis).float()
    expected = basis(c, points.double())
    arrays = c.numpy().astype(int), points.numpy().copy()
    for given in (arrays, (c.tolist(), points.tolist()), (c.float(), points)):
        assert_close(basis(*given), expected)
    assert np.array_equal(arrays[0], c) and np.array_equal(arrays[1], points)
    assert_close(basis(c, points.numpy()[::-1]), expected.flip(1))
    assert_close(basis(c, points[0]), expected[:, 0])
    assert basis(c, points[:0]).shape == (3, 0)


@pytest.mark.parametrize("shift", [10.0, float("nan")])
def test_points_outside_the_domain_are_refused(basis, shift):
    with pytest.raises(ValueError, match="outside the domain"):
        basis.on(some_points(basis) + shift)


def test_wrong_shapes_are_refused(basis):
    with pytest.raises(ValueError, match=rf"coefficients must have shape \({basis.dim},\)"):
        basis(torch.zeros(2, basis.dim + 1), some_points(basis))
    with pytest.raises(ValueError, match="points must have shape"):
        basis.on(torch.zeros(7, 5))
    with pytest.raises(ValueError, match="derivative"):
        basis.on(some_points(basis), -1)


def test_float32_follows_to_and_loses_nothing_on_the_way_back(basis):
    c, points = draw(basis), some_points(basis)
    expected, values = basis(c, points), basis.on(points)
    basis.to(torch.float32)
    assert_close(basis(c, points), expected.float(), atol=1e-4, rtol=1e-5)
    assert_close(values.float()(c), expected.float(), atol=1e-4, rtol=1e-5)
    assert_close(basis.project(lambda x: basis(c, x)), c.float(), atol=1e-4, rtol=0)
    results = (*basis.quadrature(), basis._spectrum(), basis._frequencies())
    assert {result.dtype for result in results} == {basis.dtype} == {torch.float32}
    assert torch.equal(basis.double()(c, points), expected)


def test_results_follow_the_basis_to_the_meta_device(basis):
    c, points = draw(basis, 2).to("meta"), some_points(basis)
    moved = basis.on(points).to("meta")
    basis.to("meta")
    assert moved(c).shape == basis(c, points).shape == basis(c, points.to("meta")).shape
    results = (moved(c), basis(c, points, 1), *basis.quadrature(), basis._spectrum())
    assert all(result.is_meta for result in results) and basis.device.type == "meta"


def test_a_device_gives_the_values_of_the_cpu(basis, device):
    c, points = draw(basis, 2), some_points(basis)
    expected = basis(c, points)
    found = basis.to(device)(c.to(device), points.to(device))
    assert found.device == device
    assert_close(found.cpu(), expected)


def test_bases_and_their_samplers_pickle(basis):
    c, points = draw(basis), some_points(basis)
    twin, values = pickle.loads(pickle.dumps((basis, basis.on(points))))
    assert torch.equal(twin(c, points), basis(c, points))
    assert torch.equal(values(c), basis(c, points))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_derivatives_survive_modes_without_autograd(basis, mode):
    c, points = draw(basis), some_points(basis)
    expected = basis(c, points, 1)
    with mode():
        assert_close(basis(c, points, 1), expected)


def test_modes_run_from_coarse_to_fine_with_the_default_spectrum(basis):
    assert (basis._frequencies().diff() >= -1e-9).all()
    assert_close(basis._spectrum(), 1 / torch.arange(1.0, basis.dim + 1).double() ** 2)


def test_plot_points_can_be_evaluated(basis):
    points = plot_points_of(basis)
    if basis._spatial_dim > 2:
        assert points is None
    else:
        assert basis(draw(basis), points).shape == (len(points),)
        assert points.ndim == 2 or (points.diff() > 0).all()


@pytest.mark.parametrize("kind", ["subclass", "family-h1", "l-shape", "rectangle"])
def test_building_a_basis_leaves_the_global_generators_alone(kind):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    KINDS[kind]()
    assert torch.equal(torch.get_rng_state(), before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])
