"""What `vectorize` and `sharded` gain, and what a million parameters cost.

It needs Linux. The networks are in float32, and memory is the rise of a new process's peak.
"""

import argparse
import importlib
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torchcbo
from benchmarks import report

METHODS = (torchcbo.HilbertCBO, torchcbo.AdaptiveCBO)


def in_new_processes(function, *calls):
    """Run each tuple of arguments in a process of its own, all at once."""
    with ProcessPoolExecutor(len(calls), multiprocessing.get_context("spawn")) as pool:
        return [job.result() for job in [pool.submit(function, *call) for call in calls]]


def seconds_per_step(opt, closure, steps):
    opt.step(closure)
    began = time.perf_counter()
    for _ in range(steps):
        opt.step(closure)
    return (time.perf_counter() - began) / steps


def memory(field="VmHWM"):
    """This process's peak or, for VmRSS, present memory in bytes. Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", status)[1])


def network(sizes, batch, steps):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(*sizes[:2]), nn.Tanh(), nn.Linear(*sizes[1:]))
    x, y = torch.randn(batch, sizes[0]), torch.randn(batch, sizes[2])
    opt = torchcbo.HilbertCBO(model.parameters(), particles=64, scale=0.05)

    def loss(net):
        return nn.functional.mse_loss(net(x), y)

    plain = seconds_per_step(opt, lambda: loss(model), steps)
    batched = seconds_per_step(opt, torchcbo.vectorize(model, loss), steps)
    name = f"{'-'.join(map(str, sizes))}, batch of {batch}"
    return [name, 1e3 * plain, 1e3 * batched, plain / batched]


def cost(method, particles, size, steps, functions=False):
    """Seconds for a step, and peak memory in bytes. Only true in a new process."""

    def energy(swarm):
        return torch.linalg.vector_norm(swarm, dim=1) - swarm[:, 0]

    def space(dim):
        return torchcbo.SineBasis(dim) if functions else [torch.zeros(dim)]

    method(space(1000), seed=0).step(energy)  # lazy imports are not the optimizer's memory
    importlib.import_module("scipy.linalg")
    before = memory("VmRSS")
    seconds = seconds_per_step(method(space(size), particles=particles, seed=0), energy, steps)
    return seconds, memory() - before


def simulator(point):
    """Keeps a core busy for 20 ms, as a solver would."""
    end = time.thread_time() + 0.02
    while time.thread_time() < end:
        pass
    return point @ point


def on_rank(rank, size, meeting, steps):
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", init_method=f"file://{meeting}", rank=rank, world_size=size)
    opt = torchcbo.AdaptiveCBO(torchcbo.SineBasis(64), particles=24, seed=0)
    seconds = seconds_per_step(opt, torchcbo.sharded(torchcbo.per_particle(simulator)), steps)
    dist.destroy_process_group()
    return seconds


def on_ranks(size, steps):
    with tempfile.TemporaryDirectory() as folder:
        calls = [(rank, size, f"{folder}/meeting", steps) for rank in range(size)]
        return max(in_new_processes(on_rank, *calls))


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer steps; leave the docs alone")
    quick = parser.parse_args(argv).quick
    steps = 2 if quick else 15

    rows = [network((8, 16, 1), 32, 20 * steps), network((64, 32, 10), 128, 20 * steps)]
    header = ["step with 64 particles", "plain closure, ms", "`vectorize`, ms", "ratio"]
    tables = [report.table(header, rows)]

    rows = []
    for method in METHODS:
        for size in (10**6,) if quick else (10**5, 10**6):
            ((seconds, peak),) = in_new_processes(cost, (method, 26, size, steps))
            rows.append([f"`{method.__name__}`", size, 1e3 * seconds, peak / (26 * size * 4)])
    header = ["26 particles, float32", "parameters", "step, ms", "peak memory, in swarms"]
    tables.append(report.table(header, rows))

    one, two = on_ranks(1, steps), on_ranks(2, steps)
    header = ["`sharded` step", "one rank, ms", "two ranks, ms", "ratio"]
    tables.append(
        report.table(header, [["24 particles of 20 ms", 1e3 * one, 1e3 * two, one / two]])
    )
    report.publish("scaling", "\n\n".join(tables), quick)


if __name__ == "__main__":
    main()
