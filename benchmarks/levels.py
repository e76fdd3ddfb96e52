"""What a list of levels saves of the last one's evaluations, and how true its estimates are.

Gaps and deviations are measured against the fine model alone. `least_squares` starts from its own
coarse answer, and stops at `GAP`, with no check. On 256 x 256, the time of the fine model alone is
its count on 64 x 64 times the cost of a solve. The chains follow 16 x 16 and 64 x 64, and their
effective size is the least of any coefficient's. `minimize` has three seeds, and the 8 x 8 row one.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from benchmarks import report
from benchmarks.problems import meshes
from torchcbo import Field, Posterior, Result, invert, minimize

GAP = 0.2  # in the negative log posterior


class Arrived(Exception):
    """The peer is within `GAP`."""


def peer(models: list[Callable], data: Tensor, field: Field, error: float, least: float) -> int:
    """The fine solves of `least_squares` from its own coarse answer, to `GAP` above `least`."""
    spread, solves = meshes.deviations(field), 0

    def residuals(z: np.ndarray, model: Callable) -> np.ndarray:
        return np.append((model(spread * torch.from_numpy(z)[None])[0] - data) / error, z)

    def fine(z: np.ndarray) -> np.ndarray:
        nonlocal solves
        solves, values = solves + 1, residuals(z, models[1])
        if values @ values / 2 <= least + GAP:
            raise Arrived
        return values

    start = least_squares(residuals, np.zeros(field.dim), args=(models[0],)).x
    with suppress(Arrived):
        least_squares(fine, start)
    return solves


def deviation_error(posterior: Posterior, exact: Posterior) -> float:
    """The largest share by which a coefficient's deviation is off."""
    ours, theirs = (one.draw(4000, seed=0).std(dim=0) for one in (posterior, exact))
    return float((ours / theirs - 1).abs().max())


def spread_of(counts: list[int]) -> str:
    return report.with_range(statistics.median_low(counts), counts)


def inversions(quick: bool) -> str:
    field, on = meshes.aquifer()
    fine, lines = on(24 if quick else 64), []
    for error, cells in [(0.01, 16)] if quick else [(0.01, 16), (0.002, 16), (0.002, 8)]:
        data, coarse = meshes.measured(field, on(32 if quick else 128), error), on(cells)
        alone = invert(fine, data, field, error=error, seed=0)
        seeds = range(1 if quick or cells == 8 else 5)
        runs = [invert([coarse, fine], data, field, error=error, seed=seed) for seed in seeds]
        lines.append(
            [
                f"{cells} x {cells}, errors of {error}",
                spread_of([run.nfev for run in runs]),
                statistics.median_low(run.levels[0].nfev for run in runs),
                round(max(max(run.fun for run in runs) - alone.fun, 0.0), 3),
                f"{max(deviation_error(run, alone) for run in runs):.0%}",
                alone.nfev,
                peer([coarse, fine], data, field, error, alone.fun),
            ]
        )
    header = ["`invert` on 64 x 64, after", "fine solves", "coarse solves", "worst gap"]
    return report.table([*header, "worst deviation", "fine alone", "`least_squares`"], lines)


def costs(quick: bool) -> str:
    field, on = meshes.aquifer()
    cells, error, budget = ((8, 16, 24), 0.01, 400) if quick else ((16, 32, 256), 0.002, 2_400)
    data, models = meshes.measured(field, on(cells[1] * 4), error), [on(n) for n in cells]
    began = time.process_time()
    invert(models, data, field, error=error, seed=0)
    seconds, began = time.process_time() - began, time.process_time()
    models[-1](torch.zeros(4, field.dim, dtype=torch.float64))
    solve, fine = (time.process_time() - began) / 4, on(16 if quick else 64)
    alone = invert(fine, data, field, error=error, seed=0)
    chains = [
        posterior.sample(budget, seed=0)
        for posterior in (invert([models[0], fine], data, field, error=error, seed=0), alone)
    ]
    lines = [
        ["CPU seconds of `invert` on 16, 32 and 256 cells a side", seconds, alone.nfev * solve],
        [
            f"solves on 64 x 64 for each effective sample, of {budget:,}",
            *(one.nfev / float(one.effective_size.min()) for one in chains),
        ],
    ]
    return report.table([f"errors of {error}", "with levels", "fine alone"], lines)


