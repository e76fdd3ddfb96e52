"""AdaptiveCBO's evaluations to each benchmark's tolerance, with and without its drift.

    python -m benchmarks.evaluations [--quick]

Every run is one call of `minimize` with the default settings. The full run rewrites the tables in
docs/benchmarks.md. `ROWS` has the budgets and the seeds. About half of the catalyst's first runs
end on a local maximum, and the check of that point comes before the restart.
"""

import argparse
import contextlib
import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from unittest import mock

import torch

import torchcbo
from benchmarks import problems, report
from benchmarks.problems import Benchmark
from torchcbo.optim.adaptive import scheme


@dataclass(frozen=True)
class Row:
    build: Callable[[], Benchmark]
    budget: int = 30_000
    seeds: int = 5
    failing: float = 0.0


def elliptic(orthonormal: bool) -> Benchmark:
    problem = torchcbo.problems.elliptic_energy(orthonormal=orthonormal)
    name = "Example 3, orthonormalized" if orthonormal else "Example 3, raw"
    return problems.from_problem(name, problem, 1e-8)


def misscaled(benchmark: Benchmark, power: int) -> Benchmark:
    options = {"scale": benchmark.options.get("scale", 1.0) * 10.0**power}
    name = f"{benchmark.name}, `scale` times 1e{power}"
    return replace(benchmark, name=name, options=options)


ROWS = [
    Row(lambda: problems.source(64)),
    Row(lambda: problems.source(4096)),
    Row(lambda: problems.darcy(64)),
    Row(lambda: problems.darcy(1024)),
    Row(lambda: problems.l1fit(256)),
    Row(lambda: problems.l1fit(1024)),
    Row(problems.rough),
    Row(problems.hidden),
    Row(problems.ellipsoid),
    Row(problems.discus),
    Row(problems.rosenbrock),
    Row(lambda: problems.darcy(64), failing=0.03),
    Row(lambda: elliptic(orthonormal=True)),
    Row(lambda: elliptic(orthonormal=False)),
    Row(lambda: misscaled(problems.source(), -6)),
    Row(lambda: misscaled(problems.source(), 6)),
    Row(problems.cstr, budget=3_000, seeds=20),
    Row(problems.catalyst, budget=20_000, seeds=20),
]
NOISY_BUDGET = 20_000
TOLS = (1e-2, 1e-4, None)


def evaluations(benchmark: Benchmark, budget: int, seed: int) -> float:
    """The evaluations up to the end of the first swarm within the tolerance, or infinity."""
    result = torchcbo.minimize(
        benchmark.energy,
        benchmark.basis,
        max_evaluations=budget,
        callback=lambda opt: benchmark.gap_of(float(opt.best_energy)) <= benchmark.tolerance,
        progress=False,
        seed=seed,
        **benchmark.options,
    )
    solved = benchmark.gap_of(result.history["best_energy"][-1]) <= benchmark.tolerance
    return result.history["evaluations"][-1] if solved else math.inf


def failing(benchmark: Benchmark, share: float, seed: int) -> Benchmark:
    """The same problem, with this share of its energies, at random, turned to NaN."""
    generator = torch.Generator().manual_seed(seed)

    def energy(swarm: torch.Tensor) -> torch.Tensor:
        failed = torch.rand(len(swarm), generator=generator) < share
        return benchmark.energy(swarm).masked_fill(failed, math.nan)

    return replace(benchmark, energy=energy) if share else benchmark


def stopping(quick: bool) -> str:
    """What a search costs that is told no target, its check included, and what it leaves."""
    lines = []
    for benchmark in (problems.brachistochrone(), problems.darcy(256))[: 1 if quick else 2]:
        lines.append([benchmark.name, benchmark.basis.dim])
        for tol in TOLS:
            options = {"tol": tol, "progress": False, **benchmark.options}
            results = [
                torchcbo.minimize(benchmark.energy, benchmark.basis, seed=seed, **options)
                for seed in range(1 if quick else 5)
            ]
            gaps = [benchmark.gap_of(result.fun) for result in results]
            gains = [benchmark.gap_of(result.history["best_energy"][0]) for result in results]
            left = max(gap / gain for gap, gain in zip(gaps, gains, strict=True))
            count = statistics.median(result.nfev for result in results)
            lines[-1].append(f"{count:,}, leaving {max(left, 0):.0e}")
    return report.table(["problem", "M", *(f"`tol={tol}`" for tol in TOLS)], lines)


def noisy_gap(seed: int) -> float:
    """The true gap of the answer. A noisy run can pass through any tolerance by luck."""
    benchmark = problems.noisy_source(seed=seed)
    options = {"max_evaluations": NOISY_BUDGET, "progress": False, **benchmark.options}
    result = torchcbo.minimize(benchmark.energy, benchmark.basis, seed=seed, **options)
    return benchmark.gap(result.x)


def drift(enabled: bool) -> contextlib.AbstractContextManager:
    if enabled:
        return contextlib.nullcontext()
    return mock.patch.object(scheme, "may_drift", return_value=False)


def summary(counts: list[float], budget: int) -> str:
    median, solved = statistics.median_high(counts), [n for n in counts if n < math.inf]
    text = f"{median:,.0f}" if median < math.inf else f"over {budget:,}"
    if len(solved) < len(counts):
        return f"{text} ({len(solved)} of {len(counts)} solved)"
    return report.with_range(median, counts)


def measure(quick: bool = False) -> str:
    lines = []
    for row in [ROWS[0], ROWS[4]] if quick else ROWS:
        benchmark, seeds = row.build(), range(1 if quick else row.seeds)
        name = benchmark.name + (f", {row.failing:.0%} NaN" if row.failing else "")
        lines.append([name, benchmark.basis.dim])
        for enabled in (True, False):
            with drift(enabled):
                counts = [
                    evaluations(failing(benchmark, row.failing, seed), row.budget, seed)
                    for seed in seeds
                ]
            lines[-1].append(summary(counts, row.budget))
    if not quick:
        lines.append([f"noisy source: true gap after {NOISY_BUDGET:,}", 64])
        for enabled in (True, False):
            with drift(enabled):
                gaps = [noisy_gap(seed) for seed in range(5)]
            lines[-1].append(report.with_range(statistics.median(gaps), gaps, ".1e"))
    return report.table(["problem", "M", "AdaptiveCBO", "without the drift"], lines)


def main(quick: bool = False) -> None:
    torch.set_num_threads(1)
    report.publish("evaluations", measure(quick), quick)
    report.publish("stopping", stopping(quick), quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two rows of one seed, only printed")
    main(parser.parse_args().quick)
