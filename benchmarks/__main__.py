"""Measure everything on docs/benchmarks.md, and rewrite its tables and its figures."""

import argparse
import subprocess
import sys

SCRIPTS = (
    "peers",
    "evaluations",
    "terms",
    "nist",
    "certified",
    "cutest",
    "basins",
    "inexact",
    "unknowns",
    "inverse",
    "real_data",
    "budget",
    "posteriordb",
    "levels",
    "variants",
    "networks",
    "speed",
    "scaling",
    "soak",
    "record",
    "paper",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
flags = ["--quick"] * parser.parse_args().quick

# A process each, so that no benchmark inherits another's threads or memory.
for name in SCRIPTS:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *flags], check=True)
