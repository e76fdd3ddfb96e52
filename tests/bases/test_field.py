import math
import pickle

import numpy as np
import pytest
import skfem
import torch
from skfem.models.poisson import laplace, mass
from torch.testing import assert_close

import torchcbo as cbo
from torchcbo import Bounded, Field, TraceClassNoise


def plate(size=1.0, modes=8):
    mesh = skfem.MeshTri.init_lshaped().refined(2).scaled(size)
    fem = skfem.Basis(mesh, skfem.ElementTriP1())
    matrices = laplace.assemble(fem), mass.assemble(fem)
    return fem, cbo.MeshBasis(*matrices, modes, nodes=mesh.p, cells=mesh.t)


def powers(x):
    return x[:, None] ** torch.arange(4)


KINDS = {
    "sine": lambda size: cbo.SineBasis(8, (0, size)),
    "haar": lambda size: cbo.HaarBasis(8, (size, 2 * size)),
    "box": lambda size: cbo.TensorProductBasis(
        cbo.CosineBasis(3, (0, size)), cbo.LegendreBasis(2, (0, 2 * size))
    ),
    "h1": lambda size: cbo.OrthonormalizedBasis(powers, (0, size), norm="H1"),
    "mesh": lambda size: plate(size)[1],
}


def draw(space, *batch):
    return 0.3 * torch.randn(*batch, space.dim, dtype=torch.float64)


def ramp(x):
    return x.reshape(len(x), -1).sin().prod(dim=1) / 4


def rms_deviation(field, swarm):
    x, weights = field.quadrature()
    return float((field(swarm, x).var(dim=0) @ weights / weights.sum()).sqrt())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_the_first_swarm_has_the_deviation_asked_for(kind, size):
    field = Field(KINDS[kind](size), mean=2e11, std=3e9)
    swarm = cbo.HilbertCBO(field, particles=3000, seed=0).swarm
    assert rms_deviation(field, swarm) == pytest.approx(3e9, rel=0.04)


def test_each_part_of_a_sum_keeps_its_own_deviation_and_prior():
    rough = Field(cbo.SineBasis(3), std=5, prior=TraceClassNoise([1e-8, 4e-8, 0]))
    smooth = Field(cbo.CosineBasis(4, (0, 9)), std=0.1, prior=TraceClassNoise([900, 9, 1, 1]))
    numbers = Field(cbo.EuclideanBasis(2), mean=[2e11, 0.3], std=[1e10, 0.02])
    space = cbo.DirectSum(rough, cbo.EuclideanBasis(2), smooth, numbers)
    swarm = cbo.HilbertCBO(space, particles=3000, seed=0).swarm
    a, _, b, c = space.split(swarm)
    assert [rms_deviation(rough, a), rms_deviation(smooth, b)] == pytest.approx([5, 0.1], rel=0.04)
    assert a.std(dim=0).tolist() == pytest.approx([0.5, 1, 0], rel=0.04)
    assert numbers(c).std(dim=0).tolist() == pytest.approx([1e10, 0.02], rel=0.04)
    assert torch.equal(space(swarm, [0.5])[3], numbers(c))


@pytest.mark.parametrize("kind", ["sine", "box", "mesh"])
def test_a_problem_takes_the_same_search_in_any_units(kind):
    def search(size, unit):
        basis = KINDS[kind](size)
        prior = TraceClassNoise.matern(basis, size / 2, 1.5)
        field = Field(basis, mean=math.log(200 * unit), std=0.3, prior=prior, transform=torch.exp)
        modulus = field.on(field.quadrature()[0][::7])
        data = modulus(1 / torch.arange(1.0, field.dim + 1))
        return cbo.minimize(
            lambda c: (modulus(c) / data - 1).square().mean(dim=1), field, target=1e-8, seed=0
        )

    small, large = search(1e-3, 1e9), search(1e3, 1.0)
    assert small.success and small.nfev == pytest.approx(large.nfev, rel=0.25)  # rounding differs
    assert large.success  # x may differ in the directions that so few data leave open


def test_the_value_is_the_transform_of_the_mean_plus_the_modes():
    field = Field(cbo.SineBasis(2, (0, 4)), mean=lambda x: x / 2, std=0.5, transform=torch.exp)
    # The variances 1 and 1/4 share std^2 = 1/4, and a sine's mean square is 1/2.
    wave = math.sqrt(2 * 0.25 / 1.25) * math.sin(math.pi / 4)
    assert field([1, 0], [0, 1]).tolist() == pytest.approx([1, math.exp(0.5 + wave)])


@pytest.mark.parametrize("transform", [None, torch.exp, Bounded(2, 5), lambda v: 3 * v])
@pytest.mark.parametrize("kind", ["sine", "box", "mesh"])
def test_derivatives_agree_with_differences(kind, transform):
    field = Field(KINDS[kind](2.0), mean=ramp, std=0.4, transform=transform)
    c, x = draw(field, 2), field.quadrature()[0][5::23]
    d = x[0].numel()
    steps = 1e-6 * torch.eye(d, dtype=torch.float64)

    def difference(step, orders):
        return (field(c, x + step, orders) - field(c, x - step, orders)) / 2e-6

    with torch.inference_mode():
        gradient = field(c, x, 1).reshape(2, len(x), d)
    expected = torch.stack([difference(step, 0) for step in steps], dim=-1)
    assert_close(gradient, expected, atol=1e-6, rtol=1e-6)
    lower, higher = ((2,), (3,)) if d == 1 else ((1, 1), (2, 1))
    assert_close(field(c, x, higher), difference(steps[0], lower), atol=1e-4, rtol=1e-5)


