"""The optimizers' own time, objective excluded, beside CBXpy's and pycma's; and the import's.

Times are medians of wall time, from alternating bursts of steps. CBXpy gets the same noise, as a
numpy function; numpy uses one core for such work. pycma has its defaults and the same prior, and
both run to the tolerance.

The small step is mostly Python: the checks and the bookkeeping. The large update is four torch
operations on each block, so it costs about four passes or more. Compiling it would take longer than
most runs. A step of the drift costs more than a Gibbs step, and a run on source is a few of those.
"""

import argparse
import statistics
import subprocess
import sys
import time

import cma
import numpy as np
import torch
from cbx.dynamics import CBO
from threadpoolctl import threadpool_limits

import torchcbo
from benchmarks import problems, report

LR, SIGMA, ALPHA = 0.01, 0.1, 1e9


class Stopwatch:
    """An objective that adds up its own time, so that it can be taken off a step's."""

    def __init__(self, energy):
        self.energy, self.seconds = energy, 0.0

    def __call__(self, swarm):
        began = time.perf_counter()
        energies = self.energy(swarm)
        self.seconds += time.perf_counter() - began
        return energies


def own_time(step, objective=None):
    before, began = objective.seconds if objective else 0, time.perf_counter()
    step()
    return time.perf_counter() - began - ((objective.seconds if objective else 0) - before)


def medians(contenders, rounds, burst):
    """Time `(step, objective)` pairs in alternating bursts, so that all meet the same machine."""
    times = [[] for _ in contenders]
    for _ in range(rounds):
        for spent, contender in zip(times, contenders, strict=True):
            spent += [own_time(*contender) for _ in range(burst + 1)][1:]
    return [statistics.median(spent) for spent in times]


def hilbert_step(particles, modes, common, rounds, burst):
    """Seconds for our step, for CBXpy's with the same noise, and for one in-place pass."""
    noise = torchcbo.TraceClassNoise.power_law(modes, common=common)
    opt = torchcbo.HilbertCBO(
        torchcbo.SineBasis(modes), noise, particles=particles, lr=LR, sigma=SIGMA, seed=0
    )
    ours = Stopwatch(lambda x: torch.linalg.vector_norm(x, dim=1))
    theirs = Stopwatch(lambda x: np.sqrt(np.einsum("...k,...k", x, x)))
    rng, deviations = np.random.default_rng(0), noise.eigenvalues.sqrt().numpy()

    def same_noise(dynamic):
        draws = rng.standard_normal(modes if common else dynamic.drift.shape) * deviations
        return np.sqrt(LR) * np.linalg.norm(dynamic.drift, axis=-1, keepdims=True) * draws

    peer = CBO(
        theirs,
        f_dim="3D",
        x=opt.ask().numpy(),
        noise=same_noise,
        dt=LR,
        sigma=SIGMA,
        alpha=ALPHA,
        verbosity=0,
    )
    spare = opt.ask()
    contenders = [(lambda: opt.step(ours), ours), (peer.step, theirs), (lambda: spare.add_(1),)]
    return medians(contenders, rounds, burst)


def adaptive_evaluation(benchmark, seeds):
    """Own seconds for each evaluation of a run to the tolerance, ours and pycma's."""
    ours, theirs = [], []
    for seed in range(seeds):
        opt = torchcbo.AdaptiveCBO(benchmark.basis, seed=seed, **benchmark.options)
        objective, spent = Stopwatch(benchmark.energy), 0.0
        while benchmark.gap_of(opt.best_energy) > benchmark.tolerance:
            spent += own_time(lambda: opt.step(objective), objective)  # noqa: B023
        ours.append(spent / opt.evaluations)

        options = {"CMA_stds": benchmark.prior.numpy(), "seed": seed + 1, "verbose": -9}
        peer, spent = cma.CMAEvolutionStrategy(np.zeros(benchmark.basis.dim), 1.0, options), 0.0
        while benchmark.gap_of(peer.best.f) > benchmark.tolerance:
            began = time.perf_counter()
            points = peer.ask()
            asked = time.perf_counter()
            energies = benchmark.energy(torch.from_numpy(np.array(points))).tolist()
            evaluated = time.perf_counter()
            peer.tell(points, energies)
            spent += time.perf_counter() - evaluated + asked - began
        theirs.append(spent / peer.countevals)
    return statistics.median(ours), statistics.median(theirs)


def import_time(repeats):
    code = "import time, torch; t = time.time(); import torchcbo; print(time.time() - t)"
    runs = [subprocess.check_output([sys.executable, "-c", code]) for _ in range(repeats)]
    return statistics.median(map(float, runs))


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats; leave the docs alone")
    quick = parser.parse_args(argv).quick
    rounds = 1 if quick else 7
    threadpool_limits(1, "blas")  # more threads slow pycma's small matrices down

    rows = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        for particles, modes, common in [
            (20_000, 175, True),
            (20_000, 175, False),
            (500, 10, True),
        ]:
            burst = 8 if particles > 500 else 60
            ours, peer, one_pass = hilbert_step(particles, modes, common, rounds, burst)
            case = f"{particles:,} x {modes}, {'common' if common else 'independent'} noise"
            passes = ours / one_pass if particles > 500 else ""
            rows.append([case, threads, 1e3 * ours, 1e3 * peer, peer / ours, passes])
    header = ["`HilbertCBO` step", "threads", "ours, ms", "CBXpy, ms", "ratio", "in-place passes"]
    steps = report.table(header, rows)

    rows = []
    for build in (problems.source, problems.darcy, problems.rough):
        benchmark = build(64)
        ours, peer = adaptive_evaluation(benchmark, 1 if quick else 3)
        rows.append([f"{benchmark.name}, M = 64", 1e6 * ours, 1e6 * peer, peer / ours])
    header = ["`AdaptiveCBO`, own time for each evaluation", "ours, µs", "pycma, µs", "ratio"]
    loading = f"`import torchcbo`, after torch, takes {import_time(rounds):.3f} s."
    report.publish("speed", "\n\n".join([steps, report.table(header, rows), loading]), quick)


if __name__ == "__main__":
    main()
