import math

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import torchcbo
from torchcbo import CosineBasis, Field, invert, plot_posterior


@pytest.mark.parametrize("sampled", [False, True])
def test_the_band_holds_ninety_percent_in_the_units_of_the_field(sampled):
    field = Field(CosineBasis(1, domain=(0, 60)), mean=100.0, std=10.0)
    posterior = invert(field.on([30.0]), [120.0], field, error=10.0, seed=0)
    shown = posterior.sample(4000) if sampled else posterior
    ax = plot_posterior(shown, label="flux", ax=Figure().subplots())
    band, reach = ax.collections[0].get_paths()[0].vertices[:, 1], 1.645 * math.sqrt(50)
    assert np.allclose(ax.lines[0].get_ydata(), 110, atol=0.5) and ax.get_ylabel() == "flux"
    assert [band.min(), band.max()] == pytest.approx([110 - reach, 110 + reach], abs=1)


def test_a_planar_part_gets_a_mean_and_a_deviation_with_labelled_colour_bars():
    plane = torchcbo.TensorProductBasis(CosineBasis(2), CosineBasis(2))
    space, figure = torchcbo.DirectSum(plane, torchcbo.EuclideanBasis(1)), Figure()
    posterior = invert(lambda c: c[:, 0] + c[:, -1], 1.0, space, error=0.1, seed=0)
    plot_posterior(posterior, label="k", ax=figure.subplots())
    assert {"mean of k", "deviation of k", "k"} <= {ax.get_ylabel() for ax in figure.axes}


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match="plot_function"):
        plot_posterior([1.0, 2.0])


def test_a_planar_field_fills_its_figure_side_by_side():
    plane = torchcbo.TensorProductBasis(CosineBasis(2), CosineBasis(2))
    figure = plot_posterior(invert(lambda c: c[:, 0], 1.0, plane, error=0.1)).figure
    figure.draw_without_rendering()
    pyplot.close(figure)
    mean, deviation = (ax.get_position() for ax in figure.axes[:2])
    assert mean.x0 < 0.15 and mean.x1 < deviation.x0 and min(mean.width, deviation.width) > 0.25


@pytest.mark.parametrize(("label", "names"), [(None, ["part 0", "part 1"]), (["k", "q"],) * 2])
def test_each_part_of_a_sum_has_its_own_name(label, names):
    space, figure = torchcbo.DirectSum(CosineBasis(2), torchcbo.EuclideanBasis(1)), Figure()
    plot_posterior(
        invert(lambda c: c[:, 0], 1.0, space, error=1), label=label, ax=figure.subplots()
    )
    assert [ax.get_ylabel() for ax in figure.axes] == names


@pytest.mark.parametrize(
    ("std", "log", "scale"),
    [(3.0, None, "log"), (0.3, None, "linear"), (3.0, False, "linear"), (0.3, True, "log")],
)
def test_a_field_that_spans_decades_gets_a_logarithmic_axis(std, log, scale):
    field = Field(CosineBasis(4), std=std, transform=torch.exp)
    posterior = invert(lambda c: c[:, 0], 0.0, field, error=1)
    ax = plot_posterior(posterior, log=log, ax=Figure().subplots())
    assert ax.get_yscale() == scale
    assert scale == "linear" or np.allclose(ax.lines[0].get_ydata(), 1, rtol=0.02)


def test_the_plot_of_the_fit_marks_the_outliers():
    data, figure = np.array([[1.0, 1.1], [0.9, math.nan], [5.0, 1.0]]), Figure()
    space = torchcbo.EuclideanBasis(1)
    posterior = invert(lambda c: c.expand(-1, 6), data, space, error=0.1, robust=True)
    plot_posterior(posterior, fit=True, ax=figure.subplots())
    measured, predicted, marked = (line.get_ydata() for line in figure.axes[0].lines)
    np.testing.assert_array_equal(measured, data[:, 0])
    np.testing.assert_allclose(predicted, 0 * measured + posterior.x.item())
    assert marked.tolist() == [5] and [t.get_text() for t in figure.axes[1].texts] == ["2, 0"]


@pytest.mark.parametrize("kind", ["pandas", "xarray", "transposed"])
def test_each_column_of_a_table_is_drawn_on_its_index(kind):
    import pandas as pd
    import xarray as xr

    index, figure = pd.Index([30.0, 10.0, 20.0], name="time"), Figure()
    frame = pd.DataFrame({"kelvin": [403, 401, 402], "name": [0.3, 0.1, 0.2]}, index)
    data = {"pandas": frame, "xarray": xr.DataArray(frame), "transposed": xr.DataArray(frame).T}
    exact, space = torch.tensor(np.asarray(data[kind])), torchcbo.EuclideanBasis(1)
    posterior = invert(lambda c: exact + c[..., None], data[kind], space, error=1)
    plot_posterior(posterior, fit=True, ax=figure.subplots())
    assert [ax.get_ylabel() for ax in figure.axes[::2]] == ["kelvin", "name"]
    assert [ax.get_xlabel() for ax in figure.axes[1::2]] == ["time", "time"]
    assert figure.axes[2].lines[0].get_xydata().tolist() == [[10, 0.1], [20, 0.2], [30, 0.3]]


@pytest.mark.parametrize(("count", "panels"), [(1, 1), (3, 6), (9, 9)])
def test_each_named_number_has_its_own_axis_and_a_few_have_their_pairs(count, panels):
    sizes, figure = 1000.0 ** torch.arange(count, dtype=torch.float64), Figure()
    numbers = {f"n{k}": size for k, size in enumerate(sizes)}
    unknowns = torchcbo.Unknowns(**numbers, load=Field(CosineBasis(2)))

    def model(c):
        return torch.stack([unknowns(c)[name] for name in numbers], dim=1)

    plot_posterior(invert(model, sizes, unknowns, error=sizes / 100), ax=figure.subplots())
    assert len(figure.axes) == panels + 1 and figure.axes[-1].get_ylabel() == "load"
    for ax in figure.axes[-1 - count : -1]:
        size = float(numbers[ax.get_xlabel()])
        assert ax.get_xlim() == pytest.approx((0.971 * size, 1.029 * size), rel=0.005)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_what_cannot_be_drawn_is_explained(counted):
    model = counted(lambda c: c)
    posterior = invert(model, [0.0], torchcbo.EuclideanBasis(1), error=1)
    model.stop_at = len(model.sizes) + 1
    chains = posterior.sample(1000)
    for shown, options, words in [
        (chains, {}, "no draws"),
        (chains, {"fit": True}, "result of invert"),
        (posterior, {"log": True}, "positive"),
        (posterior, {"label": ["a", "b"]}, "list of 1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            plot_posterior(shown, **options)
