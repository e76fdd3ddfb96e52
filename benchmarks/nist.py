"""NIST's 27 nonlinear regressions, from both of their starts: as one number, and as `Terms`.

The data are not shipped here. They are the "Nonlinear Regression" files, Bennett5.dat to
Thurber.dat, of the Statistical Reference Datasets (StRD) of the US National Institute of Standards
and Technology. Name their folder in the environment variable NIST_DIR.

A fit is solved if its sum of squares is within 1e-4 of the certified one, relatively, or below
1e-20. On one number a run spends its whole budget; on `Terms`, the success that is checked is that
of a search without restarts.
"""

import argparse
import math
import os
import statistics
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

import torchcbo
from benchmarks import problems, report
from benchmarks.peers.structured import LEAST_SQUARES
from benchmarks.problems import Benchmark, regressions

SCALAR_BUDGET, TERMS_BUDGET = 10_000, 20_000


@dataclass(frozen=True)
class Outcome:
    """Evaluations to the certified sum (infinite if the answer misses it), and whether the run
    claimed a success that a local solver could improve."""

    name: str
    evaluations: float
    false_success: bool = False


def on_one_number(benchmark: Benchmark, budget: int, seed: int) -> Outcome:
    """The whole budget is spent, as by a user who doesn't know the minimum."""
    result = _minimize(benchmark, benchmark.energy, max_evaluations=budget, seed=seed)
    count = math.inf
    if benchmark.gap(result.x) <= benchmark.tolerance:
        steps = zip(result.history["evaluations"], result.history["best_energy"], strict=True)
        solved = (n for n, energy in steps if benchmark.gap_of(energy) <= benchmark.tolerance)
        count = next(solved, result.nfev)
    return Outcome(benchmark.name, count, result.success and is_improvable(benchmark, result.x))


def on_terms(benchmark: Benchmark, budget: int, seed: int) -> Outcome:
    """The claim that is checked is that of a search with no restarts."""
    first = _minimize(benchmark, benchmark.terms, max_evaluations=budget, restarts=0, seed=seed)
    false_success = first.success and is_improvable(benchmark, first.x)
    return Outcome(benchmark.name, problems.cost(benchmark, budget, seed), false_success)


def by_least_squares(benchmark: Benchmark, budget: int, quick: bool) -> Outcome:
    """In the units that we take from a start: half of each entry's size."""
    options = {"init": benchmark.start, "scale": benchmark.start.abs() / 2}
    entry = LEAST_SQUARES.enter(replace(benchmark, options=options), budget, quick)
    return Outcome(benchmark.name, entry.evaluations)


def is_improvable(benchmark: Benchmark, x: torch.Tensor) -> bool:
    """Whether `least_squares`, started at `x`, gains in the first four digits."""
    units = x.abs().where(x != 0, 1.0)

    def residuals(point: np.ndarray) -> np.ndarray:
        values = benchmark.terms(torch.from_numpy(point) * units).residuals
        return values.nan_to_num(1e100).clamp(-1e100, 1e100).numpy()

    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    fit = scipy.optimize.least_squares(residuals, (x / units).numpy(), **tight)
    return float(benchmark.energy(x)) - fit.cost > regressions.slack(fit.cost)


def _minimize(benchmark: Benchmark, objective, **options) -> torchcbo.Result:
    return torchcbo.minimize(
        objective, benchmark.basis, init=benchmark.start, progress=False, **options
    )


def line(name: str, budget: int, seeds: list[list[Outcome]], claims: bool = True) -> list[object]:
    outcomes = [outcome for each in seeds for outcome in each]
    solved = [sum(outcome.evaluations < math.inf for outcome in each) for each in seeds]
    median = statistics.median_high(outcome.evaluations for outcome in outcomes)
    missed = sorted({outcome.name for outcome in outcomes if outcome.evaluations == math.inf})
    false = [outcome.name for outcome in outcomes if outcome.false_success]
    if false:
        print(f"{name}: false successes on {', '.join(false)}")
    return [
        name,
        budget,
        ", ".join(map(str, solved)),
        int(median) if median < math.inf else f"over {budget:,}",
        f"{len(false)} of {len(outcomes)} runs" if claims else "",
        ", ".join(missed),
    ]


def measure(folder: Path, quick: bool) -> str:
    names = ["Misra1a", "Chwirut2"] if quick else sorted(regressions.MODELS)
    benchmarks = [each for name in names for each in regressions.regression(folder / f"{name}.dat")]
    lines = []
    for name, run, budget, seeds in [
        ("AdaptiveCBO on one number", on_one_number, SCALAR_BUDGET, 3),
        ("AdaptiveCBO on `Terms`", on_terms, TERMS_BUDGET, 5),
    ]:
        budget, seeds = (1_000, 1) if quick else (budget, seeds)
        outcomes = [[run(each, budget, seed) for each in benchmarks] for seed in range(seeds)]
        lines.append(line(name, budget, outcomes))
    outcomes = [by_least_squares(each, TERMS_BUDGET, quick) for each in benchmarks]
    lines.append(line(LEAST_SQUARES.name, TERMS_BUDGET, [outcomes], claims=False))
    header = ["solver", "budget", f"solved of {len(benchmarks)}, by seed", "median evaluations"]
    return report.table([*header, "false successes", "missed in some run (name, start)"], lines)


def parsed(name: str, doc: str, argv: list[str] | None) -> tuple[Path | None, bool]:
    """NIST's folder, or None if the benchmark `name` is skipped; and whether to be quick."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}", description=doc)
    parser.add_argument("--quick", action="store_true", help="two files; leave the docs alone")
    quick = parser.parse_args(argv).quick
    if not os.environ.get("NIST_DIR"):
        print(f"\n{doc}\nSkipped, as NIST_DIR is not set.")
        return None, quick
    folder = Path(os.environ["NIST_DIR"])
    if missing := [name for name in regressions.MODELS if not (folder / f"{name}.dat").is_file()]:
        parser.error(f"NIST_DIR is {folder}, which has no {missing[0]}.dat. See --help.")
    return folder, quick


def main(argv: list[str] | None = None) -> None:
    folder, quick = parsed("nist", __doc__, argv)
    if folder is None:
        return
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # wild parameters overflow in most models
    report.publish("nist", measure(folder, quick), quick)


if __name__ == "__main__":
    main()
