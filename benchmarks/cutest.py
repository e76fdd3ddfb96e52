"""Constrained CUTEst problems of up to 12 unknowns, for us and for SLSQP.

The problems are those of Gould, Orban and Toint, in Gratton and Toint's translation S2MPJ, which
the package optiprofiler ships. problems/cutest.json names them, each with the lowest feasible value
that any run on it has found.
"""

import argparse
import contextlib
import json
import logging
import math
import statistics
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from optiprofiler.problem_libs.s2mpj import s2mpj_load

import torchcbo
from benchmarks import report

LOWEST = json.loads((Path(__file__).parent / "problems" / "cutest.json").read_text())
QUICK = ("BT1", "HS37", "HS71", "HS111")
# A point is feasible to this.
FEASIBLE = 1e-6
# It solves a problem within the first of these shares of its lowest value, or of 1 if that is more.
# A success is false if SLSQP, started there, gains the second.
SOLVED, IMPROVED = 1e-4, 1e-3
# The budget, in gradients' worth of evaluations.
GRADIENTS = 200


class OverBudgetError(Exception):
    """Ends a run of SLSQP."""


class Problem:
    """Counts its evaluations, each of which gives the objective and all constraints."""

    def __init__(self, name: str) -> None:
        self.given = given = s2mpj_load(name)
        self.bounds = scipy.optimize.Bounds(given.xl, given.xu)
        self.start, self.budget = given.x0.clip(given.xl, given.xu), GRADIENTS * (given.n + 1)
        self.values: list[float] = []  # infinite where a point is not feasible

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        given = self.given
        zero = np.append(given.aeq @ x - given.beq, given.ceq(x))
        nonpositive = np.append(given.aub @ x - given.bub, given.cub(x))
        value = given.fun(x)
        misses = np.concatenate([np.abs(zero), nonpositive, given.xl - x, x - given.xu])
        self.values.append(value if misses.max() <= FEASIBLE and value < math.inf else math.inf)
        return value, zero, nonpositive

    def terms(self, swarm: torch.Tensor) -> torchcbo.Terms:
        values, zero, nonpositive = map(np.array, zip(*map(self, swarm.numpy()), strict=True))
        return torchcbo.Terms(values, zero=zero, nonpositive=nonpositive)

    def slsqp(self, start: np.ndarray) -> list[float]:
        """The values that SLSQP evaluates. It pays once for a point that it asks for in parts."""
        known, self.values = {}, []

        def outputs(x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            if x.tobytes() not in known:
                if len(known) >= self.budget:
                    raise OverBudgetError
                known[x.tobytes()] = self(x)
            return known[x.tobytes()]

        constraints = [
            {"type": "eq", "fun": lambda x: outputs(x)[1]},
            {"type": "ineq", "fun": lambda x: -outputs(x)[2]},
        ]
        with contextlib.suppress(OverBudgetError):
            scipy.optimize.minimize(
                lambda x: outputs(x)[0],
                start,
                method="SLSQP",
                bounds=self.bounds,
                constraints=constraints,
                options={"maxiter": self.budget, "ftol": 1e-10},
            )
        return self.values


@dataclass(frozen=True)
class Outcome:
    """Each solver's evaluations up to the first point that solves the problem, or infinity."""

    name: str
    ours: float
    slsqp: float
    success: bool
    false_success: bool


def compare(name: str) -> Outcome:
    problem, bar = Problem(name), LOWEST[name] + SOLVED * max(1, abs(LOWEST[name]))

    def count(values: list[float]) -> float:
        return next((n for n, value in enumerate(values, start=1) if value <= bar), math.inf)

    result = torchcbo.minimize(
        problem.terms,
        torchcbo.EuclideanBasis(len(problem.start)),
        init=problem.start,
        bounds=problem.bounds,
        max_evaluations=problem.budget,
        progress=False,
        seed=0,
    )
    ours, false_success = count(problem.values), False
    if result.success and ours == math.inf:  # it may be a true, but local, minimum
        lowest = min(problem.slsqp(result.x.numpy()))
        false_success = lowest < result.fun - IMPROVED * max(1, abs(result.fun))
    return Outcome(name, ours, count(problem.slsqp(problem.start)), result.success, false_success)


def measure(quick: bool) -> str:
    outcomes = [compare(name) for name in (QUICK if quick else LOWEST)]
    both = [each for each in outcomes if max(each.ours, each.slsqp) < math.inf]
    ours = [
        "AdaptiveCBO on `Terms`",
        sum(each.ours < math.inf for each in outcomes),
        sum(each.success for each in outcomes),
        sum(each.false_success for each in outcomes),
        statistics.median(each.ours / each.slsqp for each in both),
        ", ".join(each.name for each in outcomes if each.ours == math.inf),
    ]
    missed = [each.name for each in outcomes if each.slsqp == math.inf]
    theirs = ["SLSQP", len(outcomes) - len(missed), "", "", 1, ", ".join(missed)]
    header = ["solver", f"solved of {len(outcomes)}", "with `success`", "false successes"]
    return report.table([*header, "evaluations over SLSQP's, median", "missed"], [ours, theirs])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four problems; leave the docs alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # many of the problems overflow at wild points
    logging.disable(logging.WARNING)
    report.publish("cutest", measure(quick), quick)


if __name__ == "__main__":
    main()
