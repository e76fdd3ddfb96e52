"""What the Jacobian costs, how long its differences are, and what a budget leaves of it."""

import numpy as np
import pytest
import torch
from scipy import optimize

from torchcbo import EuclideanBasis, invert

TIMES = np.linspace(0, 60, 25)


def cooling(p):
    return p[..., :1] * np.exp(-p[..., 1:2] * TIMES) + p[..., 2:]


@pytest.mark.parametrize(
    ("width", "decimals"),
    [(1, [15, 15, 1]), (1, [15, 4, 15]), (1, [3, 6, 3]), (1e3, [15] * 3), (1e3, [4, 8, 5])],
)
@pytest.mark.filterwarnings("ignore:Plain draws")
def test_rounded_inputs_and_wide_priors_get_the_bars_of_least_squares(width, decimals):
    init, scale = np.array([100, 0.04, 15]), width * np.array([30, 0.02, 10])
    data = cooling(np.array([123.4, 0.0512, 20.3])) + 2 * torch.randn(25).numpy()
    fit = optimize.least_squares(
        lambda p: np.append((cooling(p) - data) / 2, (p - init) / scale), init
    )
    exact, steps = (
        np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal()),
        10.0 ** np.array(decimals),
    )

    def model(c):
        return cooling(np.round(c.numpy() * steps) / steps)

    posterior = invert(model, data, EuclideanBasis(3), error=2, init=init, scale=scale)
    assert posterior.success and (abs(posterior.x.numpy() - fit.x) < 0.5 * exact).all()
    np.testing.assert_allclose(posterior.draw(10_000).std(dim=0), exact, rtol=0.1)


def test_a_linear_model_costs_one_jacobian():
    matrix = torch.randn(100, 60).double()
    data = torch.randn(100).double() @ matrix + 0.01 * torch.randn(60)
    assert invert(lambda c: c @ matrix, data, EuclideanBasis(100), error=0.01).nfev < 135


@pytest.mark.filterwarnings("ignore:Plain draws")
def test_predictions_have_the_deviations_of_the_exact_jacobian(darcy):
    problem = darcy(128)
    posterior, prior = problem.invert(None), torch.from_numpy(problem.prior)
    rows = problem.predict(posterior.x + 1e-6 * torch.cat([0 * prior[None], prior.diag()]))
    jacobian = (rows[1:] - rows[0]) / 1e-6 / 0.01
    exact = jacobian.T @ np.linalg.solve(jacobian @ jacobian.T + np.eye(128), jacobian)
    found = ((posterior.draw(10_000) - posterior.x) / prior).numpy() @ jacobian
    np.testing.assert_allclose(found.std(axis=0), np.sqrt(exact.diagonal()), rtol=0.1)


@pytest.mark.parametrize(("budget", "particles"), [(64, None), (150, None), (150, 30)])
def test_what_a_budget_leaves_unmeasured_widens_the_bars(linear, counted, budget, particles):
    """Point values of a rough function respond to all its modes."""
    problem, scores = linear(decay=0, error=1e-3), []
    for _ in range(8):
        (truth, data), model = problem.simulate(), counted(problem.predict)
        options = {"error": problem.error, "max_evaluations": budget, "particles": particles}
        with pytest.warns(RuntimeWarning, match="Budget used.* of 256 modes.* bars are wider"):
            posterior = invert(model, data, problem.basis, **options)
        assert not posterior.success and posterior.nfev == sum(model.sizes) <= budget
        assert particles is None or len(model.sizes) <= 12
        draws = posterior.draw(500)
        # Also what the data would pin down, had all modes been measured.
        for read in (lambda c: c[..., :12]), problem.predict:
            scores.append((read(draws).mean(dim=0) - read(truth)) / read(draws).std(dim=0))
    assert 0.5 < torch.cat(scores).std() < 1.2
