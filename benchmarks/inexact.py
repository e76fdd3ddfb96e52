"""What it costs that a model prints few digits, or is rough.

For NIST's regressions, name the folder of their files in NIST_DIR, as for `benchmarks.nist`.

The README's rod has 64 unknowns and a prior, and the Gaussian peak three and none. There are eight
seeds, or three on one number. A deviation's error is that of the worst mode in the worst seed,
beside the exact model's; about 2% of it is the draws' own error.

A start of NIST's is solved once any evaluated point is within the usual tolerance, or within four
deviations of what the rounding adds to the certified sum. DFO-LS has the better of two radii, and
2 s for each. The successes are those of a search with no restarts.
"""

import argparse
import math
import os
import statistics
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

import torchcbo
from benchmarks import nist, report
from benchmarks.evaluations import summary
from benchmarks.peers import meter
from benchmarks.peers.structured import DFO_LS
from benchmarks.problems import Benchmark, inexact, regressions
from benchmarks.problems.inexact import BUDGET, inversion, search

NIST_BUDGET, DIGITS = 2_000, 6


def costs(quick: bool) -> str:
    lines, seeds = [], range(1 if quick else 8)
    for fit in [inexact.peak()] if quick else [inexact.rod(), inexact.peak()]:
        for how in ["exact", "six digits"] if quick else inexact.SPOILS:
            terms = [search(fit, how, seed, scalar=False) for seed in seeds]
            scalar = [search(fit, how, seed, scalar=True) for seed in seeds[:3]]
            cells = [
                summary(list(c), BUDGET)
                for runs in (terms, scalar)
                for c in zip(*runs, strict=True)
            ]
            inverted = ["", ""]
            if fit.deviations is not None:
                runs, errors = zip(*(inversion(fit, how, seed) for seed in seeds), strict=True)
                inverted = [summary(list(runs), BUDGET), f"{max(errors):.0%}"]
            lines.append([fit.name, how, *cells, *inverted])
            print(*lines[-1], sep=" | ", flush=True)
    header = ["fit", "predictions", "`Terms`: found", "ended", "one number: found", "ended"]
    return report.table([*header, "`invert`", "its deviations are off by"], lines)


def our_solver(door: meter.Meter, seed: int, restarts: int) -> None:
    benchmark = door.benchmark
    options = {"init": benchmark.start, "max_evaluations": door.budget, "progress": False}
    torchcbo.minimize(door.terms, benchmark.basis, seed=seed, **options)


def regressions_printed(folder: Path, quick: bool) -> str:
    names = ["Misra1a"] if quick else sorted(regressions.MODELS)
    paths, seeds = [folder / f"{name}.dat" for name in names], range(1 if quick else 3)
    exact = [each for path in paths for each in regressions.regression(path)]
    rounded = [each for path in paths for each in regressions.regression(path, DIGITS)]

    def by_dfo_ls(benchmark: Benchmark) -> float:
        options = {"init": benchmark.start, "scale": benchmark.start.abs() / 2}
        entry = replace(DFO_LS, seconds=2.0).enter(
            replace(benchmark, options=options), NIST_BUDGET, quick
        )
        return entry.evaluations

    def line(name: str, counts: list[list[float]], claims: str) -> list[object]:
        solved = ", ".join(str(sum(count < math.inf for count in each)) for each in counts)
        median = statistics.median_high(count for each in counts for count in each)
        missed = [b.name for b, *runs in zip(exact, *counts, strict=True) if math.inf in runs]
        return [name, solved, median, claims, ", ".join(missed)]

    run = partial(meter.measure, our_solver, budget=NIST_BUDGET)
    ours = [[run(each, seed=seed).evaluations for each in rounded] for seed in seeds]
    claims = [_claim(*pair, seed) for pair in zip(exact, rounded, strict=True) for seed in seeds]
    claimed = f"{claims.count('true')} true and {claims.count('false')} false, of {len(claims)}"
    lines = [line("AdaptiveCBO on `Terms`", ours, claimed)]
    lines.append(line(DFO_LS.name, [[by_dfo_ls(each) for each in rounded]], ""))
    header = ["solver", f"solved of {len(rounded)}, by seed", "median evaluations", "successes"]
    return report.table([*header, "missed in some run (name, start)"], lines)


def _claim(exact: Benchmark, rounded: Benchmark, seed: int) -> str:
    """Of a search with no restarts. A success is false if the exact model leads further down."""
    options = {"max_evaluations": NIST_BUDGET, "restarts": 0, "seed": seed, "progress": False}
    result = torchcbo.minimize(rounded.terms, rounded.basis, init=rounded.start, **options)
    if not result.success:
        return "none"
    if rounded.gap(result.x) > rounded.tolerance and nist.is_improvable(exact, result.x):
        print("false success:", rounded.name, seed, rounded.gap(result.x) / rounded.tolerance)
        return "false"
    return "true"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.inexact", description=__doc__)
    parser.add_argument("--only", choices=["costs", "nist"], help="measure one table")
    parser.add_argument("--quick", action="store_true", help="small rows; leave the docs alone")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # wild parameters overflow in most models
    if args.only != "nist":
        report.publish("inexact-costs", costs(args.quick), args.quick)
    if args.only != "costs" and os.environ.get("NIST_DIR"):
        table = regressions_printed(Path(os.environ["NIST_DIR"]), args.quick)
        report.publish("inexact-nist", table, args.quick)


if __name__ == "__main__":
    main()
