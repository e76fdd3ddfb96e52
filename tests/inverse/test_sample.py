"""The chains, against quadrature and ArviZ."""

import math
import warnings

import numpy as np
import pytest
import torch

from torchcbo import EuclideanBasis, invert
from torchcbo.inverse.sampling.diagnostics import diagnose
from torchcbo.inverse.sampling.transport import Transport


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz


def banana(c):
    return c[:, 1] - c[:, 0] ** 2 / 2


def cut_banana(c):
    return banana(c).where(c[:, 0] > -1, math.nan)


def ring(c):
    return (c - 0.3).square().sum(dim=1)


@pytest.mark.parametrize(("model", "datum"), [(banana, 0.3), (cut_banana, 0.3), (ring, 1.0)])
@pytest.mark.filterwarnings("ignore:.*energies are non-finite")
def test_chains_agree_with_quadrature_on_a_curved_posterior(model, datum):
    axis = torch.linspace(-3.99, 3.99, 400, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    energies = (((model(grid) - datum) / 0.1) ** 2 + grid.square().sum(dim=1)) / 2
    weights = torch.softmax(-energies.nan_to_num(math.inf), dim=0)

    def moments(c):
        return torch.column_stack([c, c**2, c.prod(dim=1), (model(c) - datum) ** 2])

    posterior = invert(model, datum, EuclideanBasis(2), error=0.1, seed=0)
    found = moments(posterior.sample(60_000, chains=32).draws.flatten(0, 1))
    sizes = torch.from_numpy(diagnose(found.view(32, -1, 6).numpy())[0])
    errors = (found.mean(dim=0) - weights @ moments(grid).nan_to_num()) / found.std(dim=0)
    assert sizes.min() > 300 and (errors.abs() < 4 / sizes.sqrt()).all()


@pytest.mark.filterwarnings("ignore:The CosineBasis has too few")
def test_the_transport_keeps_volume_and_has_an_inverse(darcy):
    laplace = darcy(16).invert(seed=0)._laplace
    transport = Transport([laplace], cuts=(9, 3))
    normal = np.random.default_rng(0).standard_normal(16) + 1e-6 * np.eye(17, 16)
    z = transport(normal, np.zeros(17, int))[0]
    volume = np.linalg.det((z[:-1] - z[-1]) / 1e-6)
    assert volume == pytest.approx(laplace.gaussian.widths.prod(), rel=1e-3, abs=0)
    np.testing.assert_allclose(transport.inverse(z), normal, atol=1e-7)


@pytest.mark.parametrize("modes", [64, 512])
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_darcy_takes_under_100_evaluations_for_each_effective_sample(darcy, modes):
    chains = darcy(modes).invert(seed=0).sample(4000)
    assert chains.nfev / chains.effective_size.min() < 100


def test_draws_go_into_arviz_which_agrees_on_their_mixing(arviz):
    chains = invert(banana, 0.3, EuclideanBasis(2), error=0.1, seed=0).sample(10_000)
    data = arviz.convert_to_dataset({"c": chains.draws.numpy()})
    np.testing.assert_allclose(chains.effective_size, arviz.ess(data).c, rtol=0.01)
    np.testing.assert_allclose(chains.r_hat, arviz.rhat(data).c)


@pytest.mark.parametrize(("memory", "length"), [(-0.5, 200), (0.0, 21), (0.9, 301), (1.0, 100)])
def test_diagnostics_agree_with_arviz_however_the_chains_mix(arviz, memory, length):
    draws = np.random.default_rng(0).standard_normal((4, length, 3))
    for step in range(1, length):
        draws[:, step] += memory * draws[:, step - 1]
    data, (sizes, r_hats, tail_sizes) = arviz.convert_to_dataset(draws), diagnose(draws)
    np.testing.assert_allclose(sizes, arviz.ess(data).x, rtol=0.03)
    np.testing.assert_allclose(r_hats, arviz.rhat(data).x)
    np.testing.assert_allclose(tail_sizes, arviz.ess(data, method="tail").x, rtol=0.03)


def test_short_chains_keep_their_budget_show_progress_and_warn(counted, capsys):
    model = counted(ring)
    posterior = invert(model, 1.0, EuclideanBasis(2), error=0.01, particles=12, seed=0)
    model.sizes.clear()
    with pytest.warns(RuntimeWarning, match="have not mixed"):
        chains = posterior.sample(500, progress=True)
    assert len(chains.draws) == max(model.sizes) == 12
    assert 450 < chains.nfev == sum(model.sizes) <= 500
    assert "/500" in capsys.readouterr().err
    with pytest.raises(ValueError, match="need at least"):
        posterior.sample(50)


@pytest.mark.parametrize(("calls", "kept"), [(1, False), (400, True)])
@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_ctrl_c_keeps_what_was_drawn(counted, calls, kept):
    model = counted(banana)
    posterior = invert(model, 0.3, EuclideanBasis(2), error=0.1, seed=0)
    whole = posterior.sample(5000, seed=1).draws
    model.stop_at = len(model.sizes) + calls
    part = posterior.sample(5000, seed=1).draws
    assert bool(part.shape[1]) == kept and part.shape[1] < whole.shape[1]
    assert torch.equal(part, whole[:, : part.shape[1]])


def test_an_error_keeps_what_was_drawn_unless_that_is_nothing():
    def model(c):
        calls.append(c)
        if len(calls) == fails_at:
            raise OSError("the licence server is away")
        return c

    calls, fails_at = [], 0
    posterior = invert(model, [1, 0.5], EuclideanBasis(2), error=0.1)
    whole = posterior.sample(3000, seed=1).draws
    fails_at = len(calls) + 250
    with pytest.warns(RuntimeWarning, match="OSError: the licence server is away"):
        part = posterior.sample(3000, seed=1)
    assert 100 < part.draws.shape[1] < whole.shape[1] and "licence" in part.message
    assert torch.equal(part.draws, whole[:, : part.draws.shape[1]])
    fails_at = len(calls) + 2
    with pytest.raises(OSError, match="licence"):
        posterior.sample(3000)


def test_drawing_does_not_change_the_chains():
    first, second = (invert(banana, 0.3, EuclideanBasis(2), error=1, seed=0) for _ in range(2))
    first.draw(10)
    assert torch.equal(first.sample(3000).draws, second.sample(3000).draws)


def uneven(c):
    """It has minima at c0 = 1 and -1/2, of other depths and widths, and curves about both."""
    first = c[:, 0].square() * torch.where(c[:, 0] > 0, 1, 4)
    return torch.stack([first + 0.05 * c[:, 1].square(), c[:, 1] / 30], dim=1)


@pytest.mark.parametrize("restarts", [0, 3])
def test_chains_weigh_two_minima_as_quadrature_does(restarts):
    axis = torch.linspace(-3, 3, 1200, dtype=torch.float64)
    grid, data = torch.cartesian_prod(axis, axis[::8]), torch.tensor([1.0, 0.0])
    energies = (((uneven(grid) - data) / 0.02).square().sum(dim=1) + grid.square().sum(dim=1)) / 2
    share = torch.softmax(-energies, dim=0)[grid[:, 0] > 0].sum().item()
    chains = invert(uneven, data, EuclideanBasis(2), error=0.02, restarts=restarts).sample(8000)
    assert (chains.draws[..., 0] > 0).double().mean() == pytest.approx(share, abs=0.04)
    assert "between" in chains.message
