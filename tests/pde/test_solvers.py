"""What holds for both solvers."""

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import skfem
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad
from skfem.models.elasticity import linear_elasticity
from skfem.models.poisson import laplace, mass, unit_load
from torch.testing import assert_close

from torchcbo.pde import AffineOperator, ConjugateGradient, DirectSolver, factor
from torchcbo.pde.solver import csr

FEM = skfem.Basis(skfem.MeshTri.init_circle(3), skfem.ElementTriP1())
K, LOAD, EDGE = laplace.assemble(FEM), unit_load.assemble(FEM), FEM.get_dofs()
DIFFUSION = AffineOperator.from_elements(laplace.elemental(FEM))
RANDOM = np.random.default_rng(0)
LOADS, FIELDS = RANDOM.normal(size=(5, FEM.N)), RANDOM.lognormal(size=(5, FEM.nelems))


@pytest.fixture(params=["banded", "sparse", "cg"])
def solver(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(factor, "_LARGEST_BAND", 0)
    return ConjugateGradient if request.param == "cg" else DirectSolver


def diffusion_matrix(field):
    form = skfem.BilinearForm(lambda u, v, w: field[:, None] * dot(grad(u), grad(v)))
    return form.assemble(FEM)


def reference(matrix, load, edge_values=None):
    return torch.from_numpy(skfem.solve(*skfem.condense(matrix, load, x=edge_values, D=EDGE)))


def agree(actual, expected):
    assert_close(actual, expected, atol=1e-6 * float(expected.abs().max()), rtol=0)


def test_one_matrix_with_a_load_for_each_particle(solver):
    agree(solver(K, dirichlet=EDGE)(LOADS), torch.stack([reference(K, f) for f in LOADS]))


def test_a_matrix_a_load_and_boundary_values_for_each_particle(solver):
    edges = LOADS[::-1]
    expected = torch.stack(list(map(reference, map(diffusion_matrix, FIELDS), LOADS, edges)))
    agree(solver(DIFFUSION, dirichlet=EDGE)(LOADS, FIELDS, boundary_values=edges), expected)
    backward = EDGE.all()[::-1]
    solve = solver(DIFFUSION, dirichlet=backward)
    agree(solve(LOADS, FIELDS, boundary_values=edges[:, backward]), expected)


def test_several_loads_for_each_particle_broadcast(solver):
    expected = [[reference(diffusion_matrix(a), f) for f in LOADS[:3]] for a in FIELDS[:2]]
    expected = torch.stack([torch.stack(row) for row in expected])
    solve = solver(DIFFUSION, dirichlet=EDGE)
    agree(solve(LOADS[:3], FIELDS[:2, None]), expected)
    agree(solve(LOADS[:3, None], FIELDS[:2]), expected.transpose(0, 1))
    agree(solve(LOADS[0], FIELDS[0]), expected[0, 0])
    assert solve(LOAD, FIELDS[:0]).shape == (0, FEM.N)


@pytest.mark.parametrize(("element", "rate"), [(skfem.ElementTriP1, 2), (skfem.ElementTriP2, 3)])
def test_a_manufactured_solution_converges_at_the_rate_of_the_element(solver, element, rate):
    # u = exp(x) sin(y) is harmonic, so -div((1 + c x) grad u) = -c u.
    def exact(x):
        return np.exp(x[0]) * np.sin(x[1])

    slopes, errors = np.array([[0.0], [3.0]]), []
    for level in (2, 3):
        fem = skfem.Basis(skfem.MeshTri().refined(level), element(), intorder=6)
        ramp = skfem.BilinearForm(lambda u, v, w: w.x[0] * dot(grad(u), grad(v))).assemble(fem)
        load = skfem.LinearForm(lambda v, w: -exact(w.x) * v).assemble(fem)
        solve = solver(AffineOperator([ramp], laplace.assemble(fem)), dirichlet=fem.get_dofs())
        error = skfem.Functional(lambda w: (w.u - exact(w.x)) ** 2)
        solutions = solve(slopes * load, slopes, boundary_values=exact(fem.doflocs)).numpy()
        errors.append([error.assemble(fem, u=u) ** 0.5 for u in solutions])
    assert np.log2(np.divide(*errors)) == pytest.approx([rate, rate], abs=0.1)


@pytest.mark.parametrize("value", [math.nan, math.inf, -1e-3, -50.0])
def test_one_bad_coefficient_fails_its_particle_alone(solver, value):
    solve, fields = solver(DIFFUSION, dirichlet=EDGE), FIELDS.copy()
    fields[2, 7] = value
    result = solve(LOAD, fields)
    assert result[2].isnan().all()
    assert_close(result[[0, 1, 3, 4]], solve(LOAD, FIELDS[[0, 1, 3, 4]]))
    assert solve(LOAD, fields[2]).isnan().all()


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_bad_load_or_boundary_value_fails_its_particle_alone(solver, value):
    loads, edges = LOADS.copy(), np.zeros((5, 1))
    loads[1, 0], edges[3] = value, value
    result = solver(K, dirichlet=EDGE)(loads, boundary_values=edges)
    assert result[[1, 3]].isnan().all()
    agree(result[::2], torch.stack([reference(K, f) for f in LOADS[::2]]))


def test_singular_matrices_fail_though_rounding_hides_them(solver):
    radius = np.linalg.norm(FEM.mesh.p[:, FEM.mesh.t].mean(axis=1), axis=0)
    fields = FIELDS.copy()
    fields[1:, (radius > 0.4) & (radius < 0.7)] = 0  # a moat around an island with no edge
    thin = np.isin(FEM.mesh.t, EDGE.all()).any(axis=0)
    fields[3:] = np.where(thin, 0, FIELDS[3:])  # cut off from the edge, with no zero row
    result = solver(DIFFUSION, dirichlet=EDGE)(LOAD, fields)
    assert result[1:].isnan().all()
    agree(result[0], reference(diffusion_matrix(FIELDS[0]), LOAD))


def test_an_indefinite_matrix_fails_its_particle_alone(solver):
    weights = mass.assemble(FEM)
    result = solver(AffineOperator([-weights], K), dirichlet=EDGE)(LOAD, [[1], [20]])
    assert result[1].isnan().all()  # the disc's least eigenvalue is 5.78
    agree(result[0], reference(K - weights, LOAD))


def test_extreme_contrast_gives_the_right_answer_or_none(solver):
    chain = AffineOperator.from_elements([[[1, -1], [-1, 1]]] * 40, np.arange(40)[:, None] + [0, 1])
    spread = np.linspace(0, 15, 60)[:, None]
    fields = np.exp(spread * np.random.default_rng(1).normal(size=(60, 40)))
    resistance = np.cumsum(1 / fields, axis=1)
    result = solver(chain, dirichlet=[0, 40])(np.zeros(41), fields, boundary_values=[0, 1]).numpy()
    solved = np.isfinite(result[:, 0])
    assert solved[:8].all() and not solved.all()
    assert result[solved, 1:] == pytest.approx((resistance / resistance[:, -1:])[solved], abs=1e-3)


@pytest.mark.parametrize("size", [0.0, 1e-200, 1e200])
def test_loads_of_any_size_are_solved(solver, size):
    agree(solver(K, dirichlet=EDGE)(size * LOAD), size * reference(K, LOAD))


def test_matrices_and_nodes_come_in_any_format_and_nothing_given_is_changed(solver):
    dense, load, expected = K.toarray(), torch.tensor(LOAD), reference(K, LOAD)
    mask = np.isin(np.arange(FEM.N), EDGE)
    matrices = (K.tocoo(), dense, dense.tolist(), torch.tensor(dense).to_sparse())
    for matrix, nodes in zip(
        matrices, (mask, torch.tensor(mask), set(EDGE.all()), EDGE), strict=True
    ):
        agree(solver(matrix, dirichlet=nodes)(load, boundary_values=2) - 2, expected)
    assert np.array_equal(load, LOAD) and np.array_equal(dense, K.toarray())


def test_results_take_the_dtype_and_device_of_the_tensors_given(solver):
    solve, fields = solver(DIFFUSION, dirichlet=EDGE), torch.tensor(FIELDS)
    agree(solve(LOAD, fields.float()), solve(LOAD, fields).float())
    result = solve(LOAD, fields.to("meta"))
    assert result.is_meta and result.shape == (5, FEM.N)


def test_a_device_gives_the_solutions_of_the_cpu(solver, device, monkeypatch):
    def dense(starts, columns, values, width):
        return csr(starts.cpu(), columns.cpu(), values.cpu(), width).to_dense().to(values.device)

    if device.type != "cuda":  # the stand-in has no sparse layouts
        for module in ("solver", "conjugate_gradient"):
            monkeypatch.setattr(f"torchcbo.pde.{module}.csr", dense)
    solve, fields = solver(DIFFUSION, dirichlet=EDGE), torch.tensor(FIELDS)
    found = solve(LOAD, fields.to(device), boundary_values=1)
    assert found.device == device
    agree(found.cpu(), solve(LOAD, fields, boundary_values=1))


def test_solvers_pickle_and_copy(solver):
    for operator, fields in ((K, None), (DIFFUSION, FIELDS)):
        solve = solver(operator, dirichlet=EDGE)
        for twin in (pickle.loads(pickle.dumps(solve)), copy.deepcopy(solve)):
            assert torch.equal(twin(LOAD, fields), solve(LOAD, fields))


def test_one_unknown(solver):
    assert solver(AffineOperator([[[2]]]))([4], [[1], [2]])[:, 0].tolist() == pytest.approx([2, 1])


@pytest.mark.parametrize("operator", [K, DIFFUSION])
def test_forgetting_the_dirichlet_nodes_is_refused(solver, operator):
    with pytest.raises(ValueError, match="dirichlet="):
        solver(operator)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((LOADS.T, FIELDS), ValueError, "rhs must have shape"),
        ((LOAD, FIELDS.T), ValueError, "coefficients must have shape"),
        ((LOADS[:2], FIELDS), ValueError, "must broadcast"),
        ((LOAD,), TypeError, "coefficients"),
        ((LOAD * 1j, FIELDS), TypeError, "real"),
        ((torch.ones(FEM.N, requires_grad=True), FIELDS), ValueError, "no gradient"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        DirectSolver(DIFFUSION, dirichlet=EDGE)(*arguments)


def test_a_fixed_matrix_is_factored_once(monkeypatch):
    solve, expected = DirectSolver(K, dirichlet=EDGE), reference(K, LOAD)
    monkeypatch.delattr("scipy.sparse.linalg.splu")
    agree(solve(LOAD), expected)


def test_a_fixed_matrix_with_a_floating_part_is_refused():
    with pytest.raises(ValueError, match="singular"):
        DirectSolver(sparse.block_diag([K, K]), dirichlet=EDGE)


def test_the_direct_solver_takes_advection_and_helmholtz():
    wind = skfem.BilinearForm(lambda u, v, w: 3 * grad(u)[0] * v)
    advection = AffineOperator.from_elements(wind.elemental(FEM), constant=K)
    expected = reference(K + wind.assemble(FEM), LOAD)
    agree(DirectSolver(advection, dirichlet=EDGE)(LOAD, np.ones(FEM.nelems)), expected)
    with pytest.raises(ValueError, match="symmetric"):
        ConjugateGradient(advection, dirichlet=EDGE)

    weights = mass.assemble(FEM)
    expected = reference(K - 20 * weights, LOAD)
    agree(DirectSolver(K - 20 * weights, dirichlet=EDGE)(LOAD), expected)
    helmholtz = AffineOperator([weights], K, definite=False)
    agree(DirectSolver(helmholtz, dirichlet=EDGE)(LOAD, [-20]), expected)


def test_a_preconditioner_converges_where_the_diagonal_runs_out_of_iterations():
    fields = np.stack([np.full(FEM.nelems, 2.0), FIELDS[0] ** 0.1, FIELDS[0] ** 4])
    options = {"dirichlet": EDGE, "max_iterations": 12}
    assert ConjugateGradient(DIFFUSION, **options)(LOAD, fields).isnan().all()
    poisson = DirectSolver(K, dirichlet=EDGE)
    result = ConjugateGradient(DIFFUSION, preconditioner=poisson, **options)(LOAD, fields)
    agree(result[:2], torch.stack([reference(diffusion_matrix(a), LOAD) for a in fields[:2]]))
    assert result[2].isnan().all()


@pytest.mark.parametrize("rtol", [1e-2, 1e-6, 1e-16])
def test_rtol_bounds_the_error_as_far_as_rounding_allows(rtol):
    exact = DirectSolver(DIFFUSION, dirichlet=EDGE)(LOAD, FIELDS**2)
    error = ConjugateGradient(DIFFUSION, dirichlet=EDGE, rtol=rtol)(LOAD, FIELDS**2) - exact
    assert (error.abs().amax(dim=1) <= max(rtol, 1e-12) * exact.amax(dim=1)).all()


@pytest.mark.parametrize("option", [{"rtol": 0}, {"rtol": 1}, {"max_iterations": 0}])
def test_bad_settings_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ConjugateGradient(K, dirichlet=EDGE, **option)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AffineOperator([]), "one or more"),
        (lambda: AffineOperator([K, np.eye(2)]), "one shape"),
        (lambda: AffineOperator([K], np.eye(2)), "constant must have shape"),
        (lambda: AffineOperator.from_elements(np.ones((4, 3, 3)), FEM.mesh.t[:, :4]), "cells"),
        (lambda: DirectSolver(np.ones((2, 3))), "square"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("unit", [1.0, 1e-20])
@pytest.mark.parametrize("size", [1e6, np.float32(1e6 + 0.1)])
def test_a_small_asymmetric_term_is_not_taken_for_rounding(size, unit):
    # Two species diffuse, and a reaction turns the first into the second.
    second = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (999, 999)) * float(size)
    diffusion = sparse.block_diag([second] * 2)
    reaction, f = sparse.kron([[1.0, 0], [-1, 0]], sparse.eye(999)), np.repeat([1.0, 0], 999)
    operator = AffineOperator([diffusion, unit * reaction])
    expected = torch.from_numpy(spsolve((diffusion + 5 * reaction).tocsc(), f))
    agree(DirectSolver(operator)(f, [1, 5 / unit]), expected)
    agree(DirectSolver(diffusion + reaction)(f), DirectSolver(operator)(f, [1, 1 / unit]))
    with pytest.raises(ValueError, match="symmetric"):
        ConjugateGradient(operator)


def test_a_matrix_that_is_symmetric_but_for_float32_rounding_is_solved(solver):
    rounded = K.astype(np.float32)
    rounded.data[::2] = np.nextafter(rounded.data[::2], np.float32(9))
    result = solver(AffineOperator([rounded]), dirichlet=EDGE)(LOAD, [1])
    agree(result, reference(rounded.astype(float), LOAD))


@pytest.mark.parametrize("rtol", [1e-1, 1e-2, 1e-4])
@pytest.mark.parametrize("degrees", [0, 45])
def test_rtol_bounds_the_error_where_a_uniform_load_misses_the_softest_mode(degrees, rtol):
    beam = skfem.MeshQuad.init_tensor(np.linspace(0, 20, 41), np.linspace(-0.5, 0.5, 3))
    wall = beam.facets_satisfying(lambda x: x[0] == 0)
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    beam = skfem.MeshQuad(np.array([[c, -s], [s, c]]) @ beam.p, beam.t)
    fem = skfem.Basis(beam, skfem.ElementVector(skfem.ElementQuad1()))
    stiffness, fixed = linear_elasticity(1, 1).assemble(fem), fem.get_dofs(wall)
    loads = np.random.default_rng(0).normal(size=(6, fem.N))
    exact = DirectSolver(stiffness, dirichlet=fixed)(loads)
    error = ConjugateGradient(stiffness, dirichlet=fixed, rtol=rtol)(loads) - exact
    assert (error.abs().amax(dim=1) <= rtol * exact.abs().amax(dim=1)).all()


def test_the_default_device_does_not_move_a_solve(solver):
    fields, expected = torch.tensor(FIELDS), reference(diffusion_matrix(FIELDS[0]), LOAD) + 1
    with torch.device("meta"):
        result = solver(DIFFUSION, dirichlet=EDGE)(LOAD, fields, boundary_values=np.ones(FEM.N))
    agree(result[0], expected)


def test_solving_does_not_make_a_users_warning_repeat(solver):
    solve = solver(DIFFUSION, dirichlet=EDGE)
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(3):
            warnings.warn("mine", stacklevel=1)
            solve(LOAD, FIELDS[0], boundary_values=1)
    assert len(shown) == 1
