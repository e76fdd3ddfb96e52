import math

import numpy as np
import pytest
import skfem
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from skfem.models.poisson import laplace, mass

from torchcbo import CosineBasis, DirectSum, EuclideanBasis, Field, MeshBasis, SineBasis
from torchcbo.monitor.plots import plot_convergence, plot_field, plot_function

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


@pytest.fixture
def ax():
    return Figure(figsize=(3, 2), dpi=50).subplots()


def test_convergence_draws_the_gap_against_evaluations(ax):
    history = {"evaluations": [24, 48], "best_energy": [-3.0, -4.99], "variance": [1.0, 0.5]}
    assert plot_convergence(history, minimum=-5, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[24, 2], [48, 0.01]])
    assert ax.get_yscale() == "log"


def test_convergence_never_hides_a_negative_curve(ax):
    plot_convergence([torch.tensor(1.0), torch.tensor(-1.0)], ax=ax)
    plot_convergence(np.array([2.0, 1.0]), ax=ax)
    assert ax.get_yscale() == "linear"


def test_new_axes_need_no_display(tmp_path):
    figure = plot_convergence([1.0, 0.1]).figure
    figure.savefig(tmp_path / "plot.png", dpi=30)
    pyplot.close(figure)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_function_is_drawn_inside_the_swarms_quantiles(ax):
    swarm = torch.linspace(0, 1, 101)[:, None]
    plot_function(SineBasis(1), [0.5], swarm, ax=ax)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, 0.5 * math.sqrt(2) * np.sin(math.pi * x), atol=1e-12)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(0.95 * math.sqrt(2), rel=1e-3)


@pytest.mark.parametrize("modes", [1, 2, 3])
@pytest.mark.parametrize("kind", [SineBasis, CosineBasis, EuclideanBasis])
def test_few_modes_are_drawn(ax, kind, modes):
    swarm = np.random.default_rng(0).normal(size=(5, modes))
    plot_function(kind(modes).to(torch.float32), swarm[0], swarm, label="u", ax=ax)
    assert len(ax.lines) == len(ax.collections) == 1
    assert np.isfinite(ax.lines[0].get_ydata()).all()


def test_a_shuffled_grid_is_drawn_with_x_across(ax):
    points = torch.cartesian_prod(torch.arange(3), torch.arange(2))[[4, 0, 5, 2, 1, 3]]
    plot_field(points, points[:, 0] + 10 * points[:, 1], ax=ax)
    np.testing.assert_array_equal(ax.collections[0].get_array(), [[0, 1, 2], [10, 11, 12]])


@pytest.mark.parametrize("values", [[1, 2, 3, 4], [7]])
def test_a_mesh_is_drawn_on_its_own_triangles_only(ax, values):
    plot_field(SQUARE, values, triangles=[[0, 1, 2]], limits=(0, 9), ax=ax)
    assert len(ax.collections[0].get_paths()) == 1
    assert ax.collections[0].get_array().tolist() == values
    assert ax.collections[0].get_clim() == (0, 9)


def test_scattered_points_are_triangulated(ax):
    plot_field([*SQUARE, [0.4, 0.5]], [0, 0, 0, 0, 1], ax=ax)
    assert len(ax.collections[0].get_paths()) == 4


@pytest.mark.parametrize(
    ("draw", "arguments", "message"),
    [
        (plot_convergence, ({"evaluations": [1]},), "best_energy"),
        (plot_convergence, (np.ones((2, 2)),), "one number a step"),
        (plot_function, (SineBasis(2), [1.0]), r"coefficients must have shape \(2,\)"),
        (plot_function, (SineBasis(2), [1, 2], [1, 2]), r"swarm must have shape \(N, 2\)"),
        (plot_field, (np.transpose(SQUARE), [1, 2, 3, 4]), "transpose"),
        (plot_field, (SQUARE, [1, 2, 3]), r"values must have shape \(4,\)"),
    ],
)
def test_wrong_shapes_are_named(ax, draw, arguments, message):
    with pytest.raises(ValueError, match=message):
        draw(*arguments, ax=ax)


def test_a_field_is_drawn_in_its_own_units_and_the_band_is_named(ax):
    field = Field(SineBasis(1, (0, 2)), mean=lambda x: x, std=0.5**0.5, transform=torch.exp)
    plot_function(field, [1.0], [[0.0], [2.0]], ax=ax)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, np.exp(x + np.sin(math.pi * x / 2)))
    assert [text.get_text() for text in ax.get_legend().texts] == ["swarm's spread (90%)"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "value")


def test_each_part_of_a_sum_gets_one_panel_however_often_it_is_drawn(ax):
    space = DirectSum(Field(CosineBasis(1), mean=300), Field(EuclideanBasis(2), mean=[7, 9]))
    for level in (0, 1):
        assert plot_function(space, [level] * 3, ax=ax) is ax
    curve, numbers = ax.figure.axes
    assert [line.get_ydata()[0] for line in curve.lines] == pytest.approx([300, 301])
    assert numbers.lines[1].get_ydata().tolist() == pytest.approx([8, 10])


def mesh_basis(mesh, element, **geometry):
    fem = skfem.Basis(mesh, element)
    return MeshBasis(laplace.assemble(fem), mass.assemble(fem), 2, **geometry)


def test_the_notch_of_a_mesh_stays_empty_and_its_colour_bar_is_labelled(ax):
    mesh = skfem.MeshTri.init_lshaped().refined(1)
    basis = mesh_basis(mesh, skfem.ElementTriP1(), nodes=mesh.p, cells=mesh.t)
    plot_function(Field(basis, mean=5), [0, 0], ax=ax)
    centres = np.array([path.vertices[:3].mean(axis=0) for path in ax.collections[0].get_paths()])
    assert len(centres) == mesh.nelements and not (centres > 0).all(axis=1).any()
    assert (ax.collections[0].get_array() == 5).all()
    assert ax.figure.axes[1].get_ylabel() == "value"


@pytest.mark.parametrize("direction", [(3, 4), (0.3, -0.4, 0.1)])
def test_a_rod_in_the_plane_or_in_space_is_drawn_along_its_length(ax, direction):
    mesh = skfem.MeshLine().refined(4)
    basis = mesh_basis(mesh, skfem.ElementLineP1(), nodes=np.outer(mesh.p[0], direction))
    plot_function(basis, [0, 1], ax=ax)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(x, np.linspace(0, math.hypot(*direction), 17), atol=1e-12)
    np.testing.assert_allclose(abs(y), abs(2**0.5 * np.cos(math.pi * x / x[-1])), atol=0.01)


@pytest.mark.parametrize("points", [[[1, 2]], [[0, 0], [1, 0], [3, 0]], [[0, 0], [1, 1], [2, 2]]])
def test_points_that_cover_no_area_are_drawn_as_dots(ax, points):
    plot_field(points, np.arange(len(points)), ax=ax)
    assert ax.collections[0].get_offsets().tolist() == points
