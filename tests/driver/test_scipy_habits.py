"""What a user of `scipy.optimize` writes either works, or gets an error that says what to write."""

import numpy as np
import pytest
import torch
from scipy import optimize

from torchcbo import EuclideanBasis, minimize


@pytest.mark.parametrize(
    ("argument", "remedy"),
    [
        ({"x0": [1.0, 2.0]}, "init="),
        ({"constraints": []}, "Terms"),
        ({"args": (1,)}, "partial"),
        ({"options": {"maxiter": 5}}, "max_evaluations="),
        ({"integrality": [1, 0]}, "round"),
        ({"maxiter": 5}, "max_evaluations="),
        ({"method": "Nelder-Mead"}, "AdaptiveCBO"),
    ],
)
def test_an_argument_of_scipys_is_answered_with_ours(method, bowl, argument, remedy):
    with pytest.raises(TypeError, match=remedy):
        minimize(bowl, EuclideanBasis(2), **{"method": method, **argument})


@pytest.mark.parametrize("form", [list, tuple, np.array])
def test_a_start_in_place_of_the_space_is_answered_with_a_basis(method, bowl, form):
    with pytest.raises((TypeError, ValueError), match="EuclideanBasis"):
        minimize(bowl, form([1.0, 2.0]), method=method)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0.5, None), (None, 4), (0, 0.25)],
        optimize.Bounds([0.5, -1, 0], [np.inf, 0.1, 1]),
        optimize.Bounds(0.4, 0.7),
    ],
)
def test_scipys_bounds_give_scipys_answer(bowl, bounds):
    theirs = optimize.minimize(
        lambda x: float(bowl(torch.tensor(x)[None])), [0.6] * 3, bounds=bounds
    )
    ours = minimize(bowl, EuclideanBasis(3), bounds=bounds, seed=0)
    assert ours.success and ours.x.numpy() == pytest.approx(theirs.x, abs=1e-5)


def test_a_function_of_one_point_is_refused_on_a_square_swarm():
    with pytest.raises((TypeError, ValueError), match="per_particle"):
        minimize(lambda x: optimize.rosen(x.numpy()), EuclideanBasis(26), max_evaluations=26)
