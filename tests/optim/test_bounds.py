"""The forms that bounds may take."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds

from torchcbo import EuclideanBasis
from torchcbo.optim.box import Box
from torchcbo.optim.handle import Run

INF = math.inf


def sides(opt):
    box = Run(opt).box
    return box.lower.tolist(), box.upper.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        ((0, None), [0, 0, 0], [INF] * 3),
        ((None, [1, None, 3]), [-INF] * 3, [1, INF, 3]),
        ([(0.5, None), (None, 4), (0, 1)], [0.5, -INF, 0], [INF, 4, 1]),
        (np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5]),
        (torch.tensor([[0, 1, 2], [3, 4, 5]]), [0, 1, 2], [3, 4, 5]),
        ([(1, 2)], [1], [2]),
        (Bounds(0, 1), [0, 0, 0], [1, 1, 1]),
        (Bounds([0, 10], [1, 100]), [0, 10], [1, 100]),
        ([(0, None), (None, 4)], [0, -INF], [INF, 4]),
        ([(0, 10), (-5, 5)], [0, -5], [10, 5]),
        (([0, 0], [1, 1]), [0, 0], [1, 1]),
    ],
)
def test_each_form_is_read_without_a_warning(method, bounds, lower, upper):
    assert sides(method(EuclideanBasis(len(lower)), bounds=bounds)) == (lower, upper)


def test_two_rows_that_could_mean_either_are_lower_and_upper_with_a_warning(method):
    with pytest.warns(UserWarning, match="two ways.*Bounds") as caught:
        opt = method(EuclideanBasis(2), bounds=[[0, 10], [0, 100]])
    assert sides(opt) == ([0, 10], [0, 100]) and caught[0].filename == __file__


def test_scipys_usual_square_is_not_read_as_a_single_point(method):
    with pytest.warns(UserWarning, match="two ways"):
        assert sides(method(EuclideanBasis(2), bounds=[(-5, 5)] * 2)) == ([-5, -5], [5, 5])


@pytest.mark.parametrize("bounds", [(None, None), [(None, None)] * 3, Bounds()])
def test_bounds_that_bound_nothing_are_none(method, bounds):
    assert Run(method(EuclideanBasis(3), bounds=bounds)).box is None


@pytest.mark.parametrize(
    "bounds",
    [5, [(0, 1)] * 4, [(0, 1), (2, 1), (0, 1)], (0, math.nan), (INF, None), Bounds([0, 0], [1, 1])],
)
def test_bounds_that_do_not_fit_are_refused_by_name(method, bounds):
    with pytest.raises(ValueError, match="bounds"):
        method(EuclideanBasis(3), bounds=bounds)


@pytest.mark.parametrize("upper", [1e20, INF])
def test_a_bounce_off_a_huge_box_keeps_every_digit(upper):
    points = torch.tensor([[-0.3], [0.3], [-1e-30]], dtype=torch.float64)
    assert Box.parse((0, upper), 1, torch.float64).reflect_(points.clone()).equal(points.abs())
