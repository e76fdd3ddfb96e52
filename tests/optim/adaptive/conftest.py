import math

import numpy as np
import pytest


@pytest.fixture
def evaluations_to():
    """The evaluations after which the best energy is at most `target`; infinite past `budget`."""

    def count(opt, energy, target, budget):
        while opt.evaluations + len(opt.swarm) <= budget:
            if opt.step(energy) <= target:
                return opt.evaluations
        return math.inf

    return count


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def quadratic(rng):
    """Draws a Hessian, a gradient at zero, and the function of (N, modes) points that has them."""

    def draw(modes):
        root = rng.normal(size=(modes, modes))
        hessian, gradient = root @ root.T + np.eye(modes), rng.normal(size=modes)
        return hessian, gradient, lambda x: x @ gradient + ((x @ hessian) * x).sum(axis=1) / 2

    return draw
