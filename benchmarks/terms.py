"""Evaluations to a tolerance on residuals and constraints, for us and the solvers made for them.

The peers' runs are kept in runs/peers, so only the first call makes them. For the published
Aristoff-Bangerth measurements, name the folder of z_hat.txt in ARISTOFF_BANGERTH_DIR.

We have twenty seeds on cstr. Where solves fail at random, the peers have five like us.
"""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy import optimize

from benchmarks import problems, report
from benchmarks.evaluations import summary
from benchmarks.peers import structured
from benchmarks.peers.structured import COBYQA, DFO_LS, LEAST_SQUARES, PYCMA, SLSQP, Contest
from benchmarks.problems import Benchmark
from benchmarks.scaling import in_new_processes, memory
from torchcbo.objectives.table import value_of

BUDGET = 20_000
LONG_BUDGET = 100_000  # for noise, and for the peers that take no derivatives of constraints
QUICK_BUDGET = 1_000
CONSTRAINED = (problems.chain, problems.bryson, problems.obstacle)
OURS = "AdaptiveCBO on `Terms`"


def ours(make: Callable[[int], Benchmark], budget: int, seeds: int, scalar: bool = False) -> str:
    """`make` gives each seed its benchmark."""
    counts = [problems.cost(make(seed), budget, seed, scalar) for seed in range(seeds)]
    return summary(counts, budget)


def on(benchmark: Benchmark, quick: bool, seeds: int = 5, budget: int = BUDGET) -> str:
    return ours(lambda _: benchmark, *((QUICK_BUDGET, 1) if quick else (budget, seeds)))


def residuals(quick: bool) -> str:
    rows = [partial(problems.source, modes) for modes in (64, 256, 1024, 4096)]
    rows += [partial(problems.darcy, modes) for modes in (64, 256, 1024)]
    rows += [problems.aristoff_bangerth]
    rows += [partial(problems.l_shape, *size) for size in problems.L_SHAPES]
    contest, peers, lines = Contest(quick), (LEAST_SQUARES, DFO_LS), []
    for make in [partial(problems.darcy, 16)] if quick else [*rows, problems.cstr]:
        benchmark = make()
        # The reactor has a second minimum, so what matters there is how many runs escape it.
        own = on(benchmark, quick, 20, 3_000) if make is problems.cstr else on(benchmark, quick)
        cells = [contest.cell(peer, benchmark, BUDGET) for peer in peers]
        lines.append([benchmark.name, benchmark.basis.dim, own, *cells])
    return report.table(["residuals", "M", OURS, *(peer.name for peer in peers)], lines)


def constraints(quick: bool) -> str:
    contest, peers, lines = Contest(quick), (SLSQP, COBYQA, PYCMA), []
    for make in CONSTRAINED[:1] if quick else CONSTRAINED:
        for modes in [16] if quick else [64, 256, 1024]:
            benchmark = make(modes)
            cells = [contest.cell(peer, benchmark, LONG_BUDGET) for peer in peers]
            lines.append([benchmark.name, modes, on(benchmark, quick), *cells])
    return report.table(["constraints", "M", OURS, *(peer.name for peer in peers)], lines)


def absolute(quick: bool) -> str:
    rows = [partial(problems.absolute_l1fit, modes) for modes in (64, 4096)]
    lines = []
    for make in rows[:1] if quick else [*rows, problems.layers]:
        benchmark, peer = make(), ""
        if make is problems.layers:  # a dense matrix for l1fit's 1,024 slacks takes too long
            peer = summary([slsqp_with_slacks(benchmark)], BUDGET)
        lines.append([benchmark.name, benchmark.basis.dim, on(benchmark, quick), peer])
    return report.table(["absolute values", "M", OURS, "SLSQP, with slacks"], lines)


def slsqp_with_slacks(benchmark: Benchmark) -> float:
    """Its evaluations on the smooth form: least |residuals|^2 / 2 + sum(t), with |absolute| <= t.

    Only the coefficients are differenced, and a point that is asked for twice counts once.
    """
    modes, prior, gaps = benchmark.basis.dim, benchmark.prior.numpy(), []

    @cache
    def outputs(*point: float) -> np.ndarray:
        terms = benchmark.terms(torch.tensor(prior * point)[None])
        gaps.append(benchmark.gap_of(float(value_of(terms))))
        return np.append(float(terms.residuals.square().sum()) / 2, terms.absolute[0])

    def jacobian(z: np.ndarray) -> np.ndarray:
        return optimize.approx_fprime(z[:modes], lambda point: outputs(*point))

    entries = outputs(*np.zeros(modes))[1:]
    unit = gaps[0] / 100  # or its first step overflows
    signs, slacks = np.repeat([[1], [-1]], len(entries), 0), np.tile(np.eye(len(entries)), (2, 1))
    optimize.minimize(
        lambda z: (outputs(*z[:modes])[0] + z[modes:].sum()) / unit,
        np.append(np.zeros(modes), np.abs(entries)),
        jac=lambda z: np.append(jacobian(z)[0], np.ones(len(entries))) / unit,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda z: slacks @ z[modes:] + signs[:, 0] * np.tile(outputs(*z[:modes])[1:], 2),
            "jac": lambda z: np.hstack([signs * np.tile(jacobian(z)[1:], (2, 1)), slacks]),
        },
        options={"maxiter": BUDGET // modes, "ftol": 1e-12},
    )
    return next((n for n, gap in enumerate(gaps, 1) if gap <= benchmark.tolerance), math.inf)


