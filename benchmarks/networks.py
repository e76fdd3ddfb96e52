"""Networks trained and tuned by `AdaptiveCBO`'s defaults, beside ES and PGPE tuned on each job."""

import argparse
import functools
import statistics
from collections.abc import Callable
from dataclasses import replace

import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchcbo
from benchmarks import report, scaling
from benchmarks.peers.strategies import ES, PGPE, Strategy
from benchmarks.problems.networks import JOBS, Job

# A peer tries each deviation with each ratio of Adam's learning rate to it.
SIGMAS, RATES = (0.01, 0.03, 0.1, 0.3), (0.1, 0.3)


def ours(job: Job) -> None:
    opt = torchcbo.AdaptiveCBO(job.weights)
    while opt.evaluations < job.budget:
        opt.step(job.objective)


def peer(kind: type[Strategy], sigma: float, rate: float, job: Job) -> None:
    strategy = kind(parameters_to_vector(job.weights), sigma, sigma * rate)
    while strategy.evaluations < job.budget:
        strategy.step(job.objective)
        vector_to_parameters(strategy.centre.clone(), job.weights)


@torch.no_grad()
def score(make: Callable[[], Job], train: Callable[[Job], None], seed: int) -> float:
    torch.manual_seed(seed)
    job = make()
    train(job)
    return job.score()


def row(make: Callable[[], Job], quick: bool) -> list[str]:
    """The score at the start, and each solver's. A peer is tuned on a seed that doesn't count."""
    solvers = [lambda job: None, ours]
    settings = [(0.1, 0.1)] if quick else [(sigma, rate) for sigma in SIGMAS for rate in RATES]
    for kind in (ES, PGPE):
        tried = [functools.partial(peer, kind, *setting) for setting in settings]
        solvers.append(max(tried, key=lambda train: score(make, train, 0)))
    seeds = (1,) if quick else (1, 2, 3)
    means = [round(statistics.fmean(score(make, train, s) for s in seeds), 1) for train in solvers]
    return [f"**{mean}**" if mean == max(means[1:]) else f"{mean}" for mean in means]


def peaks(width: int, dtype: torch.dtype) -> list[float]:
    """Bytes for each weight, the model's own included. Only true in a new process."""

    def loss(net: torch.nn.Linear) -> torch.Tensor:
        return net(torch.ones(4, net.in_features, dtype=dtype)).float().square().mean()

    torch.set_num_threads(1)
    small = torch.nn.Linear(200, 200, dtype=dtype)  # lazy imports are not the optimizer's memory
    torchcbo.AdaptiveCBO(small.parameters()).step(torchcbo.vectorize(small, loss))
    before = scaling.memory("VmRSS")
    model = torch.nn.Linear(width, 4_000, dtype=dtype)
    opt, found = torchcbo.AdaptiveCBO(model.parameters()), []
    for closure in (lambda: loss(model), torchcbo.vectorize(model, loss, chunk_size=2)):
        opt.step(closure)
        opt.state_dict()
        found.append((scaling.memory() - before) / model.weight.numel())
    return found


def memory_table(quick: bool) -> str:
    width, rows = 100 if quick else 5_000, []
    for name in ("float32", "bfloat16"):
        (found,) = scaling.in_new_processes(peaks, (width, getattr(torch, name)))
        rows.append([f"{4_000 * width:,} in {name}", *found])
    return report.table(["peak bytes for each weight", "plain closure", "`chunk_size=2`"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)
    rows = []
    for name, make in JOBS.items():
        sized = (lambda make=make: replace(make(), budget=260)) if quick else make
        weights = len(parameters_to_vector((job := sized()).weights))
        rows.append([name, weights, job.budget, *row(sized, quick)])
    header = ["job", "weights", "evaluations", "start", "AdaptiveCBO", "ES with Adam", "PGPE"]
    report.publish("networks", f"{report.table(header, rows)}\n\n{memory_table(quick)}", quick)


if __name__ == "__main__":
    main()
