import math

import numpy as np
import pytest
import torch
from scipy import special
from torch.testing import assert_close

import torchcbo as cbo

KINDS = [cbo.SineBasis, cbo.CosineBasis, cbo.FourierBasis, cbo.LegendreBasis, cbo.HaarBasis]
X = torch.tensor([0, 0.013, 0.37, 0.5, 0.81, 1], dtype=torch.float64)


@pytest.mark.parametrize(
    ("kind", "last_mode"),
    [
        (cbo.SineBasis, lambda x: 2**0.5 * np.sin(3000 * np.pi * x)),
        (cbo.CosineBasis, lambda x: 2**0.5 * np.cos(2999 * np.pi * x)),
        (cbo.FourierBasis, lambda x: 2**0.5 * np.cos(3000 * np.pi * x)),
        (cbo.LegendreBasis, lambda x: 5999**0.5 * special.eval_legendre(2999, 2 * x - 1)),
    ],
)
def test_the_three_thousandth_mode_is_accurate_in_both_precisions(kind, last_mode):
    expected = torch.from_numpy(last_mode(X.numpy()))
    assert_close(kind(3000).evaluate(X)[:, -1], expected, atol=1e-9, rtol=1e-10)
    assert_close(kind(3000).float().evaluate(X)[:, -1], expected.float(), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("modes", [1, 2, 3, 1000])
def test_few_and_many_modes_are_orthonormal(kind, modes):
    basis = kind(modes, domain=(9.9, 10.1))
    points, weights = basis.quadrature()
    matrix = basis.evaluate(points)
    gram = matrix[:, -40:].T * weights @ matrix
    assert_close(gram, torch.eye(modes).double()[-40:], atol=2e-9, rtol=0)


def test_haar_functions_are_the_textbook_ones():
    r = 2**0.5
    expected = [[1, 1, r, 0], [1, 1, -r, 0], [1, -1, 0, r], [1, -1, 0, -r], [1, -1, 0, -r]]
    values = cbo.HaarBasis(4).evaluate([0, 0.25, 0.5, 0.75, 1])
    assert_close(values, torch.tensor(expected, dtype=torch.float64))


@pytest.mark.parametrize("order", [1, 3, 7])
def test_legendre_derivatives_match_numpy(order):
    c = np.arange(1.0, 7.0)
    series = np.polynomial.Legendre(c * np.sqrt(2 * np.arange(6) + 1), domain=(0, 1))
    assert_close(cbo.LegendreBasis(6)(c, X, order).numpy(), series.deriv(order)(X.numpy()))


@pytest.mark.parametrize("kind", KINDS[:3])
def test_frequencies_are_roots_of_the_laplace_eigenvalues(kind):
    basis, identity = kind(7, (0, 3)), torch.eye(7)
    assert_close(-basis(identity, X, 2), basis._frequencies()[:, None] ** 2 * basis(identity, X))


@pytest.mark.parametrize("jump", [1 / math.pi, 0.5, 0.500001, 0.999])
def test_projection_finds_a_jump_wherever_it_is(jump):
    k = math.pi * torch.arange(1, 41, dtype=torch.float64)
    expected = 2**0.5 * (1 - torch.cos(k * jump)) / k
    assert_close(cbo.SineBasis(40).project(lambda x: x < jump), expected, atol=1e-10, rtol=0)


def test_projection_integrates_a_singularity_at_an_end():
    assert cbo.CosineBasis(1).project(lambda x: x**-0.5).item() == pytest.approx(2, abs=1e-6)


def test_projection_takes_constants_and_numpy_functions():
    basis = cbo.LegendreBasis(2, (0, 4))
    assert basis.project(lambda x: 3).tolist() == pytest.approx([6, 0], abs=1e-12)
    line = basis.project(lambda x: np.interp(x, [0, 4], [1, 5]))
    assert basis(line, [0, 4]).tolist() == pytest.approx([1, 5])


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x: (x - 0.5).log(), "not finite at"), (lambda x: x[:3], "one value a point")],
)
def test_projection_refuses_what_is_not_a_function_on_the_domain(function, message):
    with pytest.raises(ValueError, match=message):
        cbo.SineBasis(3).project(function)


def test_float32_ends_of_the_domain_count_as_inside():
    values = cbo.CosineBasis(1, (1000.1, 1000.7))([0.6**0.5], torch.tensor([1000.1, 1000.7]))
    assert values.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("modes", [0, -1, 2.5, math.nan, None, "8"])
def test_bad_modes_are_refused(modes):
    with pytest.raises((TypeError, ValueError), match="modes"):
        cbo.SineBasis(modes)


@pytest.mark.parametrize("domain", [(1, 0), (1, 1), (0, math.inf), (0, 1, 2), 1, [(0, 1)] * 2])
def test_bad_domains_are_refused(domain):
    with pytest.raises(ValueError, match="domain"):
        cbo.SineBasis(4, domain)


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    with pytest.raises(MemoryError, match="GiB"):
        cbo.SineBasis(10**14)
    with pytest.raises(MemoryError, match=r"74,505\.8 GiB"):
        cbo.SineBasis(10**7).on(torch.zeros(10**6))


def test_a_subclass_is_told_what_its_method_must_return():
    class Empty(cbo.Basis):
        pass

    class Transposed(cbo.Basis):
        def evaluate(self, points):
            return points.expand(self.dim, -1)

    with pytest.raises(NotImplementedError, match="evaluate"):
        Empty(3).on(X)
    with pytest.raises(ValueError, match=r"shape \(6, 3\)"):
        Transposed(3).on(X)


def test_a_method_that_would_be_ignored_is_refused():
    with pytest.raises(TypeError, match="Subclass Basis itself"):

        class Mirrored(cbo.SineBasis):
            def evaluate(self, points):
                return super().evaluate(1 - points)


def test_a_subclass_projects_in_the_inner_product_of_its_own_quadrature():
    class Weighted(cbo.Basis):
        def evaluate(self, points):
            return torch.ones_like(points)[:, None]

        def quadrature(self):
            points, weights = super().quadrature()
            return points, 2 * points * weights

    assert Weighted(1).project(lambda x: x).item() == pytest.approx(2 / 3)
    plane = cbo.TensorProductBasis(Weighted(1), cbo.CosineBasis(1))
    assert plane.project(lambda p: p.prod(dim=1)).item() == pytest.approx(1 / 3)