def unreliable(quick: bool) -> str:
    modes, budget, seeds = (16, QUICK_BUDGET, 1) if quick else (64, LONG_BUDGET, 5)

    def roughly(seed: int) -> Benchmark:
        noisy = problems.noisy_darcy(modes, seed)
        name = f"{noisy.name}, to 100 times the tolerance"
        return replace(noisy, name=name, tolerance=100 * noisy.tolerance)

    rows = [partial(problems.failing_darcy, modes), roughly, partial(problems.noisy_darcy, modes)]
    contest, peers, lines = Contest(quick), (LEAST_SQUARES, DFO_LS), []
    for make in rows[:2] if quick else rows:
        own = [ours(make, budget, seeds, scalar) for scalar in (False, True)]
        # The failures are random, so every solver needs several runs. Noise uses up the seconds.
        limits = {"seeds": 1 if make(0).noisy else 5, "seconds": 10.0}
        cells = [contest.cell(replace(peer, **limits), make(0), BUDGET) for peer in peers]
        lines.append([make(0).name, *own, *cells])
    header = [f"M = {modes}", OURS, "on one number", *(peer.name for peer in peers)]
    return report.table(header, lines)


def restated(quick: bool) -> str:
    forms = {
        "times 1e6": partial(problems.rescaled, power=6),
        "times 1e-6": partial(problems.rescaled, power=-6),
        "three times over": problems.repeated,
    }
    contest, lines = Contest(quick), []
    for make in CONSTRAINED[:1] if quick else CONSTRAINED:
        given = make(16 if quick else 64)
        benchmarks = [restate(given) for restate in forms.values()]
        lines.append([given.name, OURS, *(on(each, quick) for each in benchmarks)])
        lines.append(["", SLSQP.name, *(contest.cell(SLSQP, each, BUDGET) for each in benchmarks)])
    return report.table(["M = 64", "solver", *forms], lines)


def resources(kind: str, size: int, budget: int) -> list[object]:
    """One run's evaluations, CPU seconds and rise of peak memory. Only true in a new process."""
    torch.set_num_threads(1)
    make = {
        "residuals": problems.curve_fit,
        "absolute values": partial(problems.absolute_l1fit, 64),
        "inequalities": partial(problems.bryson, 64),
    }[kind]
    problems.cost(make(100), 300, seed=0)  # lazy imports are not the optimizer's
    benchmark = make(size)
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")  # resets the peak, which building the problem has raised
    before, began = memory("VmRSS"), time.process_time()
    count = problems.cost(benchmark, budget, seed=0)
    seconds, peak = time.process_time() - began, (memory() - before) / 2**20
    evaluations = count if count < math.inf else f"over {budget:,}"
    return [f"{benchmark.name}, {size:,} {kind}", evaluations, seconds, peak]


def sizes(quick: bool) -> str:
    rows = [("residuals", 10**3), ("residuals", 10**4), ("residuals", 10**5)]
    rows += [("absolute values", 10**4), ("absolute values", 10**5)]
    rows += [("inequalities", 10**2), ("inequalities", 10**3), ("inequalities", 10**4)]
    lines = [
        in_new_processes(resources, (*row, QUICK_BUDGET if quick else BUDGET))[0]
        for row in (rows[:1] if quick else rows)
    ]
    return report.table(["many outputs, M = 64", "evaluations", "seconds", "memory, MiB"], lines)


TABLES = {
    "terms-residuals": residuals,
    "terms-constraints": constraints,
    "terms-absolute": absolute,
    "terms-unreliable": unreliable,
    "terms-restated": restated,
    "terms-sizes": sizes,
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.terms", description=__doc__)
    parser.add_argument("--only", choices=TABLES, help="measure one table")
    parser.add_argument("--quick", action="store_true", help="small rows; leave the docs alone")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    for name in [args.only] if args.only else TABLES:
        markdown = TABLES[name](args.quick)
        if name == "terms-constraints":
            markdown += f"\n\nMeasured with {structured.versions()}."
        report.publish(name, markdown, args.quick)


if __name__ == "__main__":
    main()
