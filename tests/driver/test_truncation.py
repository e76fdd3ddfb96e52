"""`truncation_error`, on problems whose least energy is a known sum over the modes."""

import math

import pytest
import torch

from torchcbo import (
    DirectSum,
    EuclideanBasis,
    SineBasis,
    TensorProductBasis,
    Terms,
    invert,
    minimize,
)

K = torch.arange(1.0, 100_001, dtype=torch.float64)


def assert_near(estimate, truth, factor=1.5):
    assert truth / factor < estimate < factor * truth


@pytest.mark.parametrize("power", [1.0, 2.0])
@pytest.mark.parametrize("form", ["residuals", "one number", "maximized"])
def test_a_wire_under_a_load_gains_the_rest_of_its_series(power, form):
    def objective(c):
        residuals = K[:16] * c - K[:16] ** -power
        energy = residuals.square().sum(dim=1) / 2
        return {"residuals": Terms(residuals=residuals), "one number": energy}.get(form, -energy)

    result = minimize(objective, SineBasis(16), maximize=form == "maximized", restarts=0, seed=0)
    assert_near(result.truncation_error, (K[16:] ** (-2 * power)).sum() / 2)


@pytest.mark.parametrize("kind", ["zero", "nonpositive"])
def test_a_constraint_counts(kind):
    """The least of |k c|^2 / 2 with sum(c / k) = 1 is 1 / (2 sum(k^-4))."""

    def objective(c):
        return Terms((K[:16] * c).square().sum(dim=1) / 2, **{kind: 1 - c @ (1 / K[:16])})

    truth = (1 / (K[:16] ** -4).sum() - 90 / math.pi**4) / 2
    assert_near(minimize(objective, SineBasis(16), seed=0).truncation_error, truth)


def test_it_is_the_error_of_the_basis_also_where_tol_leaves_modes_unused():
    def objective(c):
        return Terms(residuals=K[:256] * c - K[:256] ** -2)

    truth = (K[256:] ** -4).sum() / 2
    for levels in (objective, [lambda c: objective(1.001 * c), objective]):
        assert_near(minimize(levels, SineBasis(256), tol=1e-4, seed=0).truncation_error, truth, 3)


def test_a_product_grows_along_every_axis():
    basis = TensorProductBasis(SineBasis(8), SineBasis(8))
    squares = K[:1000, None] ** 2 + K[:1000] ** 2
    own = squares[:8, :8].flatten().sort().values
    result = minimize(lambda c: Terms(residuals=c - 1 / own), basis, seed=0)
    assert_near(result.truncation_error, ((squares**-2).sum() - (own**-2).sum()) / 2, 2)


def test_numbers_beside_a_function_are_never_cut_off():
    least = torch.cat([K[:16] ** -2, torch.ones(4)])
    space = DirectSum(SineBasis(16), EuclideanBasis(4))
    result = minimize(lambda c: Terms(residuals=c - least), space, seed=0)
    assert_near(result.truncation_error, (K[16:] ** -4).sum() / 2)


def test_it_says_when_it_cannot_tell_and_when_nothing_is_missing():
    def fit(least, space, **options):
        return minimize(lambda c: Terms(residuals=c - least), space, seed=0, **options)

    white = fit(1.0, SineBasis(8))
    assert white.truncation_error == math.inf and "truncation_error: unknown" in repr(white)
    assert fit(1.0 * (K[:8] < 3), SineBasis(8)).truncation_error < 1e-15
    assert fit(1.0 * (K[:64] < 9), SineBasis(64)).truncation_error < 1e-15
    assert fit(1.0, EuclideanBasis(8)).truncation_error is None
    assert fit(1 / K[:8], SineBasis(8), callback=lambda _: True).truncation_error is None


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_posterior_has_it_in_deviations():
    """With the prior 1 / k, a mode that is measured as d with error e gains this much."""
    data, error = K**-2, 1e-4
    gains = (data / error) ** 2 / (1 + (K * error) ** 2) / 2
    posterior = invert(lambda c: c, data[:16], SineBasis(16), error=error, seed=0)
    assert_near(posterior.truncation_error, math.sqrt(2 * gains[16:].sum()))
    assert invert(lambda c: c, [1.0], EuclideanBasis(1), error=1, seed=0).truncation_error is None
