"""An objective written for one point, or for numpy, is told so in the first step."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import rosen

from torchcbo import EuclideanBasis, Terms, per_particle, sharded


def unpacking(x):
    a, b, *_ = x
    return a * b


@pytest.mark.parametrize(("particles", "dim"), [(2, 2), (3, 3), (26, 26), (26, 2), (4, 7)])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: rosen(x.numpy()),
        lambda x: x[0] ** 2 + x[1] ** 2,
        lambda x: x[x.shape[-1] - 1],
        lambda x: sum(x**2),
        lambda x: x.square().sum(),
        lambda x: x @ x,
        lambda x: math.sin(x[0]),
        lambda x: Terms(zero=x[0] - x[1]),
        lambda x: Terms(x.square().sum()),
        unpacking,
        sharded(lambda x: x[0] * x[1]),
    ],
)
def test_a_function_of_one_point_is_caught(method, function, particles, dim, assert_same):
    opt = method(EuclideanBasis(dim), particles=particles, seed=0)
    before = opt.state_dict()
    with pytest.raises((ValueError, IndexError, RuntimeError, TypeError), match="per_particle"):
        opt.step(function)
    assert_same(opt.state_dict(), before)


@pytest.mark.parametrize("size", [2, 3, 26])
@pytest.mark.parametrize("wrap", [lambda e: e, lambda e: Terms(residuals=e)])
def test_a_square_swarm_costs_no_more_and_gives_the_same_step(method, size, wrap, assert_same):
    seen, buffer = [], torch.empty(size, dtype=torch.float64)

    def objective(x):
        seen.append(x.clone())
        return wrap(buffer[: len(x)].copy_(x[:, 0] * x[:, 1]))

    opt, twin = (method(EuclideanBasis(size), particles=size, seed=0) for _ in range(2))
    swarm = opt.ask()
    opt.step(objective)
    twin.tell(wrap(swarm[:, 0] * swarm[:, 1]))
    assert torch.cat(seen).equal(swarm)
    assert_same(opt.state_dict(), twin.state_dict())
    opt.step(objective)
    assert len(seen) == 3


def test_an_objective_that_squeezes_is_not_taken_for_one_of_a_point(method):
    opt = method(EuclideanBasis(2), init=[[1.0, 2.0], [0.0, 1.0]])
    assert opt.step(lambda x: x.sum(dim=1, keepdim=True).squeeze()) == 1


def test_a_simulator_gets_a_square_swarm_whole(method):
    batches = []
    objective = per_particle(np.sum, map=lambda f, xs: batches.append(len(xs)) or map(f, xs))
    method(EuclideanBasis(4), particles=4).step(sharded(objective))
    assert batches == [4]


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda x: np.sum(x**2, axis=1), TypeError),
        (lambda x: np.mean(x), TypeError),
        (lambda x: x.copy(), AttributeError),
        (lambda x: x.astype(float), AttributeError),
        (lambda x: x[:, ::-1], ValueError),
        (lambda x: np.ones(3) - x, TypeError),
        (lambda x: np.linalg.solve(np.eye(3), x), ValueError),
    ],
)
def test_numpy_code_is_told_what_to_write(method, function, kind):
    with pytest.raises(kind) as caught:
        method(EuclideanBasis(3), particles=5).step(function)
    assert "x.numpy(" in str(caught.value) and "per_particle" in str(caught.value)
    assert type(caught.value.__cause__) is type(caught.value)


def test_an_error_that_the_objective_raises_itself_is_left_alone(method):
    mine = ValueError("no licence")

    def objective(x):
        raise mine

    with pytest.raises(ValueError) as caught:
        method(EuclideanBasis(3), particles=3).step(objective)
    assert caught.value is mine and str(mine) == "no licence"
