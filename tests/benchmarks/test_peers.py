import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import problems
from benchmarks.peers.meter import Meter, Scaled, measure
from benchmarks.peers.outputs import Outputs
from torchcbo import problems as ready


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


def test_only_a_feasible_point_ends_a_run():
    benchmark = problems.obstacle()
    string = ready.obstacle().solution

    def cut_then_clear(meter, seed, restarts):
        for factor in (0.5, 0.99, 1.0, 2.0):
            meter.terms(factor * string[None])

    assert measure(cut_then_clear, benchmark, 10, seed=0).evaluations == 3


def test_a_run_out_of_time_says_how_far_it_had_counted():
    run = measure(random_search, problems.rough(), 10_000, seed=0, seconds=-1)
    assert (run.evaluations, run.spent) == (math.inf, 10)


def test_a_point_counts_once_for_all_its_parts():
    meter, point = Meter(problems.bryson(4), 100), np.ones(4)
    outputs = Outputs(meter)
    for name in ("value", "zero", "nonpositive"):
        outputs.part(name)(point), outputs.jacobian(name)(point)
    assert meter.evaluations == 1 + 4
    # In units of the prior 1/k, the cost is half the sum of (z / k)^2.
    assert outputs.jacobian("value")(point)[0] == pytest.approx(1 / np.arange(1, 5) ** 2, rel=1e-5)
