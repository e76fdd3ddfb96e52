import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

from torchcbo import problems
from torchcbo.problems.catalyst import _REACTIONS


def reactor_cost(coefficients):
    k = np.arange(len(coefficients))
    weights = coefficients * np.where(k == 0, 1, math.sqrt(2))

    def slope(t, x):
        u = weights @ np.cos(math.pi * k * t / 0.78)
        rate = (x[1] + 0.5) * math.exp(25 * x[0] / (x[0] + 2))
        cost = x[0] ** 2 + x[1] ** 2 + 0.1 * u**2
        return [rate - (2 + u) * (x[0] + 0.25), 0.5 - x[1] - rate, cost]

    return solve_ivp(slope, (0, 0.78), [0.09, 0.09, 0], "LSODA", rtol=1e-10, atol=1e-12).y[2, -1]


def descend(energy, start):
    def value_and_gradient(x):
        steps = 1e-7 * np.eye(len(x) + 1, len(x), -1)
        values = energy(x + steps).numpy()
        return values[0], (values[1:] - values[0]) / 1e-7

    return minimize(value_and_gradient, start, jac=True, method="L-BFGS-B")


@pytest.mark.parametrize(("means", "error"), [([1, 3], 1e-5), ([0, -1, -3], 1e-2)])
def test_reactor_cost_matches_an_adaptive_integrator_cool_or_ignited(means, error):
    swarm = np.random.default_rng(0).normal(size=(len(means), 32)) / np.arange(1, 33)
    swarm[:, :2] = np.outer(means, [1, 0.5])
    expected = [reactor_cost(row) for row in swarm]
    np.testing.assert_allclose(problems.cstr().energy(swarm), expected, rtol=error)


def test_reactor_has_both_published_minima():
    problem = problems.cstr()
    assert descend(problem.energy, np.zeros(32)).fun == pytest.approx(0.244425, abs=1e-5)
    cool = np.r_[1.0, 1.5, np.zeros(30)]
    assert 0 < descend(problem.energy, cool).fun - problem.optimum < 5e-5


def test_a_wild_control_costs_infinity_and_spares_the_rest():
    problem = problems.cstr(4)
    energies = problem.energy([[-10_000, 0, 0, 0], [0, 0, 0, 0]])
    assert energies[0] == math.inf
    assert float(energies[1]) == pytest.approx(reactor_cost(np.zeros(4)), rel=2e-3)


def test_catalyst_outflow_matches_an_adaptive_integrator():
    blend = np.random.default_rng(0).uniform(0.6, 0.9, 10)

    def slope(t, x, k):
        return [
            -k[0] * x[0],
            k[0] * x[0] - (k[1] + k[2]) * x[1] + k[3] * x[4],
            k[1] * x[1],
            k[4] * x[4] - k[5] * x[3],
            k[2] * x[1] + k[5] * x[3] + k[6] * x[5] + k[9] * x[6] - k[[3, 4, 7, 8]].sum() * x[4],
            k[7] * x[4] - k[6] * x[5],
            k[8] * x[4] - k[9] * x[6],
        ]

    x = np.eye(7)[0]
    for u in blend:
        rates = np.array(list(_REACTIONS.values())) @ u ** np.arange(4)
        x = solve_ivp(slope, (0, 200), x, "LSODA", args=(rates,), rtol=1e-10, atol=1e-14).y[:, -1]
    assert float(problems.catalyst_blend().energy(blend)) == pytest.approx(1000 * x[6], rel=1e-7)


def test_published_blend_is_a_maximum_of_the_published_height():
    problem = problems.catalyst_blend()
    peak = float(problem.energy(problem.solution))
    assert peak == pytest.approx(10.0942, abs=5e-5)
    moves = 2e-3 * torch.cat([torch.eye(10)[:3], -torch.eye(10)])
    assert (problem.energy(problem.solution + moves) < peak).all()
