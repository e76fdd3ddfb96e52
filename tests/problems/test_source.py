import math

import numpy as np
import pytest
import torch
from scipy.linalg import solve_banded

from torchcbo import problems


def finite_difference_energy(source, target, x):
    """Solve -y'' = u on the interior points x, and integrate the cost."""
    h = x[1] - x[0]
    bands = np.array([[-1.0], [2.0], [-1.0]]) * np.ones(len(x)) / h**2
    state = solve_banded((1, 1), bands, source)
    return h * np.sum((state - target) ** 2 + 0.01 * source**2) / 2


@pytest.mark.parametrize(
    ("make", "modes", "minimum"),
    [
        (problems.inverse_source, 10, 1.5801641059287284),
        (problems.step_source, 50, 0.1450254215360159),
        (problems.step_source, 175, 0.14647589275513373),
    ],
)
def test_minima_match_an_independent_implementation(make, modes, minimum):
    problem = make(modes)
    assert problem.optimum == pytest.approx(minimum, abs=1e-14)
    assert float(problem.energy(problem.solution)) == pytest.approx(minimum, abs=1e-14)


def test_energy_is_that_of_the_differential_equation():
    problem = problems.inverse_source()
    x = np.linspace(0, 1, 4001)[1:-1]
    modes = math.sqrt(2) * np.sin(math.pi * np.arange(1, 11)[:, None] * x)
    target = 2 * modes[0] - modes[1] + 0.5 * modes[2]
    swarm = np.random.default_rng(0).normal(0, 5, (4, 10))
    expected = [finite_difference_energy(row @ modes, target, x) for row in swarm]
    np.testing.assert_allclose(problem.energy(torch.from_numpy(swarm)), expected, rtol=1e-6)


def test_a_swarm_of_many_blocks_matches_the_papers_sum():
    k = np.arange(1, 176)
    x = 0.25 + (np.arange(20_000) + 0.5) / 40_000
    target = math.sqrt(2) * np.sin(math.pi * k[:, None] * x).mean(axis=1) / 2
    swarm = np.random.default_rng(0).normal(0, 15, (1000, 175))
    expected = ((swarm / (math.pi * k) ** 2 - target) ** 2 + 0.01 * swarm**2).sum(axis=1) / 2
    np.testing.assert_allclose(problems.step_source(175).energy(swarm), expected, rtol=1e-9)


@pytest.mark.parametrize("modes", [1, 2, 3])
def test_fewer_modes_truncate_the_solution(modes):
    expected = problems.inverse_source().solution[:modes]
    torch.testing.assert_close(problems.inverse_source(modes).solution, expected)
