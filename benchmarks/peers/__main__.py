"""Run us and the peers side by side, and write the tables and the figure of docs/benchmarks.md.

The peers' runs are kept in runs/peers: the first call takes half an hour, and later ones repeat
only our own runs and the timings. Delete that folder to run the peers again.
"""

import argparse

import torch

from benchmarks import report
from benchmarks.peers import page, race
from benchmarks.peers.solvers import LBFGS, OURS, PYCMA


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small rows; leave the docs alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)

    rows = race.rows(quick)
    results = race.race(rows, None if quick else race.CACHE)
    timed = {
        row.key: _time(row, results[row.key])
        for row in rows
        if row.benchmark.basis.dim == (16 if quick else 256)
    }
    sections = {
        "peers": page.evaluations_table(rows, results),
        "ratios": page.ratios_table(timed),
    }
    for name, markdown in sections.items():
        report.publish(name, markdown, quick)
    folder = report.ROOT / ("runs" if quick else "docs/images")
    page.draw(results, folder / "resolution.png")
    print(f"\nfigure: {folder / 'resolution.png'}")


def _time(row: race.Row, entries: dict[str, race.Entry]) -> dict[str, race.Entry]:
    """Run the contenders again, one after another, since cached times are from another day."""
    contenders = {
        OURS: entries[OURS],
        "pycma": page.best(entries, PYCMA, "seconds"),
        LBFGS: entries[LBFGS],
    }
    return {name: race.enter([entry.setting], row) for name, entry in contenders.items()}


if __name__ == "__main__":
    main()
