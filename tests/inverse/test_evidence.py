"""Wrong priors and too few modes: what is fitted, and what is warned of."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.problems.meshes import deviations
from benchmarks.real_data import Rod, matern
from torchcbo import CosineBasis, DirectSum, EuclideanBasis, Field, SineBasis, invert
from torchcbo.inverse.evidence import Evidence
from torchcbo.inverse.spectra import Spectrum

X = (torch.arange(100, dtype=torch.float64) + 0.5) / 100


def integrals(values):
    return values.cumsum(dim=-1)[..., 1::2] / 100


def inverted(field, source, **options):
    """The posterior, and the share of a truth from `source` that its 90% band covers."""
    truth, on = source(deviations(source) * torch.randn(source.dim), X), field.on(X)
    data = integrals(truth) + 1e-3 * torch.randn(50)
    posterior = invert(lambda c: integrals(on(c)), data, field, error=1e-3, restarts=0, **options)
    below = (on(posterior.draw(400)) < truth).double().mean(dim=0)
    return posterior, float(((below - 0.5).abs() < 0.45).double().mean())


@pytest.mark.parametrize(("std", "length"), [(1 / 3, 0.2), (3, 0.2), (1, 0.6), (1, 0.07)])
@pytest.mark.filterwarnings("ignore:Plain draws", "ignore:.*too few modes")
def test_fitted_priors_cover_the_truth_nine_times_in_ten(std, length):
    field, source = matern(CosineBasis(48), std, length), matern(CosineBasis(48), 1, 0.2)
    covered = [inverted(field, source, fit_prior=True)[1] for _ in range(8)]
    assert 0.8 < np.mean(covered) < 0.97


def test_the_evidence_is_the_density_of_the_data_and_costs_no_evaluation():
    """A function with a length scale, one with a decay, and an offset."""
    space = DirectSum(matern(CosineBasis(8), 1, 0.3), Field(SineBasis(8)), EuclideanBasis(1))
    matrix, prior = torch.randn(17, 30).double(), deviations(space)
    data = (prior * torch.randn(17)) @ matrix + 0.1 * torch.randn(30)
    with warnings.catch_warnings(action="ignore"):
        plain, fitted = (
            invert(lambda c: c @ matrix, data, space, error=0.1, fit_prior=fit, seed=0)
            for fit in (False, True)
        )
    assert plain.nfev == fitted.nfev and "times the length scale that bases[0]" in fitted.message
    assert "times the decay that bases[1]" in fitted.message
    spectrum = Spectrum.of_functions(plain._laplace.forward.prior)[0]
    (weighing,) = Evidence.of(plain._laplace, [spectrum]).weighings

    def density(std, length):
        own = deviations(matern(CosineBasis(8), 1, 0.3 * length))
        root = torch.cat([std * own * prior[:8].norm() / own.norm(), prior[8:]])[:, None] * matrix
        return stats.multivariate_normal.logpdf(data, cov=root.T @ root + 0.01 * torch.eye(30))

    exact = density(32, 0.1) - density(1, 1)
    assert weighing.logs[0, -1] - weighing.logs[6, 20] == pytest.approx(exact, abs=0.01)


def test_too_smooth_a_prior_is_warned_of_and_chains_follow_a_fitted_one():
    field, source = matern(CosineBasis(48), 0.2, 0.6), matern(CosineBasis(48), 1, 0.2)
    with pytest.warns(RuntimeWarning, match="prefer another prior.*too narrow.*fit_prior=True"):
        inverted(field, source)
    with warnings.catch_warnings(action="ignore"):
        posterior = inverted(field, source, fit_prior=True)[0]
        chains = posterior.sample(1500).draws.flatten(0, 1)
        assert 0.6 < chains[:, 10].std() / posterior.draw(1000)[:, 10].std() < 1.6


def test_too_few_modes_are_named():
    field, source = (matern(CosineBasis(modes), 1, 0.1, 0.5) for modes in (16, 96))
    with warnings.catch_warnings(record=True, action="always") as caught:
        inverted(field, source)
    assert any("CosineBasis has too few modes" in str(one.message) for one in caught)


@pytest.mark.parametrize(("init", "reading"), [([100.0], 130.0), ([100.0], 100.0), (None, 60.0)])
def test_a_default_scale_that_decides_is_warned_of(init, reading):
    with pytest.warns(RuntimeWarning, match=r"default prior.*x\[0\].*scale="):
        invert(lambda c: c, [reading], EuclideanBasis(1), error=10, init=init)
    with warnings.catch_warnings(action="error"):
        invert(lambda c: c, [reading], EuclideanBasis(1), error=10, init=init, scale=50)
        invert(lambda c: c, [math.pi / 4], EuclideanBasis(1), error=10)
        invert(lambda c: c, [100.5], EuclideanBasis(1), error=0.01, init=[100.0])


def test_truths_from_the_prior_seldom_warn():
    warned = 0
    for seed in torch.randint(10**6, (20,)).tolist():
        with warnings.catch_warnings(record=True, action="always") as caught:
            Rod(seed).invert().draw(1)
        warned += bool(caught)
    assert warned <= 2
