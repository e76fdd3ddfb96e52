import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import problems
from benchmarks.peers.meter import Meter, Scaled, measure


def spied(benchmark):
    batches = []

    def energy(swarm):
        batches.append(swarm.clone())
        return benchmark.energy(swarm)

    return replace(benchmark, energy=energy), batches


def random_search(meter, seed, restarts):
    objective = Scaled(meter)
    objective(np.random.default_rng(seed).normal(size=(10, objective.dim)))


def test_every_evaluation_of_every_restart_is_counted():
    benchmark, batches = spied(replace(problems.rough(2), tolerance=1e-2))
    run = measure(random_search, benchmark, 10_000, seed=0)
    assert run.evaluations == 10 * len(batches) > 10
    assert run.gap == min(map(benchmark.gap, batches[-1])) <= 1e-2


def test_the_budget_and_the_bounds_are_kept():
    benchmark, batches = spied(problems.catalyst())
    run = measure(random_search, benchmark, 35, seed=0)
    assert run.evaluations == math.inf and len(batches) == 3
    assert all(batch.min() >= 0.6 - 1e-15 and batch.max() <= 0.9 + 1e-15 for batch in batches)


def test_peers_search_in_units_of_the_prior():
    benchmark, batches = spied(problems.source(4))
    Scaled(Meter(benchmark, 9), modes=3)(np.ones((1, 3)))
    Scaled(Meter(benchmark, 9), white=True)(np.ones((1, 4)))
    assert batches[0][0].tolist() == pytest.approx([3, 1.5, 1, 0])
    assert float(batches[1].norm()) == pytest.approx(float(benchmark.prior.norm()))
