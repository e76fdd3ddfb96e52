"""Problems with many minima: the pulses beside two peers, and functions with ripples.

The pulses pass 12 receivers through a slowness of 64 modes, which each instance draws from the
prior. `least_squares` restarts from draws of the prior. The ripples have ten seeds.
"""

import argparse
import math
from functools import partial

import torch
from torch import Tensor

from benchmarks import problems, report
from benchmarks.evaluations import summary
from benchmarks.peers import race, solvers, structured
from benchmarks.problems import Benchmark
from torchcbo import EuclideanBasis, minimize

BUDGET, RIPPLES_BUDGET = 6_000, 150_000
# Each peer is shown at its best setting. A loose tolerance leaves a wrong basin sooner.
PEERS = {
    "`least_squares`, from many starts": [
        partial(structured.least_squares, method=method, tolerance=tolerance)
        for method in ("lm", "trf")
        for tolerance in (1e-2, 1e-4)
    ],
    "pycma, with restarts": [partial(solvers.pycma, CMA_diagonal_decoding=1)],
}


def rastrigin(x: Tensor) -> Tensor:
    return (10 + (x - 1) ** 2 - 10 * torch.cos(2 * math.pi * (x - 1))).sum(dim=1)


def ackley(x: Tensor) -> Tensor:
    funnel = 20 * (-0.2 * (x - 1).square().mean(dim=1).sqrt()).exp()
    return 20 + math.e - funnel - torch.cos(2 * math.pi * (x - 1)).mean(dim=1).exp()


def griewank(x: Tensor) -> Tensor:
    waves = torch.cos((x - 50) / torch.arange(1, x.shape[1] + 1).sqrt()).prod(dim=1)
    return 1 + (x - 50).square().sum(dim=1) / 4000 - waves


def to_target(benchmark: Benchmark, budget: int, scalar: bool) -> float:
    """The evaluations of `minimize` with the tolerance as its `target`; infinite if it misses."""
    result = minimize(
        benchmark.energy if scalar else benchmark.terms,
        benchmark.basis,
        target=benchmark.optimum + benchmark.tolerance,
        max_evaluations=budget,
        progress=False,
        seed=0,
        **benchmark.options,
    )
    return result.nfev if result.success else math.inf


def pulses(quick: bool) -> str:
    budget = 600 if quick else BUDGET
    first, others = (range(1), range(1, 2)) if quick else (range(20), range(20, 60))

    def ours(instances: range, scalar: bool = False) -> str:
        return summary([to_target(problems.pulses(i), budget, scalar) for i in instances], budget)

    lines = [
        ["AdaptiveCBO on `Terms`", ours(first)],
        [f"the same, on {len(others)} more instances", ours(others)],
        ["AdaptiveCBO on one number", ours(first, scalar=True)],
    ]
    rows = [race.Row(problems.pulses(i), 1, budget) for i in first]
    cache = None if quick else race.CACHE
    for name, settings in PEERS.items():
        runs = [[race.enter([each], row, cache).evaluations for row in rows] for each in settings]
        lines.append([name, summary(min(runs, key=lambda run: run.count(math.inf)), budget)])
    return report.table([f"pulses, {len(first)} instances", "evaluations"], lines)


def ripples(quick: bool) -> str:
    budget, seeds, lines = (1_000, 1, []) if quick else (RIPPLES_BUDGET, 10, [])
    for energy, dim, scale in (rastrigin, 10, 3.0), (ackley, 10, 15.0), (griewank, 5, 200.0):
        name = energy.__name__.capitalize()
        benchmark = Benchmark(name, energy, EuclideanBasis(dim), 0.0, 1e-4, {"scale": scale})
        counts = [problems.cost(benchmark, budget, seed) for seed in range(seeds)]
        lines.append([name, dim, f"{scale:g}", summary(counts, budget)])
    return report.table(["function", "unknowns", "`scale`", "evaluations to 1e-4"], lines)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.basins", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)
    report.publish("pulses", pulses(quick), quick)
    report.publish("ripples", ripples(quick), quick)


if __name__ == "__main__":
    main()