def test_a_derivative_keeps_its_gradient_and_a_failure_to_its_own_particle():
    slope = Field(cbo.SineBasis(3), mean=ramp, transform=torch.exp).on([0.2, 0.7], 1)
    assert torch.autograd.gradcheck(slope, torch.randn(3, dtype=torch.float64).requires_grad_())
    assert slope([[1, 0, 0], [math.inf, 0, 0]])[0].isfinite().all()


@pytest.mark.parametrize("transform", [None, torch.exp, Bounded(-1, 7), lambda v: -v - v**3])
@pytest.mark.parametrize("kind", ["sine", "haar", "h1", "mesh"])
def test_projection_returns_the_coefficients(kind, transform):
    field = Field(KINDS[kind](2.0), mean=ramp, std=0.2, transform=transform)
    c, points = draw(field, 2), field.quadrature()[0]
    assert_close(field.project(lambda x: field(c, x)), c, atol=1e-8, rtol=0)
    assert_close(field.project(field(c, points), points), c, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("transform", "values", "expected"),
    [
        (lambda v: v.exp(), [1e-30, 2e11], [math.log(1e-30), math.log(2e11)]),
        (np.exp, [1, math.e], [0, 1]),
        (torch.reciprocal, [1e3, 1e-3], [1e-3, 1e3]),
        (torch.sqrt, [0.01, 30], [1e-4, 900]),
        (lambda v: v.clamp(0, 2), [0, 2], [0, 2]),
    ],
)
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_any_monotone_transform_is_inverted(transform, values, expected):
    field = Field(cbo.EuclideanBasis(2), mean=1, std=3, transform=transform)
    assert (1 + 3 * field.project(values)).tolist() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("transform", "value"),
    [(torch.exp, 0), (np.exp, 0), (torch.exp, -1), (torch.sigmoid, 1), (torch.sin, 2)],
)
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_values_that_the_transform_never_takes_are_refused(transform, value):
    with pytest.raises(ValueError, match="never takes"):
        Field(cbo.CosineBasis(2), transform=transform).project([value], [0.5])


@pytest.mark.parametrize("transform", [None, torch.exp])
def test_on_a_mesh_the_mean_may_be_nodal_and_matrices_act_on_the_fields_values(transform):
    fem, basis = plate()
    field = Field(basis, mean=fem.mesh.p[0] / 2, transform=transform)
    twin = Field(basis, mean=lambda p: p[:, 0] / 2, transform=transform)
    c, points, weights = draw(field, 2), basis.quadrature()[0], mass.assemble(fem)
    assert_close(field(c), twin(c, fem.mesh.p.T))
    assert_close(field(c, points, 1), twin(c, points, 1))
    assert_close(field(c, weights), field(c) @ torch.tensor(weights.toarray()))
    assert_close(field.project(field(c)), c)
    at_nodes = fem.probes(fem.mesh.p[:, ::2])
    assert_close(field.project(field(c, at_nodes), points=at_nodes), c)


def test_a_field_pickles_and_follows_to():
    field = Field(cbo.LegendreBasis(4), mean=ramp, std=0.3, transform=Bounded(0, 1))
    c, x = draw(field), [0.1, 0.8]
    expected = field(c, x, 1)
    twin, slope = pickle.loads(pickle.dumps((field, field.on(x, 1))))
    assert torch.equal(twin(c, x, 1), expected)
    assert_close(slope.float()(c), expected.float())
    assert_close(field.float()(c, x, 1), expected.float())
    assert_close(field.project(lambda x: field(c, x)), c.float(), atol=1e-4, rtol=0)
    assert cbo.HilbertCBO(field).swarm.dtype == torch.float32
    assert field.to("meta")(c, x, 1).is_meta


SINES = cbo.SineBasis(3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Field(3), "one basis"),
        (lambda: Field(Field(SINES)), "one basis"),
        (lambda: Field(cbo.DirectSum(SINES, SINES)), "a Field of each"),
        (lambda: cbo.TensorProductBasis(Field(SINES), SINES), "wrap the result"),
        (lambda: cbo.OrthonormalizedBasis(Field(SINES)), "wrap the result"),
        (lambda: Field(SINES).evaluate([0.5]), "no sum of modes"),
        (lambda: Field(SINES).project([1, 2, 3]), r"project\(values, points\)"),
        (lambda: Field(SINES, std=0), "positive"),
        (lambda: Field(SINES, std=[1, 2, 3]), "prior="),
        (lambda: Field(SINES, mean=[1, 2, 3]), "no nodes"),
        (lambda: Field(SINES, mean=math.nan), "finite"),
        (lambda: Field(SINES, mean=lambda x: x[:2]), "mean must return"),
        (lambda: Field(SINES, mean=2e11, transform=torch.exp), "before the transform"),
        (lambda: Field(SINES, mean=350, transform=Bounded(300, 400)), "before the transform"),
        (lambda: Field(SINES, transform=Bounded([0, 1], 2)), "each value alone"),
        (lambda: Field(SINES, transform="exp"), "must be a function"),
        (lambda: Field(SINES, transform=lambda v: v.detach())([1, 2, 3], 0.5, 1), "in torch"),
        (lambda: Field(SINES, prior=[1, 2, 3]), "TraceClassNoise"),
        (lambda: Field(SINES, prior=TraceClassNoise([1])), "dim=3"),
        (lambda: Field(cbo.EuclideanBasis(2), mean=ramp), "no points"),
        (lambda: Field(cbo.EuclideanBasis(2)).on([0.5]), "no points"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
