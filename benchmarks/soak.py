"""Run far past convergence, watching memory and NaN; then grow the swarm and the modes tenfold."""

import argparse

import torch

import torchcbo
from benchmarks import report
from benchmarks.scaling import METHODS, cost, in_new_processes, memory, seconds_per_step


def soak(method, dtype, steps):
    torch.set_num_threads(1)
    opt = method(torchcbo.SineBasis(16).to(dtype), seed=0)
    point = 1 / torch.arange(1, 17, dtype=dtype)

    def energy(swarm):
        return (swarm - point).square().sum(dim=1)

    seconds, peaks, finite = [], [], True
    for _ in range(10):
        seconds.append(seconds_per_step(opt, energy, steps // 10 - 1))
        peaks.append(memory())
        finite &= all(t.isfinite().all() for t in (opt.swarm, opt.consensus, opt.variance))
    if not finite or opt.failures:
        raise RuntimeError(f"{method.__name__} lost its numbers in {dtype}.")
    name = f"`{method.__name__}`, {str(dtype).removeprefix('torch.')}"
    gap = float(energy(opt.consensus[None]))
    return [name, 1e6 * seconds[0], 1e6 * seconds[-1], (peaks[-1] - peaks[0]) / 2**20, gap]


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps; leave the docs alone")
    quick = parser.parse_args(argv).quick
    steps = 1_000 if quick else 100_000

    rows = []
    for method in METHODS:
        rows += in_new_processes(
            soak, *[(method, t, steps) for t in (torch.float32, torch.float64)]
        )
    header = [f"{steps:,} steps, M = 16", "first tenth, µs a step", "last tenth, µs a step"]
    tables = [report.table([*header, "memory gained, MiB", "final gap"], rows)]

    rows = []
    for method, particles in zip(METHODS, (500, 24), strict=True):
        for size in [(particles, 1024), (10 * particles, 1024), (particles, 10_240)]:
            ((seconds, peak),) = in_new_processes(cost, (method, *size, 5 if quick else 100, True))
            rows.append([f"`{method.__name__}`", *size, 1e3 * seconds, peak / 2**20])
    tables.append(report.table(["float64", "particles", "modes", "step, ms", "memory, MiB"], rows))
    report.publish("soak", "\n\n".join(tables), quick)


if __name__ == "__main__":
    main()
