"""What test_kills.py runs: `kills.py FOLDER KILLS`. A job is a fork, to spare it the imports."""

import json
import os
import random
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

from torchcbo import EuclideanBasis, invert, minimize, per_particle

# The calls by which a job recognizes its checkpoint and its record. A job must get past them.
RESUMING = 4


def simulate(point):
    with open("calls", "a") as calls:
        calls.write(".")
    return np.array([10 * (point[1] - point[0] ** 2), 1 - point[0], point[2] ** 3 + point[2]])


def energy(point):
    return np.square(simulate(point)).sum()


def search(**options):
    simulator = per_particle(energy, record="runs.sqlite")
    return minimize(simulator, EuclideanBasis(3), max_evaluations=260, seed=0, **options)


def inversion(**options):
    simulator = per_particle(simulate, record="runs.sqlite")
    return invert(simulator, [0, 0, 1], EuclideanBasis(3), error=0.1, seed=0, **options)


def answer(job, **options):
    result = job(**options)
    bars = result.draw(2, seed=0).tolist() if job is inversion else None
    return [result.x.tolist(), result.nfev, result.message, bars]


def size(name):
    return os.path.getsize(name) if os.path.exists(name) else 0


def attempt(job, calls, delay):
    """Kill the job `delay` seconds after the log has reached `calls`, unless it ends before."""
    if not (child := os.fork()):
        try:
            Path("answer").write_text(json.dumps(answer(job, checkpoint="search.pt")))
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    while size("calls") < calls:
        if (ended := os.waitpid(child, os.WNOHANG))[0]:
            return os.waitstatus_to_exitcode(ended[1])
        time.sleep(2e-4)
    time.sleep(delay)
    os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def trial(job, folder, moments):
    (folder / "whole").mkdir(parents=True)
    os.chdir(folder / "whole")
    expected, needed = answer(job), size("calls")
    os.chdir(folder)
    kills, status = -1, -signal.SIGKILL
    while status == -signal.SIGKILL:
        # Inside a call, a commit, a step or a save, or while a job resumes.
        more = random.randint(1, RESUMING + max(3, 2 * needed // moments))
        status = attempt(job, size("calls") + more, random.choice([0, 0.002 * random.random()]))
        kills += 1
    assert status == 0
    return json.loads(Path("answer").read_text()), expected, kills, size("calls") - needed


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    home, moments = Path(sys.argv[1]).resolve(), int(sys.argv[2])
    print(json.dumps([trial(job, home / job.__name__, moments) for job in (search, inversion)]))
