"""What `data` and `error` may be. With the identity as model, a posterior mean is d / (1 + e^2)."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from torchcbo import EuclideanBasis, invert

GRID = xr.DataArray(np.ones((2, 2)), {"sensor": ["a", "b"]}, ("sensor", "time"))
TABLE = pd.DataFrame(np.ones((2, 2)), ["a", "b"], ["early", "late"])
SQUARE = pd.DataFrame(np.ones((2, 2)))  # both axes have the labels 0 and 1
NAMED = SQUARE.rename_axis(index="time", columns="sensor")
BY_SENSOR = pd.Series([2.0, 1.0], ["b", "a"])


def fitted(data, error, **options):
    return invert(lambda x: x, data, EuclideanBasis(np.size(data)), error=error, **options)


@pytest.mark.parametrize(
    ("data", "error", "expected"),
    [
        ([1.0, 1.0], [1, math.inf], [0.5, 0]),
        ([1.0, 1.0], [[1, 0.5], [0.5, math.inf]], [0.5, 0]),
        ([np.ma.array([1.0, 3.0], mask=[0, 1])], 1, [0.5, 0]),
        (np.ma.array([1.0, 3.0], mask=[0, 1]), np.ma.array([1.0, 0.0], mask=[0, 1]), [0.5, 0]),
        (np.array([1.0, 1.0], ">f8"), np.array([1.0, 2.0], ">f4"), [0.5, 0.2]),
        (GRID, xr.DataArray([1.0, 2.0], dims="sensor"), [0.5, 0.5, 0.2, 0.2]),
        (GRID, xr.DataArray([2.0, 1.0], {"sensor": ["b", "a"]}), [0.5, 0.5, 0.2, 0.2]),
        (GRID, xr.DataArray([[1.0, 2], [1, 3]], dims=("time", "sensor")), [0.5, 0.5, 0.2, 0.1]),
        (GRID, BY_SENSOR, [0.5, 0.5, 0.2, 0.2]),
        (TABLE, BY_SENSOR, [0.5, 0.5, 0.2, 0.2]),
        (TABLE, pd.Series([2.0, 1.0], ["late", "early"]), [0.5, 0.2, 0.5, 0.2]),
        (TABLE["late"], BY_SENSOR, [0.5, 0.2]),
        (NAMED, pd.Series([1.0, 2.0]).rename_axis("time"), [0.5, 0.5, 0.2, 0.2]),
        (NAMED, NAMED.T * np.array([[1, 2], [1, 3]]), [0.5, 0.5, 0.2, 0.1]),
        (SQUARE, SQUARE * np.array([[1, 2], [1, 3]]), [0.5, 0.2, 0.5, 0.1]),
        (SQUARE, pd.Series([2.0, 2.0]), [0.2] * 4),
        (SQUARE[[0]], pd.Series([1.0, 2.0]), [0.5, 0.2]),
        (TABLE.where(np.eye(2) > 0).convert_dtypes(), TABLE.convert_dtypes(), [0.5, 0, 0, 0.5]),
        (TABLE["late"], pd.DataFrame([[0, 4], [1, 0]], ["b", "a"], ["a", "b"]), [0.5, 0.2]),
    ],
)
def test_masks_labels_and_infinite_errors_are_honoured(data, error, expected):
    posterior = fitted(data, error)
    assert posterior.x.tolist() == pytest.approx(expected, abs=0.005)
    assert posterior.residuals.shape == np.shape(data)
    assert posterior.residuals.isnan().flatten().tolist() == [mean == 0 for mean in expected]


@pytest.mark.parametrize(
    ("data", "error", "words"),
    [
        (GRID, xr.DataArray([1.0, 2.0], dims="depth"), "'depth' of error"),
        (TABLE["late"], pd.Series([1.0, 2.0]), "to_numpy"),
        (SQUARE, pd.Series([1.0, 2.0]), "rename_axis"),
        (SQUARE, pd.Series([1.0, 2.0, 3.0]), "rename_axis"),
        (TABLE.astype(str), 1.0, "array of numbers"),
        (TABLE["late"], pd.DataFrame(np.eye(2)), "to_numpy"),
        ([1.0, 1.0], np.ma.array([1.0, 1.0], mask=[0, 1]), "masked"),
        ([1.0, 1.0], math.inf, "no measurement"),
        ([1.0, 1.0], None, "fit_error=True"),
    ],
)
def test_what_cannot_be_matched_is_refused(data, error, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fitted(data, error)


def test_a_singular_covariance_is_refused_however_it_rounds(dtype):
    for _ in range(50):
        root = torch.randn(4, 3, dtype=dtype)
        with pytest.raises(ValueError, match="condition number"):
            fitted(np.zeros(4), root @ root.T)
    units = torch.logspace(-4, 4, 4, dtype=dtype)
    assert fitted(
        np.zeros(4), (root @ root.T + torch.eye(4) / 100) * units * units[:, None]
    ).success


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"robust": True, "error": [[1, 0.5], [0.5, 1]]}, "uncorrelated"),
        ({"robust": 0}, "degrees of freedom"),
        ({"robust": "huber"}, "degrees of freedom"),
        ({"fit_error": 0.1}, "True or False"),
    ],
)
def test_bad_choices_of_the_likelihood_are_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fitted([1.0, 1.0], **{"error": 1} | options)


def test_complex_data_have_complex_residuals():
    posterior = invert(lambda c: c[:, :1] + 1j * c[:, 1:], [2 - 4j], EuclideanBasis(2), error=1)
    assert posterior.residuals.tolist() == pytest.approx([-1 + 2j], abs=0.01)
