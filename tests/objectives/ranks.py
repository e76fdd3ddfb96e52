"""What each rank runs in test_cluster.py: `ranks.py FOLDER RANK SIZE SCENARIO...`."""

import math
import os
import random
import signal
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from torchcbo import (
    AdaptiveCBO,
    HilbertCBO,
    SineBasis,
    Terms,
    invert,
    minimize,
    per_particle,
    sharded,
)


def energy(swarm):
    assert len(swarm) > 0
    return (swarm - 0.3).abs().amax(dim=1) + (swarm[:, 0] * swarm[:, 1]).square()


def swarms(wrap=sharded):
    finals = []
    for method in (HilbertCBO, AdaptiveCBO):
        for particles, dtype in ((2, torch.float64), (7, torch.float32), (24, torch.float64)):
            opt = method(SineBasis(12).to(dtype), particles=particles, seed=0)
            for _ in range(15):
                opt.step(wrap(energy))
            finals.append(opt.state_dict())
    return finals


def search(wrap=sharded, **options):
    objective = wrap(energy)
    result = minimize(lambda x: objective(x), SineBasis(12), max_evaluations=600, seed=0, **options)
    return result.x, result.nfev, result.nit, result.message


def outcome(opt, objective):
    try:
        opt.step(sharded(objective))
    except BaseException as error:
        return type(error).__name__, str(error), opt.steps
    return None


def errors():
    def raising(error):
        def objective(swarm):
            if rank == 1:
                raise error
            return energy(swarm)

        return objective

    opt = HilbertCBO(SineBasis(3), particles=6, seed=0)
    return {
        "seeds": outcome(HilbertCBO(SineBasis(3), seed=int(rank == 2)), energy),
        "sizes": outcome(HilbertCBO(SineBasis(3), particles=4 + rank, seed=0), energy),
        "raises": outcome(opt, raising(ZeroDivisionError("solver broke"))),
        "interrupt": outcome(opt, raising(KeyboardInterrupt())),
        "shape": outcome(opt, lambda x: energy(x) if rank else x),
        "parts": outcome(opt, lambda x: Terms(zero=x) if rank < 2 else Terms(residuals=x)),
        "lengths": outcome(opt, lambda x: Terms(zero=x[:, : 1 + rank])),
        "one point": outcome(HilbertCBO(SineBasis(4), particles=12, seed=0), lambda x: x[0] * x[1]),
        "afterwards": outcome(opt, energy),
    }


def slices():
    seen = []
    sharded(lambda x: (seen.extend(x[:, 0].tolist()), x[:, 0])[1])(torch.arange(7.0)[:, None])
    group = dist.new_group([1, 2])
    return seen, rank and sharded(lambda x: x[:, 0] + rank, group)(torch.zeros(4, 1)).tolist()


def carried(wrap=sharded):
    def point(x):
        if x[0] < 2:
            return math.nan
        return Terms(x[0], residuals=x[:, None] * [1, 1j], nonpositive=x[:0], tolerance=0.5)

    def batched(x):
        return Terms(zero=x[:, :1].bfloat16(), nonpositive=x.T.contiguous().T)

    # Of four rows, the first rank gets the two that fail. Of one, two ranks get none.
    swarm, found = torch.arange(8.0).view(2, 4).T, []
    for objective in (wrap(per_particle(point)), wrap(batched)):
        found += [vars(objective(rows)) for rows in (swarm, swarm[3:], swarm[:1])]
    return found, wrap(lambda x: x * 2)(swarm[:3])


def outputs():
    own = folder / f"rank{rank}"
    return search(
        log_dir=own / "logs",
        checkpoint=own / "search.pt",
        progress=True,
        callback=lambda opt: rank == 1 and opt.steps == 4,
    )


def recorded():
    """Two jobs of a noisy simulator on one record. All ranks are asked for the same point."""
    jobs = []
    for _ in range(2):
        noisy = per_particle(lambda x: random.gauss(x[0], 1), record=folder / "runs.sqlite")
        with noisy:
            jobs.append([sharded(noisy)(torch.ones(7, 1)) for _ in range(3)])
    dist.barrier()
    return jobs, noisy.runs()["output"]


def inverted():
    """One rank is out of time, gets Ctrl-C between two batches, or draws. The others don't."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    calls, press_at, shared = [], [0], sharded(torch.sinh)

    def model(swarm):
        predictions = shared(swarm)
        calls.append(len(swarm))
        if rank == 1 and len(calls) == press_at[0]:
            signal.raise_signal(signal.SIGINT)
        return predictions

    def run(call=0, **options):
        press_at[0] = call and len(calls) + call
        return invert(model, [1, 0.5], SineBasis(2), error=0.1, seed=0, **options)

    whole, batches = run(checkpoint=folder / "invert.pt"), len(calls)
    dist.barrier()
    found = [run(checkpoint=folder / "invert.pt"), run(1), run(batches - 1)]
    found.append(run(max_seconds=1e-9 if rank == 1 else 1e9))
    press_at[0] = len(calls) + 2
    found.append(minimize(lambda x: model(x).square().sum(dim=1), SineBasis(2), seed=0))
    whole.draw(rank)
    press_at[0] = len(calls) + 60
    return [one.message for one in found], whole.sample(1000).draws


def levels(wrap=sharded):
    """Every rank evaluates all of the coarse level, and still only the first may write."""
    models, found = [lambda x: 1.001 * x.sinh(), wrap(torch.sinh)], []
    objectives = [lambda x, model=model: Terms(residuals=model(x) - 1) for model in models]
    own = {"checkpoint": folder / f"levels-of-{rank}.pt"} if wrap is sharded else {}
    found.append(minimize(objectives, SineBasis(2), tol=1e-6, seed=0, **own).x)
    posterior = invert(models, [1, 0.5], SineBasis(2), error=0.1, seed=0)
    return [*found, posterior.x, posterior.sample(1000).draws]


def killed():
    def die(opt):
        if opt.steps == 9:
            dist.barrier()
            os.kill(os.getpid(), signal.SIGKILL)

    search(checkpoint=folder / "killed.pt", callback=die)


def resumed():
    steps = []
    return search(checkpoint=folder / "killed.pt", callback=lambda o: steps.append(o.steps)), steps


if __name__ == "__main__":
    folder, rank, size = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
    store = dist.FileStore(str(folder / f"store{size}"), size)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=size, timeout=timedelta(minutes=2)
    )
    for name in sys.argv[4:]:
        torch.save(globals()[name](), folder / f"{name}{rank}.pt")
    dist.destroy_process_group()
