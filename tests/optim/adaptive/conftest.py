import math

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
