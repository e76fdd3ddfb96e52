"""Solve one problem, and say how it went."""

import itertools
import shlex
import shutil
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcbo.cli import figures
from torchcbo.cli.catalogue import COMMANDS, Command
from torchcbo.cli.curves import Curves, hilbert, run_hilbert
from torchcbo.minimization import minimize
from torchcbo.monitor import TensorBoardMonitor
from torchcbo.optim.base import SwarmOptimizer
from torchcbo.problems import Problem


def solve(arguments: Namespace) -> None:
    command = COMMANDS[arguments.problem]
    problem = command.make(**_problem_options(arguments))
    logs = _unused(arguments.output / "logs", f"{arguments.method}-seed{arguments.seed}")
    run = _with_hilbert if arguments.method == "hilbert" else _with_adaptive
    curves, found, summary = run(command, problem, arguments, logs)

    energy = float(curves.energies(found))
    assert problem.optimum is not None
    print(f"{problem.name}, M = {problem.basis.dim}: {summary}")
    print(f"energy    {energy:.10g} (optimum {problem.optimum:.10g})")
    print(f"gap       {abs(energy - problem.optimum):.3e}")
    if (violation := curves.violations(found)) is not None:
        print(f"violation {float(violation):.3e} (the largest miss of a constraint)")
    print(f"variance  {curves.variances[-1]:.3e} (at first {curves.variances[0]:.3e})")
    figure = arguments.output / "figure.png"
    figures.run(curves, found).savefig(figure)
    print(f"figure    {figure}")
    print(f"logs      {logs} (see them with: tensorboard --logdir {shlex.quote(str(logs.parent))})")
    if arguments.method == "hilbert":
        print(
            "\nThe paper's scheme stops short of the optimum by design: its swarm contracts at a\n"
            "fixed rate, whether or not it has arrived. AdaptiveCBO goes on to the optimum:\n"
            f"    {shlex.join(_adaptive_command(command, arguments))}"
        )


def _adaptive_command(command: Command, arguments: Namespace) -> list[str]:
    """The words that solve the same problem with `AdaptiveCBO`, in the user's own shell."""
    python, given = Path(sys.executable), vars(arguments)
    if shutil.which("python") == sys.executable:
        python = Path("python")
    elif python.parent.is_relative_to(Path.cwd()) and python.parent != Path.cwd():
        python = python.relative_to(Path.cwd())  # as under `make`, which activates no environment
    words = [str(python), "-m", "torchcbo", arguments.problem, "--method", "adaptive"]
    if given.get("modes") != command.modes:
        words += ["--modes", str(arguments.modes)]
    if given.get("measurements"):
        words += ["--measurements", str(arguments.measurements)]
    return words + ["--raw"] * given.get("raw", False)


def _with_hilbert(
    command: Command, problem: Problem, arguments: Namespace, logs: Path
) -> tuple[Curves, Tensor, str]:
    from tqdm import tqdm

    optimizer = hilbert(command, problem, arguments)
    with (
        TensorBoardMonitor(optimizer, logs, minimum=problem.optimum),
        tqdm(total=arguments.steps, unit="step", disable=None) as bar,
    ):
        curves = run_hilbert(optimizer, command, problem, arguments.steps, bar.update)
    summary = f"HilbertCBO, {arguments.steps:,} steps of {arguments.particles:,} particles."
    return curves, optimizer.consensus, summary


def _with_adaptive(
    command: Command, problem: Problem, arguments: Namespace, logs: Path
) -> tuple[Curves, Tensor, str]:
    curves = Curves(command, problem)

    def after_step(optimizer: SwarmOptimizer) -> bool:
        curves.record(optimizer, optimizer.best_energy)
        return optimizer.steps == arguments.steps

    assert problem.optimum is not None
    sign = -1 if problem.options.get("maximize") else 1
    result = minimize(
        problem.terms or problem.energy,
        problem.basis,
        max_evaluations=max(command.evaluations, (arguments.particles or 0) * 500),
        target=problem.optimum + sign * command.tolerance,
        log_dir=logs,
        minimum=problem.optimum,
        callback=after_step,
        particles=arguments.particles,
        seed=arguments.seed,
        **problem.options,
    )
    if not curves.path:
        raise ValueError(result.message)
    summary = f"AdaptiveCBO, {result.nit:,} steps, {result.nfev:,} evaluations."
    if result.nit != arguments.steps:
        summary += f" {result.message}"
    return curves, result.x, summary


def _problem_options(arguments: Namespace) -> dict[str, Any]:
    given = vars(arguments)
    options = {name: given[name] for name in given if name in ("device", "modes", "measurements")}
    if given.get("first_swarm"):
        options["white"] = arguments.first_swarm == "white"
    elif "first_swarm" in given and arguments.method == "adaptive":
        options["white"] = False  # the first swarm is its prior, and should favour coarse modes
    if "raw" in given:
        options["orthonormal"] = not arguments.raw
    return options


def _unused(folder: Path, name: str) -> Path:
    """Two runs in one folder would be drawn by TensorBoard as one tangled curve."""
    folder.mkdir(parents=True, exist_ok=True)
    names = itertools.chain([name], (f"{name}-{n}" for n in itertools.count(2)))
    return next(folder / each for each in names if not (folder / each).exists())
