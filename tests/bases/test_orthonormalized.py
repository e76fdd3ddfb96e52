import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcbo as cbo

X = torch.linspace(0, 1, 9).double()
SQUARE = [(0, 1), (0, 1)]


def monomials(count):
    return lambda x: x[:, None] ** torch.arange(count)


def test_monomials_become_the_legendre_polynomials_in_order():
    expected = cbo.LegendreBasis(9, (-1, 2)).evaluate(X)
    assert_close(cbo.OrthonormalizedBasis(monomials(9), (-1, 2)).evaluate(X), expected)


def test_a_list_may_hold_constants_and_numpy_functions():
    basis = cbo.OrthonormalizedBasis([lambda x: 1, lambda x: np.asarray(x)])
    assert_close(basis.evaluate(X), cbo.LegendreBasis(2).evaluate(X))
    with pytest.raises(TypeError, match="write the function in torch"):
        basis.on(X, derivative=1)


def test_sines_in_h1_are_only_rescaled():
    sines = cbo.SineBasis(20)
    expected = sines.evaluate(X) / (1 + (math.pi * torch.arange(1, 21).double()) ** 2).sqrt()
    assert_close(cbo.OrthonormalizedBasis(sines, norm="H1").evaluate(X), expected)


def test_a_family_with_gram_condition_4e11_is_orthonormal_to_1e_9():
    def half_waves(points):
        x, y = torch.sin(points[:, :, None] * torch.arange(1, 7) * math.pi / 2).unbind(1)
        return (x[:, :, None] * y[:, None]).flatten(1)

    basis = cbo.OrthonormalizedBasis(half_waves, SQUARE, norm="H1")
    points, weights = cbo.TensorProductBasis(*[cbo.SineBasis(10)] * 2).quadrature()
    identity = torch.eye(36).double()
    terms = [basis(identity, points, orders) for orders in [(0, 0), (1, 0), (0, 1)]]
    assert_close(sum(t * weights @ t.T for t in terms), identity, atol=1e-9, rtol=0)
    change = basis.family_coefficients(identity)
    assert_close(change @ half_waves(points).T, terms[0])
    assert torch.linalg.cond(change).item() ** 2 == pytest.approx(3.8e11, rel=0.05)


def test_indicators_with_uneven_jumps_are_normalized_exactly():
    cuts = torch.tensor([0, 0.21, 1 / math.e, 0.9, 1], dtype=torch.float64)
    basis = cbo.OrthonormalizedBasis(lambda x: (cuts[:-1] <= x[:, None]) & (x[:, None] < cuts[1:]))
    assert_close(basis.evaluate(cuts[:-1]), cuts.diff().rsqrt().diag(), atol=1e-9, rtol=0)


def test_projection_finds_a_jump_that_the_family_lacks():
    mean = cbo.OrthonormalizedBasis(monomials(3)).project(lambda x: x < 1 / math.pi)[0]
    assert mean.item() == pytest.approx(1 / math.pi, abs=1e-10)


def test_a_quadrature_sets_the_inner_product():
    rule = np.polynomial.chebyshev.chebgauss(8)
    basis = cbo.OrthonormalizedBasis(monomials(4), (-1, 1), quadrature=rule)
    assert_close(basis.evaluate(X)[:, 3], (2 / math.pi) ** 0.5 * (4 * X**3 - 3 * X))


def test_jumps_across_a_square_are_reported():
    with pytest.warns(UserWarning, match="pass a quadrature"):
        cbo.OrthonormalizedBasis([lambda p: p.norm(dim=1) < 0.7], SQUARE)


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ([torch.sin, torch.cos, lambda x: torch.sin(x + 1)], "dependent: number 2"),
        ([torch.sin, lambda x: 0], "dependent: number 1"),
        (monomials(30), "dependent"),
        ([lambda x: (x - 0.5).sqrt()], "no finite L2 norm"),
        ([], "at least one"),
        (lambda x: torch.stack([x, x**2]), r"shape \(P, M\)"),
    ],
)
def test_bad_families_are_refused(functions, message):
    with pytest.raises(ValueError, match=message):
        cbo.OrthonormalizedBasis(functions)


def test_functions_of_very_different_sizes_are_not_dependent():
    basis = cbo.OrthonormalizedBasis([lambda x: 1e30, lambda x: 1e-30 * x])
    assert_close(basis.evaluate(X), cbo.LegendreBasis(2).evaluate(X))


def test_an_unknown_norm_is_refused():
    with pytest.raises(ValueError, match="norm"):
        cbo.OrthonormalizedBasis(monomials(2), norm="H2")