def minimizations(quick: bool) -> str:
    rows = [
        ("catenary", meshes.catenary(), (96, 24, 768), 1e-5),
        ("catenary on posts", meshes.catenary(floor=-0.48), (96, 24, 768), 1e-5),
        ("chain, as `Terms`", meshes.chain(), (256, 128, 1024), 1e-4),
        ("darcy, as `Terms`", meshes.darcy(), (128, 32, 2048), 1e-5),
        ("darcy, as one number", meshes.darcy(scalar=True), (128, 32, 2048), 1e-5),
        ("l1fit, as one number", meshes.l1fit(), (128, 32, 1024), 1e-3),
        ("darcy in 64 modes, as `Terms`", meshes.darcy(64), (128, 32, 2048), None),
        ("darcy in 64 modes, as one number", meshes.darcy(64, True), (128, 32, 2048), None),
    ]
    lines = []
    for name, (space, on), (good, poor, fine), tol in rows[3:4] if quick else rows:
        counts = []
        for levels in ([good, fine], [poor, fine], [fine]):
            objectives = [on(points) for points in levels]
            runs = [minimize(objectives, space, tol=tol, seed=seed) for seed in range(3)]
            failed = sum(not run.success for run in runs)
            counts.append(
                spread_of([run.nfev for run in runs]) + f", {failed} failed" * bool(failed)
            )
        lines.append([name, tol or "none", f"{good}; {poor}; {fine:,}", *counts])
    header = ["`minimize`", "`tol`", "points: good; poor; fine", "after good", "after poor"]
    return report.table([*header, "fine alone"], lines)


def estimates(quick: bool) -> str:
    lines, error = [], 0.002
    field, exact = meshes.rod(16)
    data = meshes.measured(field, exact(5120), error)
    limit = invert(exact(5120), data, field, error=error, seed=0)
    precision = torch.linalg.inv(limit.draw(100_000, seed=0).T.cov())
    for order, cells in ((1, (320, 640, 1280)), (2, (20, 40, 80)))[: 1 if quick else 2]:
        models = [meshes.rod(16, order)[1](n) for n in cells]
        posterior, last = (invert(m, data, field, error=error, seed=0) for m in (models, models[2]))
        truth = math.sqrt((last.x - limit.x) @ precision @ (last.x - limit.x))
        lines.append([f"`invert` on a rod, order {order}", posterior.discretization_error, truth])
    for name, (space, on), points in (
        ("darcy", meshes.darcy(16), (32, 64, 128)),
        ("chain", meshes.chain(8), (32, 64, 128)),
    ):
        result = minimize([on(n) for n in points], space, tol=1e-9, seed=0)
        truth = abs(result.fun - minimize(on(4096), space, tol=1e-9, seed=0).fun)
        lines.append([f"`minimize` on {name}, order 2", result.discretization_error, truth])
    return report.table(["three levels", "`discretization_error`", "truth"], lines)


def truncations(quick: bool) -> str:
    def least(modes: int, problem: Callable) -> Result:
        space, on = problem(modes)
        return minimize(on(1024), space, seed=0)

    lines = []
    for name, problem in [
        ("darcy", meshes.darcy),
        ("catenary", meshes.catenary),
        ("catenary on posts", partial(meshes.catenary, floor=-0.48)),
    ][: 1 if quick else 3]:
        limit, results = least(128, problem).fun, [least(m, problem) for m in (8, 16, 32)]
        lines.append([name, *(f"{r.truncation_error:.1e}; {r.fun - limit:.1e}" for r in results)])
    return report.table(["`truncation_error`; what 128 modes gain", "8 modes", "16", "32"], lines)


TABLES = {
    "levels-invert": inversions,
    "levels-costs": costs,
    "levels-minimize": minimizations,
    "levels-estimates": estimates,
    "levels-truncation": truncations,
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.levels", description=__doc__)
    parser.add_argument("--only", choices=TABLES, help="measure one table")
    parser.add_argument("--quick", action="store_true", help="small rows; leave the docs alone")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*(too coarse|not mixed)")
    for name in [args.only] if args.only else TABLES:
        report.publish(name, TABLES[name](args.quick), args.quick)


if __name__ == "__main__":
    main()
