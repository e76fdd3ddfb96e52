"""When `invert` restarts by itself, and what it keeps of the minima that it finds."""

import warnings

import pytest
import torch

from torchcbo import EuclideanBasis, invert

TIMES = torch.linspace(-4, 4, 240, dtype=torch.float64)


def wavelets(c):
    """Two arrivals, each of which has a local minimum for every wrong cycle."""
    lag = TIMES - c[:, :, None]
    return (12 * lag).cos() * (-2 * lag.square()).exp()


def arrivals(truth):
    return wavelets(truth[None])[0] + 0.05 * torch.randn(2, 240)


def decay(c):
    return c[:, :1] * (c[:, 1:] * TIMES / 4).exp()


@pytest.mark.parametrize(
    "options",
    [{"error": 0.05}, {"error": 0.05, "robust": True}, {"error": 0.3, "fit_error": True}],
    ids=["plain", "robust", "fitted"],
)
@pytest.mark.filterwarnings("ignore:.*local minimum", "ignore:Not converged")
def test_a_wrong_cycle_is_left_without_being_asked(options):
    solved = {None: 0, 0: 0}
    for truth in torch.randn(5, 2).double().sign() * (0.8 + torch.rand(5, 2)):
        for restarts in solved:
            found = invert(
                wavelets, arrivals(truth), EuclideanBasis(2), restarts=restarts, **options
            )
            right = bool((found.x - truth).abs().max() < 0.02)
            assert right or not found.success or "local minimum" in found.message
            solved[restarts] += right
    assert solved[None] == 5 > solved[0]


@pytest.mark.parametrize(("error", "most"), [(0.05, 1), (0.005, 4)])
@pytest.mark.filterwarnings("ignore:The misfit")
def test_noise_of_any_size_costs_few_restarts_or_none(error, most):
    data = decay(torch.tensor([[1.0, -0.5]]))[0] + 0.05 * torch.randn(240)
    once, free = (
        invert(decay, data, EuclideanBasis(2), error=error, restarts=restarts, seed=0)
        for restarts in (0, None)
    )
    assert free.success and free.nfev <= most * once.nfev


def test_restarts_end_when_the_same_poor_minimum_keeps_coming_back():
    with pytest.warns(RuntimeWarning, match="too much for chance"):
        assert invert(decay, TIMES.cos(), EuclideanBasis(2), error=0.05).nfev < 1500


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.filterwarnings("ignore:The residuals have a pattern")
def test_a_fitted_error_does_not_swallow_an_oscillation(shuffled):
    """In no order the residuals show no pattern, and only the look finds the frequency."""
    times = torch.linspace(0, 1, 60).double()[torch.randperm(60) if shuffled else ...]

    def fringes(c):
        return c[:, :1] * (c[:, 1:] * times).cos()

    data = (13 * times).cos() + 0.1 * torch.randn(60)
    options = {"init": [1, 6], "scale": [0.2, 5], "error": 1, "fit_error": True}
    posterior = invert(fringes, data, EuclideanBasis(2), **options)
    assert abs(posterior.x[1]) == pytest.approx(13, abs=0.2) and posterior.error < 0.15


def squared(c):
    return torch.stack([c[:, 0].square(), c[:, 1]], dim=1)


def test_draw_warns_of_an_equal_minimum_and_the_chains_share_their_time():
    posterior = invert(squared, [1, 0.3], EuclideanBasis(2), error=0.02, restarts=3)
    with pytest.warns(RuntimeWarning, match="only the minimum at x.* 50%"):
        assert (posterior.draw(100)[:, 0] * posterior.x[0] > 0).all()
    share = (posterior.sample(3000).draws[..., 0] > 0).double().mean().item()
    assert posterior.success and share == pytest.approx(0.5, abs=0.05)


def test_a_minimum_that_does_not_matter_is_not_warned_of():
    data = [1, 0.3, 1]
    posterior = invert(
        lambda c: torch.cat([squared(c), c[:, :1]], 1),
        data,
        EuclideanBasis(2),
        error=0.1,
        restarts=3,
    )
    with warnings.catch_warnings(action="error"):
        assert (posterior.draw(100)[:, 0] > 0).all()
