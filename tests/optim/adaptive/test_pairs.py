"""What a swarm of mirrored pairs measures."""

import math

import numpy as np
from scipy import stats

from torchcbo.optim.adaptive.linear import orthogonal_normals
from torchcbo.optim.adaptive.pairs import PROBE, Reading, shared_ranks
from torchcbo.optim.adaptive.rows import mirrored_rows


def test_ranks_are_scipys(rng):
    energies = np.append(rng.integers(5, size=30), [math.inf, math.inf])
    assert np.array_equal(shared_ranks(energies), stats.rankdata(energies) - 1)


def test_draws_are_orthogonal_and_each_is_standard_normal(rng):
    draws = orthogonal_normals(rng, 20_002, 4)
    gram = draws[4:8] @ draws[4:8].T
    assert np.allclose(gram, np.diag(np.diag(gram)))
    assert stats.kstest(draws[::4, 0], "norm").pvalue > 0.01
    assert stats.kstest((draws**2).sum(axis=1), "chi2", args=(4,)).pvalue > 0.01


def test_pairs_measure_a_quadratics_derivatives_and_find_it_smooth(rng, quadratic):
    hessian, gradient, energy = quadratic(5)
    offsets = rng.normal(size=(4, 5))
    points = np.vstack([offsets, -offsets, np.zeros(5), PROBE * offsets[0]])
    reading = Reading(energy(points), mirrored_rows(10), 2e-16)
    assert np.allclose(reading.slopes, offsets @ gradient)
    assert np.allclose(reading.curvatures, np.diag(offsets @ hessian @ offsets.T))
    assert reading.roughness() < 1e-10
    assert Reading(np.linalg.norm(points, axis=1), mirrored_rows(10), 2e-16).roughness() > 0.3
