"""Invert with a program that works on files, prints six digits, and fails now and then.

Kill it and start it again: no finished run is repeated, but for one to recognize the program.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import torchcbo


def run(conductivity):  # in its own copy of the folder
    np.savetxt("conductivity.txt", conductivity)
    subprocess.run([sys.executable, "-S", "solver.py"], check=True, capture_output=True)
    return np.loadtxt("temperatures.txt")


x = (np.arange(50) + 0.5) / 50
field = torchcbo.Field(torchcbo.CosineBasis(4), std=0.5, transform=np.exp)
measured = [0.065, 0.128, 0.196, 0.264, 0.334, 0.400, 0.454, 0.488, 0.503, 0.507]
files = {"folder": Path(__file__).parent / "rod", "record": "runs/examples/rod.sqlite"}
simulator = torchcbo.per_particle(run, values=field.on(x), workers=2, on_error="fail", **files)
posterior = torchcbo.invert(simulator, measured, field, error=0.002, seed=0)

errors = simulator.runs()["error"]
print(f"{posterior.message} {len(errors)} runs, of which {sum(map(bool, errors))} failed.")
assert posterior.success and posterior.misfit < 2
