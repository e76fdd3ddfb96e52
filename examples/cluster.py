"""Share a slow simulator out over ranks: torchrun --nproc-per-node 2 examples/cluster.py

Kill it and start it again, with any number of ranks or with plain python: it resumes.
"""

import argparse
import os
import time
from pathlib import Path

import numpy as np
import torch.distributed as dist

import torchcbo

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="no delay in the simulator")
parser.add_argument("--output", type=Path, default=Path("runs/cluster"))
args = parser.parse_args()

basis = torchcbo.SineBasis(64)
wanted = basis.project(lambda x: 4 * x * (1 - x)).numpy()


def simulate(coefficients: np.ndarray) -> float:
    time.sleep(0 if args.quick else 0.02)  # where a real solver would run
    return float(np.square(coefficients - wanted).sum())


if "RANK" in os.environ:  # started by torchrun
    dist.init_process_group("gloo")

result = torchcbo.minimize(
    torchcbo.sharded(torchcbo.per_particle(simulate)),
    basis,
    target=1e-5,
    max_evaluations=5_000,
    checkpoint=args.output / "search.pt",
    log_dir=args.output,
    seed=0,  # the same on every rank
)

if os.environ.get("RANK", "0") == "0":
    print(f"{result.message} Misfit {result.fun!r} after {result.nfev} evaluations.")
if dist.is_initialized():
    dist.destroy_process_group()
assert result.success
