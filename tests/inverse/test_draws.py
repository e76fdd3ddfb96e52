"""The check of the Gaussian, and refined draws."""

import math

import pytest
import torch

from torchcbo import Bounded, EuclideanBasis, Field, invert


def product(c):
    return c.prod(dim=1)


def banana(c):
    return c[:, 1] - c[:, 0].square() / 8


def test_plain_draws_that_miss_the_data_are_warned_of_and_refined_ones_fit(counted):
    """Only a product is measured, so its posterior is that of the measurement."""
    model = counted(product)
    posterior = invert(model, 6.0, EuclideanBasis(2), error=0.01, init=2.0, scale=1)
    assert posterior.success and "refine=True" in posterior.message
    with pytest.warns(RuntimeWarning, match="miss the data.*refine=True"):
        assert product(posterior.draw(1000)).std() > 0.1
    model.sizes.clear()
    found = product(posterior.draw(1000, refine=True))
    assert sum(model.sizes) <= 6000 and abs(found.median() - 6) < 0.003
    assert found.std() == pytest.approx(0.01, rel=0.2)


def test_a_refined_forecast_is_that_of_quadrature():
    first = torch.linspace(-6, 6, 2001).double()
    second = 0.3 + first.square() / 8  # as the datum is precise
    weights = (-(first.square() + second.square()) / 2).softmax(dim=0)
    mean = weights @ second
    deviation = (weights @ (second - mean).square()).sqrt()
    found = invert(banana, 0.3, EuclideanBasis(2), error=1e-3).draw(4000, refine=True)[:, 1]
    assert abs(found.mean() - mean) < 0.3 * deviation and 0.8 < found.std() / deviation < 1.3


def test_draws_that_cannot_be_refined_are_warned_of():
    def model(c):
        return banana(c).where(c[:, 0].abs() < 1, math.nan)

    posterior = invert(model, 0.3, EuclideanBasis(2), error=1e-3)
    with pytest.warns(RuntimeWarning, match="refined draws still miss.*sample"):
        assert posterior.draw(200, refine=True).isfinite().all()
    assert posterior.draw(0, refine=True).shape == (0, 2)


@pytest.mark.parametrize(("reading", "rests"), [(0.998, True), (2.002, True), (1.3, False)])
def test_an_unknown_on_an_end_of_its_bounded_is_warned_of(reading, rests, recwarn):
    number = Field(EuclideanBasis(1), std=0.5, transform=Bounded(1, 2))
    posterior = invert(number, [reading], number, error=1e-3)
    posterior.draw(1)
    assert posterior.success and ("end of its Bounded" in posterior.message) == rests
    assert ["Bounded" in str(one.message) for one in recwarn] == [True] * rests


def test_the_coarse_level_checks_the_gaussian_for_the_fine_one(counted):
    models = [lambda c: product(c) + 1e-3, counted(product)]
    posterior = invert(models, 6.0, EuclideanBasis(2), error=0.01, init=2.0, scale=1)
    assert "miss the data" in posterior.message and sum(models[1].sizes) < 12
