import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.optimize import nnls

from torchcbo import problems


def test_chain_terms_match_adaptive_quadrature():
    k = np.arange(1, 9)
    c = np.random.default_rng(0).normal(size=8) * 0.3 / k**2

    def ds(x):
        return math.hypot(1, 2 + math.sqrt(2) * (c * math.pi * k) @ np.cos(math.pi * k * x))

    def height(x):
        return 1 + 2 * x + math.sqrt(2) * c @ np.sin(math.pi * k * x)

    terms = problems.chain(8).terms(c)
    assert float(terms.zero) == pytest.approx(quad(ds, 0, 1)[0] - 4, abs=1e-8)
    assert float(terms.energy) == pytest.approx(quad(lambda x: height(x) * ds(x), 0, 1)[0])


def test_chain_optimum_is_the_published_one():
    assert problems.chain(4).optimum == pytest.approx(5.068480, abs=5e-7)


def test_obstacle_optimum_matches_the_dual_of_its_quadratic_program():
    k, x = np.arange(1, 65)[:, None], np.linspace(0, 1, 201)
    rows = math.sqrt(2) * np.sin(math.pi * k * x) / (math.pi * k)
    # Least |z| with rows.T z >= floor, as Lawson and Hanson reduce it.
    system, unit = np.vstack([rows, 0.25 - 4 * (x - 0.5) ** 2]), np.eye(65)[-1]
    miss = system @ nnls(system, unit)[0] - unit
    z = -miss[:-1] / miss[-1]
    problem = problems.obstacle(64)
    assert problem.optimum == pytest.approx(z @ z / 2, abs=1e-5)
    assert float(problem.energy(z / (math.pi * k[:, 0]))) == pytest.approx(z @ z / 2)


@pytest.mark.parametrize("make", [problems.chain, problems.obstacle])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_scalar_energy_is_infinite_unless_the_constraints_hold(make, dtype):
    problem = make(dtype=dtype)
    swarm = torch.stack([problem.solution, 0.99 * problem.solution])
    energies = problem.energy(swarm)
    assert energies.tolist() == [pytest.approx(problem.optimum, abs=3e-5), math.inf]
    assert energies[0] == problem.terms(swarm).energy[0]
