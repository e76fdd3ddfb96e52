"""The peers that read residuals or constraints, each as one run on a meter.

One solve gives a peer all parts of the terms, and counts once. `least_squares` and SLSQP take
forward differences in units of the prior. `least_squares` is tuned over `lm` and `trf` and two
stopping tolerances, and DFO-LS over two first radii. pycma's augmented Lagrangian has five seeds;
the others have one, which only their restarts use. A peer sees a failed output as 1e30, and a
failed difference as no slope.
"""

import logging
import math
import warnings
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version

import cma
import dfols
import numpy as np
import scipy.optimize

from benchmarks.peers import race
from benchmarks.peers.meter import Meter
from benchmarks.peers.outputs import Outputs
from benchmarks.problems import Benchmark

logging.getLogger("dfols").setLevel(logging.ERROR)
warnings.filterwarnings("ignore", module="dfols|scipy")

PACKAGES = ("scipy", "DFO-LS", "cma")


def least_squares(meter: Meter, seed: int, restarts: int, method: str, tolerance=1e-15) -> None:
    outputs = Outputs(meter)
    scipy.optimize.least_squares(
        outputs.part("residuals"),
        outputs.scaled.first_point(seed, restarts),
        outputs.jacobian("residuals"),
        method=method,
        x_scale=1.0,
        max_nfev=10**9,
        **dict.fromkeys(["ftol", "xtol", "gtol"], tolerance),
    )


def dfo_ls(meter: Meter, seed: int, restarts: int, radius: float) -> None:
    outputs = Outputs(meter)
    np.random.seed(seed)  # DFO-LS draws from numpy's global generator
    dfols.solve(
        outputs.part("residuals"),
        outputs.scaled.first_point(seed, restarts),
        rhobeg=radius,
        maxfun=meter.budget,
        objfun_has_noise=meter.benchmark.noisy,
        do_logging=False,
    )


def slsqp(meter: Meter, seed: int, restarts: int) -> None:
    outputs = Outputs(meter)
    start = outputs.scaled.first_point(seed, restarts)
    scipy.optimize.minimize(
        lambda point: outputs.part("value")(point)[0],
        start,
        jac=lambda point: outputs.jacobian("value")(point)[0],
        method="SLSQP",
        constraints=outputs.constraints(start),
        options={"ftol": 1e-12, "maxiter": 10**6},
    )


def cobyqa(meter: Meter, seed: int, restarts: int) -> None:
    outputs = Outputs(meter)
    start = outputs.scaled.first_point(seed, restarts)
    scipy.optimize.minimize(
        lambda point: outputs.part("value")(point)[0],
        start,
        method="COBYQA",
        constraints=outputs.constraints(start),
        options={"maxfev": meter.budget, "maxiter": 10**9, "final_tr_radius": 1e-8},
    )


def pycma_lagrangian(meter: Meter, seed: int, restarts: int) -> None:
    """pycma's augmented Lagrangian. As its manual advises, an equality is two inequalities."""
    outputs, rows = Outputs(meter), {}

    def constraints(point: np.ndarray) -> np.ndarray:
        row, none = rows[point.tobytes()], slice(0)
        zero, below = (row[outputs.columns.get(name, none)] for name in ("zero", "nonpositive"))
        return np.concatenate([zero, -zero, below])

    fitness = cma.ConstrainedFitnessAL(
        lambda point: rows[point.tobytes()][0], constraints, logging=0, archives=False
    )
    options = {"seed": seed + 1, "popsize_factor": 2**restarts, "verbose": -9, "tolstagnation": 0}
    search = cma.CMAEvolutionStrategy(np.zeros(outputs.scaled.dim), 1.0, options)
    while not search.stop():
        points = search.ask()
        rows = dict(
            zip(map(np.ndarray.tobytes, points), outputs.rows(np.array(points)), strict=True)
        )
        search.tell(points, [fitness(point) for point in points])
        fitness.update(search)


@dataclass(frozen=True)
class Peer:
    """A solver's settings, and the limits that keep its own algebra from taking hours.

    Attributes:
        most_modes: it is not run on more.
        seconds: the CPU time of one run.
        seeds: one, unless the solver is random.
    """

    name: str
    settings: list[partial]
    most_modes: int
    seconds: float = 10.0
    seeds: int = 1

    def enter(self, benchmark: Benchmark, budget: int, quick: bool) -> race.Entry:
        seeds, seconds, cache = (1, 1.0, None) if quick else (self.seeds, self.seconds, race.CACHE)
        return race.enter(
            self.settings, race.Row(benchmark, seeds, budget, seconds, PACKAGES), cache
        )


# SciPy's own tolerance, 1e-8, may stop short of a benchmark's; but it leaves a wrong basin sooner.
LEAST_SQUARES = Peer(
    "`least_squares`",
    [
        partial(least_squares, method=method, **stop)
        for stop in ({}, {"tolerance": 1e-8})
        for method in ("lm", "trf")
    ],
    1024,
)
DFO_LS = Peer(
    "DFO-LS", [partial(dfo_ls, radius=radius) for radius in (0.1, 1.0)], 256, seconds=30.0
)
SLSQP = Peer("SLSQP", [partial(slsqp)], 1024)
COBYQA = Peer("COBYQA", [partial(cobyqa)], 64, seconds=25.0)
PYCMA = Peer("pycma, constrained", [partial(pycma_lagrangian)], 256, seeds=5)


class Contest:
    """Enters peers on rows, but not on a problem that one has failed at a coarser resolution."""

    def __init__(self, quick: bool) -> None:
        self.quick, self.failed = quick, set()

    def cell(self, peer: Peer, benchmark: Benchmark, budget: int) -> str:
        if benchmark.basis.dim > peer.most_modes or (peer.name, benchmark.name) in self.failed:
            return ""
        entry = peer.enter(benchmark, budget, self.quick)
        print(benchmark.name, benchmark.basis.dim, peer.name, entry, flush=True)
        if entry.evaluations == math.inf:
            self.failed.add((peer.name, benchmark.name))
        return str(entry)


def versions() -> str:
    return ", ".join(f"{package} {version(package)}" for package in PACKAGES)
