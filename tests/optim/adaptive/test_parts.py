"""The parts against the mathematics that they implement."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from torchcbo.optim.adaptive.covariance import Covariance
from torchcbo.optim.adaptive.drift.conjugate import ConjugateAxes, Stage
from torchcbo.optim.adaptive.fold import fold_, unfold
from torchcbo.optim.adaptive.linear import orthogonal_normals
from torchcbo.optim.adaptive.pairs import Reading, Selection, shared_ranks
from torchcbo.optim.adaptive.rows import mirrored_rows
from torchcbo.optim.box import Box


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def cloud_of(modes, eps=2e-16):
    return Covariance.identity(modes, eps)


def quadratic(rng, modes):
    root = rng.normal(size=(modes, modes))
    hessian, gradient = root @ root.T + np.eye(modes), rng.normal(size=modes)
    return hessian, gradient, lambda x: x @ gradient + ((x @ hessian) * x).sum(axis=1) / 2


def test_ranks_are_scipys(rng):
    energies = np.append(rng.integers(5, size=30), [math.inf, math.inf])
    assert np.array_equal(shared_ranks(energies), stats.rankdata(energies) - 1)


def test_draws_are_orthogonal_and_each_is_standard_normal(rng):
    draws = orthogonal_normals(rng, 20_002, 4)
    gram = draws[4:8] @ draws[4:8].T
    assert np.allclose(gram, np.diag(np.diag(gram)))
    assert stats.kstest(draws[::4, 0], "norm").pvalue > 0.01
    assert stats.kstest((draws**2).sum(axis=1), "chi2", args=(4,)).pvalue > 0.01


def test_pairs_measure_a_quadratics_derivatives_and_find_it_smooth(rng):
    hessian, gradient, energy = quadratic(rng, 5)
    offsets = rng.normal(size=(4, 5))
    points = np.vstack([offsets, -offsets, np.zeros(5), offsets[0] / 2])
    reading = Reading(energy(points), mirrored_rows(10), 2e-16)
    assert np.allclose(reading.slopes, offsets @ gradient)
    assert np.allclose(reading.curvatures, np.diag(offsets @ hessian @ offsets.T))
    assert reading.roughness() < 1e-12
    assert Reading(np.linalg.norm(points, axis=1), mirrored_rows(10), 2e-16).roughness() > 0.3


@pytest.mark.parametrize("modes", [3, 20])
def test_random_ranks_leave_the_step_size_unbiased_and_the_inverse_exact(rng, modes):
    cloud, logs = cloud_of(modes), []
    for _ in range(600):
        selection = Selection.of(Reading(rng.random(26), mirrored_rows(26), 2e-16))
        logs.append(math.log(cloud.learn(orthogonal_normals(rng, 12, modes), selection, 1, False)))
    assert abs(np.mean(logs)) < 0.03
    assert np.allclose(cloud.factor @ cloud.inverse, np.eye(modes), atol=1e-6)


def test_the_low_rank_update_is_the_matrix_exponential(rng):
    cloud, rows, strengths = cloud_of(6), orthogonal_normals(rng, 3, 6), rng.normal(size=3) / 30
    cloud.deform(rows, strengths)
    assert np.allclose(cloud.factor, linalg.expm((rows.T * strengths) @ rows / 2))


def test_a_singular_covariance_is_given_a_condition_that_float32_can_carry(rng):
    cloud = cloud_of(4, eps=torch.finfo(torch.float32).eps)
    cloud.reshape(np.outer(rng.normal(size=4), rng.normal(size=4)), rng)
    assert np.linalg.cond(cloud.factor) < 1e6


def test_one_round_with_mixed_derivatives_is_newtons_step(rng):
    hessian, gradient, energy = quadratic(rng, 7)
    newton = ConjugateAxes.on(np.eye(7), 26, np.trace(hessian) / 7)
    while newton.stage in (Stage.AXES, Stage.MIXED):
        newton.measure(energy(newton.stencil()))
    move, fall = newton.search(energy(newton.line(13)), lr=1.0)
    minimum = -np.linalg.solve(hessian, gradient)
    assert np.allclose(move, minimum, atol=1e-4)
    assert fall == pytest.approx(-energy(minimum[None])[0], rel=1e-4)


def test_the_product_form_is_the_bfgs_update(rng):
    hessian, _, _ = quadratic(rng, 5)
    newton, move = ConjugateAxes.on(np.eye(5), 26, 1.0), rng.normal(size=5)
    change = hessian @ move
    newton.bend = 3.0
    newton._turn(move, change)
    projector = np.eye(5) - np.outer(move, change) / (move @ change)
    inverse = projector @ projector.T / 3 + np.outer(move, move) / (move @ change)
    assert np.allclose(newton.axes @ newton.axes.T / 3, inverse)


def test_the_fold_is_smooth_reaches_both_bounds_and_can_be_undone():
    box, margin = Box(*torch.tensor([[1.0], [4.0]]).double()), torch.tensor([0.5]).double()
    free = torch.linspace(-10, 10, 20_001, dtype=torch.float64)[:, None]
    folded = fold_(free.clone(), box, margin).flatten()
    assert (folded.min().item(), folded.max().item()) == pytest.approx((1, 4), abs=1e-12)
    slopes = folded.diff() / 1e-3
    assert slopes.diff().abs().max() < 2e-3
    again = fold_(unfold(folded[:, None], box, margin), box, margin).flatten()
    torch.testing.assert_close(again, folded)
