"""Fit named numbers of a program that works on files, prints six digits, and fails now and then.

Kill it and start it again: no finished run is repeated, but for one to recognize the program.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import torchcbo


def run(values):  # a dict of floats; each call has its own copy of the folder
    Path("input.json").write_text(json.dumps(values))
    subprocess.run([sys.executable, "-S", "solver.py"], check=True, capture_output=True)
    return np.loadtxt("temperatures.txt")


# Made with a conductivity of 1.5 at the base and 0.6 at the tip, and a contact resistance of 0.02.
measured = [0.087, 0.145, 0.205, 0.262, 0.309, 0.356, 0.395, 0.423, 0.442, 0.453]
files = {"folder": Path(__file__).parent / "rod", "record": "runs/examples/named-rod.sqlite"}

unknowns = torchcbo.Unknowns(base=1.0, tip=stats.loguniform(0.1, 10), contact=stats.uniform(0, 0.1))
simulator = torchcbo.per_particle(run, values=unknowns, workers=2, on_error="fail", **files)
posterior = torchcbo.invert(simulator, measured, unknowns, error=0.002, seed=0)
print(posterior)

table = posterior.summary()
assert (np.abs(np.subtract(table["value"], [1.5, 0.6, 0.02])) < np.multiply(3, table["std"])).all()
