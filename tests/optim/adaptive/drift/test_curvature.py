"""The curvatures against the formulas in Nocedal and Wright's Numerical Optimization."""

import numpy as np
import pytest

from torchcbo.optim.adaptive.covariance import FULL_LIMIT
from torchcbo.optim.adaptive.drift.curvature import Bfgs, Curvature, LimitedMemory

ALL = np.ones(6, dtype=bool)


def updated_inverse(inverse, move, change):
    """Their equation 6.17."""
    projector = np.eye(len(move)) - np.outer(move, change) / (move @ change)
    return projector @ inverse @ projector.T + np.outer(move, move) / (move @ change)


def limited(diagonal):
    return LimitedMemory.of(Bfgs(hessian=np.eye(0)), diagonal)


def test_the_full_matrix_takes_the_bfgs_update(rng, quadratic):
    hessian, slopes, _ = quadratic(6)
    curvature, inverse = Bfgs(hessian=np.eye(6)), np.eye(6)
    for move in rng.normal(size=(2, 6)):
        curvature.secant(move, hessian @ move)
        inverse = updated_inverse(inverse, move, hessian @ move)
    assert curvature.solve(slopes, ALL) == pytest.approx(inverse @ slopes)


def test_limited_memory_is_bfgs_from_a_matrix_scaled_by_the_last_move(rng, quadratic):
    hessian, slopes, _ = quadratic(6)
    leading, rest, moves = quadratic(2)[0], rng.uniform(1, 5, 4), rng.normal(size=(4, 6))
    curvature = LimitedMemory.of(Bfgs(hessian=leading), rest)
    inverse, change = np.diag(np.append([0, 0], 1 / rest)), hessian @ moves[-1]
    inverse[:2, :2] = np.linalg.inv(leading)
    inverse *= (moves[-1] @ change) / (change @ inverse @ change)  # their 7.20
    for move in moves:
        curvature.secant(move, hessian @ move)
        inverse = updated_inverse(inverse, move, hessian @ move)
    assert curvature.solve(slopes, ALL) == pytest.approx(inverse @ slopes, abs=1e-5)


@pytest.mark.parametrize("bend", [-3.0, 0.0, np.nan, np.inf])
@pytest.mark.parametrize("build", [lambda d: Bfgs(hessian=np.diag(d)), limited])
def test_a_move_that_does_not_bend_upwards_leaves_it_positive_definite(rng, build, bend):
    curvature, move = build(np.ones(6)), rng.normal(size=6)
    with np.errstate(all="ignore"):
        curvature.secant(move, bend * move)
    inverse = np.array([curvature.solve(unit, ALL) for unit in np.eye(6)])
    assert np.linalg.eigvalsh(inverse).min() > 0.1


def test_held_modes_are_left_out_of_the_solve(rng, quadratic):
    hessian, slopes, _ = quadratic(6)
    free, memory = np.arange(6) % 3 > 0, limited(np.ones(6))
    step = Bfgs(hessian=hessian).solve(slopes, free)
    assert (hessian @ step)[free] == pytest.approx(slopes[free]) and not step[~free].any()
    move = rng.normal(size=6) * free
    memory.secant(move, hessian @ move)
    assert memory.solve(hessian @ move, free) == pytest.approx(move, abs=1e-5)


def test_a_swarms_curvature_is_its_inverse_covariance(rng):
    axes, slopes = rng.normal(size=(6, 6)), rng.normal(size=6)
    assert Curvature.of_swarm(axes).solve(slopes, ALL) == pytest.approx(axes @ axes.T @ slopes)


def test_outgrowing_the_full_matrix_loses_nothing_and_keeps_memory_linear(rng, quadratic):
    hessian, modes = quadratic(6)[0], 6 + FULL_LIMIT
    curvature = Bfgs(hessian=hessian).extended(np.full(FULL_LIMIT, 4.0))
    slopes = rng.normal(size=modes)
    expected = np.append(np.linalg.solve(hessian, slopes[:6]), slopes[6:] / 4)
    assert curvature.solve(slopes, np.ones(modes, dtype=bool)) == pytest.approx(expected)
    for move in rng.normal(size=(200, modes)):
        curvature.secant(move, move)
    assert 0 < len(curvature.moves) < 100
