import math

import numpy as np
import pytest
import skfem
import torch
from scipy import sparse
from skfem.helpers import dot
from skfem.models.poisson import laplace, mass, vector_laplace
from torch.testing import assert_close

import torchcbo as cbo
from torchcbo.bases.base import plot_points_of


def assembled(mesh, element=None):
    fem = skfem.Basis(mesh, element or skfem.ElementTriP1())
    return fem, laplace.assemble(fem), mass.assemble(fem)


SQUARE, K, M = assembled(skfem.MeshTri.init_sqsymmetric().refined(4))
SMALL, SMALL_K, SMALL_M = assembled(skfem.MeshTri.init_lshaped().refined(2))


def test_dirichlet_modes_of_a_square_have_its_eigenvalues_and_vanish_on_its_edge():
    basis = cbo.MeshBasis(K, M, 6, dirichlet=SQUARE.get_dofs())
    assert (basis.eigenvalues / math.pi**2).tolist() == pytest.approx([2, 5, 5, 8, 10, 10], 0.02)
    modes = basis.on()(torch.eye(6))
    assert not modes[:, SQUARE.get_dofs().all()].any()
    x, y = np.pi * SQUARE.mesh.p
    assert modes[0].numpy() == pytest.approx(2 * np.sin(x) * np.sin(y), abs=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
def test_neumann_modes_start_with_the_constant_in_any_unit_of_length(unit):
    basis = cbo.MeshBasis(K, M * unit**2, 4)
    assert (basis.eigenvalues * (unit / math.pi) ** 2).tolist() == pytest.approx(
        [0, 1, 1, 2], abs=0.01
    )
    assert_close(basis.on()([unit, 0, 0, 0]), torch.ones(SQUARE.N).double())


def test_repeated_eigenvalues_get_the_same_modes_from_any_solver_and_any_cut():
    # 2 cuts through a double eigenvalue, and 200 is enough for the dense solver to be chosen.
    many = cbo.MeshBasis(K, M, 200).on()(torch.eye(200))
    for count in (2, 30):
        few = cbo.MeshBasis(K, M, count).on()(torch.eye(count))
        assert_close(few, many[:count], atol=1e-4, rtol=0)
    assert torch.equal(*(cbo.MeshBasis(K, M, 9).on()(torch.eye(9)) for _ in range(2)))


def test_interpolation_agrees_with_scikit_fem():
    mesh = SMALL.mesh
    basis = cbo.MeshBasis(SMALL_K, SMALL_M, 5, nodes=mesh.p.T, cells=mesh.t.T)
    points = np.random.default_rng(0).uniform((-1, -1), (0, 1), (40, 2))
    assert_close(basis(torch.eye(5), points), basis(torch.eye(5), SMALL.probes(points.T)))
    with pytest.raises(ValueError, match="outside the domain"):
        basis.on([[0.5, 0.5]])


def test_quadratic_elements_work_at_their_nodes_and_refuse_linear_cells():
    fem, stiffness, weights = assembled(skfem.MeshTri().refined(2), skfem.ElementTriP2())
    basis = cbo.MeshBasis(stiffness, weights, fem.N, nodes=fem.doflocs)
    c = basis.project(lambda p: p[:, 0] ** 2)
    assert c.square().sum().item() == pytest.approx(1 / 5)
    assert basis(c, [[0.125, 0.0]]).item() == pytest.approx(1 / 64)
    with pytest.raises(ValueError, match="at the nodes only"):
        basis.on([[0.1, 0.1]])
    with pytest.raises(ValueError, match="linear element"):
        cbo.MeshBasis(stiffness, weights, 3, nodes=fem.doflocs, cells=fem.mesh.t)


def test_matrices_come_in_any_format_and_are_left_unchanged():
    before = SMALL_K.copy()
    expected = cbo.MeshBasis(SMALL_K, SMALL_M, 3).on()([1, 2, 3])
    dense = SMALL_K.toarray()
    for given in (SMALL_K.tolil(), dense, dense.tolist(), torch.tensor(dense).float().to_sparse()):
        assert_close(cbo.MeshBasis(given, SMALL_M, 3).on()([1, 2, 3]), expected)
    assert np.array_equal(before.data, SMALL_K.data)


def test_a_neumann_matrix_rounded_to_float32_is_accepted():
    _, stiffness, weights = assembled(skfem.MeshTri.init_circle(5))
    basis = cbo.MeshBasis(stiffness.astype(np.float32) * 1.1, weights.astype(np.float32), 2)
    assert basis.eigenvalues.tolist() == pytest.approx([0, 1.1 * 1.841184**2], abs=0.01)


def test_without_coordinates_it_works_on_nodal_values_and_says_so():
    basis = cbo.MeshBasis(SMALL_K, SMALL_M, 3)
    assert basis.project(basis.on()([1, 2, 3])).tolist() == pytest.approx([1, 2, 3])
    assert plot_points_of(basis) is None
    with pytest.raises(TypeError, match="nodes="):
        basis.on([[0.0, 0.0]])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stiffness": SMALL_M, "mass": SMALL_K}, "mass must be positive definite"),
        ({"stiffness": -SMALL_K}, "semidefinite"),
        ({"stiffness": SMALL_K * np.nan}, "NaN"),
        ({"stiffness": skfem.enforce(SMALL_K, D=SMALL.get_dofs())}, "symmetric"),
        ({"mass": M}, "one shape"),
        ({"modes": 10**4}, "at most the number of free nodes"),
        ({"modes": 0}, "modes"),
        ({"dirichlet": [SMALL.N]}, "from 0 to"),
        ({"dirichlet": range(SMALL.N)}, "every node"),
        ({"nodes": np.zeros((3, 2))}, "nodes must be"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        cbo.MeshBasis(**{"stiffness": SMALL_K, "mass": SMALL_M, "modes": 3} | change)


def vector_matrices(mesh, element):
    fem = skfem.Basis(mesh, skfem.ElementVector(element), intorder=2)
    weights = skfem.BilinearForm(lambda u, v, w: dot(u, v)).assemble(fem)
    return fem, vector_laplace.assemble(fem), weights


def test_modes_do_not_depend_on_rounding_however_often_an_eigenvalue_repeats():
    fem, stiffness, weights = vector_matrices(skfem.MeshHex().refined(3), skfem.ElementHex1())
    plates = [sparse.block_diag([a] * 30) for a in (SMALL_K, SMALL_M)]
    for k, m, count, edge in ((stiffness, weights, 36, fem.get_dofs()), (*plates, 5, None)):
        a, b = (cbo.MeshBasis(s * k, m, count, dirichlet=edge) for s in (1, 3))
        assert_close(a(torch.eye(count)), b(torch.eye(count)), atol=1e-7, rtol=0)
    assert a.eigenvalues.max() < 1e-10  # each of the plates can move as a whole


def test_a_strongly_graded_mesh_has_the_right_eigenvalues():
    line = skfem.MeshLine(np.linspace(0, 1, 300) ** 4)
    basis = cbo.MeshBasis(*assembled(line, skfem.ElementLineP1())[1:], 3)
    assert (basis.eigenvalues / math.pi**2).tolist() == pytest.approx([0, 1, 4], abs=0.01)


def test_round_entries_do_not_excuse_an_asymmetric_matrix():
    stiffness = 1e6 * sparse.diags([-1.0, 2, -1], [-1, 0, 1], (9, 9)) + sparse.eye(9, k=1)
    with pytest.raises(ValueError, match="symmetric"):
        cbo.MeshBasis(stiffness, np.ones(9), 2)


def test_degrees_of_freedom_that_share_a_point_have_no_one_value_there():
    fem, stiffness, weights = vector_matrices(SMALL.mesh, skfem.ElementTriP1())
    basis = cbo.MeshBasis(stiffness, weights, 4, nodes=fem.doflocs)
    with pytest.raises(ValueError, match="share a point"):
        basis.on(SMALL.mesh.p.T)
    assert plot_points_of(basis) is None
    assert_close(basis(basis.project(lambda p: 2.0)), torch.full((fem.N,), 2.0).double())

    fem, stiffness, weights = assembled(skfem.MeshLine().refined(2), skfem.ElementLineHermite())
    with pytest.raises(ValueError, match="not values"):
        cbo.MeshBasis(stiffness, weights, 3, nodes=fem.doflocs).project(lambda x: x)
