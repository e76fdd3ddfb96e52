"""Evaluations of a smooth scalar objective against the number of unknowns, beside L-BFGS-B.

L-BFGS-B's runs are kept in runs/peers, so only the first call makes them.
"""

import argparse
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks import problems, report
from benchmarks.evaluations import summary
from benchmarks.peers import race, solvers
from benchmarks.peers.page import CURVES
from benchmarks.problems import Benchmark

SIZES = (100, 150, 220, 330, 470, 680, 1000, 1450, 2100, 3000)
ROWS = [
    *((make, size) for make in (problems.sphere, problems.coupled) for size in (330, 1000)),
    (problems.disc, 32),
    (problems.on_bound, 64),
]


def budget_of(benchmark: Benchmark) -> int:
    """A hundred gradients' worth."""
    return max(100 * benchmark.basis.dim, 20_000)


@functools.cache
def ours(make: Callable[[int], Benchmark], size: int, seed: int) -> float:
    benchmark = make(size)
    return problems.cost(benchmark, budget_of(benchmark), seed)


def lbfgs(benchmark: Benchmark, quick: bool) -> race.Entry:
    settings = solvers.candidates(solvers.LBFGS, benchmark)
    row = race.Row(benchmark, 1, budget_of(benchmark))
    return race.enter(settings, row, None if quick else race.CACHE)


def table(quick: bool) -> str:
    lines = []
    for make, size in [(problems.on_bound, 16)] if quick else ROWS:
        benchmark, counts = make(size), [ours(make, size, s) for s in range(1 if quick else 5)]
        cells = [summary(counts, budget_of(benchmark)), lbfgs(benchmark, quick)]
        lines.append([benchmark.name, benchmark.basis.dim, *cells])
    return report.table(["problem", "unknowns", solvers.OURS, solvers.LBFGS], lines)


def draw(sizes: Sequence[int], quick: bool, path: Path) -> None:
    """One seed at each size. A run over budget is a cross at that budget."""
    figure = Figure(figsize=(9, 4), dpi=110, layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, make in zip(axes, (problems.sphere, problems.coupled), strict=True):
        curves = {
            "torchcbo": [ours(make, size, 0) for size in sizes],
            "L-BFGS-B, finite differences": [lbfgs(make(n), quick).evaluations for n in sizes],
        }
        for label, counts in curves.items():
            style = CURVES[label][1]
            ax.plot(sizes, counts, label=label, markersize=5, **style)
            if missed := [n for n, count in zip(sizes, counts, strict=True) if count == math.inf]:
                budgets = [budget_of(make(size)) for size in missed]
                ax.plot(missed, budgets, "x", color=style["color"], label="over budget")
        ax.set(xscale="log", yscale="log", xlabel="unknowns", title=make(sizes[0]).name)
        ax.set_xticks(sizes[::3], [f"{size:,}" for size in sizes[::3]])
        ax.xaxis.set_minor_locator(NullLocator())
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.grid(True, alpha=0.25)
        ax.legend(frameon=False)
    axes[0].set_ylabel("evaluations to the tolerance")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.unknowns", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; leave the docs alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)
    path = report.ROOT / ("runs" if quick else "docs/images") / "unknowns.png"
    draw((10, 15, 22, 33) if quick else SIZES, quick, path)
    picture = "![Evaluations against the number of unknowns](images/unknowns.png)"
    report.publish("unknowns", f"{picture}\n\n{table(quick)}", quick)
    print(f"\nfigure: {path}")


if __name__ == "__main__":
    main()
