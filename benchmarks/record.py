"""What `record=` and `folder=` add to a call of a simulator, as the record grows."""

import argparse
import tempfile
import time
from pathlib import Path

import torch

import torchcbo
from benchmarks import report

PARTICLES, MODES = 25, 64


def simulate(point):
    return point[:20]


def milliseconds(simulator, calls, seed):
    """For each call, by the clock, since waits for the disk count."""
    generator = torch.Generator().manual_seed(seed)
    swarms = torch.randn(calls, MODES, dtype=torch.float64, generator=generator).split(PARTICLES)
    began = time.perf_counter()
    for swarm in swarms:
        simulator(swarm)
    return 1e3 * (time.perf_counter() - began) / calls


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.record", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer calls; leave the docs alone")
    quick = parser.parse_args(argv).quick
    sizes, timed = ((500, 2_000), 250) if quick else ((10_000, 100_000), 3_000)
    torch.set_num_threads(1)

    plain, rows, held = milliseconds(torchcbo.per_particle(simulate), timed, 0), [], 0
    with tempfile.TemporaryDirectory() as home:
        path, template = Path(home, "runs.sqlite"), Path(home, "template")
        for size in sizes:
            with torchcbo.per_particle(simulate, record=path) as simulator:
                milliseconds(simulator, size - held, seed=size)
            began, megabytes = time.perf_counter(), path.stat().st_size / 1e6
            with torchcbo.per_particle(simulate, record=path) as simulator:
                opening = time.perf_counter() - began
                new = milliseconds(simulator, timed, seed=size + 1)
            with torchcbo.per_particle(simulate, record=path) as simulator:
                replayed = milliseconds(simulator, timed, seed=size + 1)
            rows.append([size, new - plain, replayed, opening, megabytes])
            held = size + timed
        template.mkdir()
        for number in range(10):
            (template / f"input{number}").write_bytes(bytes(100_000))
        copying = milliseconds(torchcbo.per_particle(simulate, folder=template), timed // 10, 0)

    header = ["calls on record", "added to a new call, ms", "a replayed call, ms"]
    table = report.table([*header, "opening, s", "file, MB"], rows)
    folder = f"`folder=` with ten files of 100 kB adds {copying - plain:.2g} ms to a call."
    report.publish("record", f"{table}\n\n{folder}", quick)


if __name__ == "__main__":
    main()
