"""The covariance against the mathematics that it implements."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg

from torchcbo.optim.adaptive.covariance import Covariance
from torchcbo.optim.adaptive.linear import orthogonal_normals
from torchcbo.optim.adaptive.pairs import Reading, Selection
from torchcbo.optim.adaptive.rows import mirrored_rows


def cloud_of(modes, eps=2e-16):
    return Covariance.identity(modes, eps)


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
