import math

import numpy as np
import pytest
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
