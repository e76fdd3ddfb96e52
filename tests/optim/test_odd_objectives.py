"""Mirrored pairs about the start of an odd objective measure a slope and no curvature at all."""

import pytest

from torchcbo import EuclideanBasis, minimize


def test_a_linear_objective_reaches_the_corner_of_a_symmetric_box():
    result = minimize(lambda x: -x.sum(dim=1), EuclideanBasis(5), bounds=(-1, 1), seed=0)
    assert result.success and result.fun == pytest.approx(-5)


def test_a_sum_of_sines_is_minimized_near_the_start():
    result = minimize(lambda x: x.sin().sum(dim=1), EuclideanBasis(5), seed=0)
    assert result.success and result.fun == pytest.approx(-5) and result.x.abs().max() < 100
