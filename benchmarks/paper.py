"""The paper's Examples 1 and 3 over several seeds, for the tables of docs/paper.md."""

import argparse
import math
import statistics

import numpy as np
import torch

from benchmarks import report
from torchcbo import HilbertCBO, problems, theory
from torchcbo.cli.catalogue import COMMANDS, QUICK_PARTICLES, QUICK_STEPS, Command

PAGE = report.ROOT / "docs" / "paper.md"


def run(command: Command, problem: problems.Problem, seed: int, quick: bool) -> tuple[float, float]:
    """The final gap of the consensus, and the factor by which the variance fell."""
    particles, steps = (command.particles, command.steps)
    if quick:
        particles, steps = QUICK_PARTICLES, QUICK_STEPS
    opt = HilbertCBO(
        problem.basis, particles=particles, sigma=command.sigma, seed=seed, **problem.options
    )
    opt.step(problem.energy)
    first = float(opt.variance)
    for _ in range(steps - 1):
        opt.step(problem.energy)
    return float(problem.energy(opt.consensus)) - problem.optimum, float(opt.variance) / first


def example_1(quick: bool) -> str:
    command, problem = COMMANDS["inverse-source"], problems.inverse_source()
    gaps, falls = zip(*(run(command, problem, seed, quick) for seed in range(20)), strict=True)
    trace = sum(k**-2 for k in range(1, problem.basis.dim + 1))
    rate = theory.contraction_rate(lr=0.01, drift=1.0, sigma=command.sigma, trace=trace)
    promised = (1 - 0.01 * rate) ** (QUICK_STEPS if quick else command.steps)
    rows = [
        [name, *(f"{pick(values):.1e}" for pick in (statistics.median, min, max)), paper]
        for name, values, paper in [
            ("final gap", gaps, "about 1e-4, in one run"),
            ("last variance over first", falls, f"(1 - hm)^n, which is {promised:.1e}"),
        ]
    ]
    return report.table(["20 seeds", "median", "least", "most", "the paper"], rows)


def example_3(quick: bool) -> str:
    rows = []
    for name, deviation, orthonormal in [("raw", "1", False), ("orthonormal in H1", "3/m", True)]:
        problem = problems.elliptic_energy(orthonormal=orthonormal)
        gaps = [run(COMMANDS["elliptic-energy"], problem, seed, quick)[0] for seed in range(3)]
        condition = f"{gram_condition(problem.basis):.2g}"
        rows.append([name, condition, deviation, f"{min(gaps):.2g} to {max(gaps):.2g}"])
    header = ["modes", "condition of the H1 Gram matrix", "first deviation of mode m"]
    return report.table([*header, "final gap, 3 seeds"], rows)


def gram_condition(basis) -> float:
    """From the weighted samples, whose condition is its root, so that rounding doesn't spoil it."""
    nodes, weights = np.polynomial.legendre.leggauss(16 + 2 * math.isqrt(basis.dim))
    t, line = torch.from_numpy((nodes + 1) / 2), torch.from_numpy(weights / 2)
    points, modes = torch.cartesian_prod(t, t), torch.eye(basis.dim)
    samples = torch.cat([basis(modes, points)[..., None], basis(modes, points, derivative=1)], -1)
    return float(torch.linalg.cond((samples * line.kron(line).sqrt()[:, None]).flatten(1))) ** 2


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
    quick = parser.parse_args(argv).quick
    report.publish("example-1", example_1(quick), quick, PAGE)
    report.publish("example-3", example_3(quick), quick, PAGE)


if __name__ == "__main__":
    main()
