"""The paper's Example 2: how the two noises fare as modes are added."""

import statistics
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchcbo import problems, theory
from torchcbo.cli import figures
from torchcbo.cli.catalogue import COMMANDS, STUDY_RUNS
from torchcbo.cli.curves import hilbert, run_hilbert
from torchcbo.noise import IsotropicNoise


@dataclass(frozen=True)
class _Resolution:
    """The consensus's gaps at one number of modes: one isotropic run, several trace-class ones."""

    modes: int
    isotropic: Tensor
    trace_class: list[Tensor]

    @property
    def plateaus(self) -> list[int]:
        window = min(50, len(self.isotropic))
        return [theory.plateau_iteration(gaps, window=window) for gaps in self.trace_class]


def study(arguments: Namespace) -> None:
    from tqdm import tqdm

    runs = arguments.runs or (2 if arguments.quick else STUDY_RUNS)
    arguments.output.mkdir(parents=True, exist_ok=True)
    for swarm in [arguments.first_swarm] if arguments.first_swarm else ["white", "covariance"]:
        total = len(arguments.modes) * (runs + 1) * arguments.steps
        with tqdm(total=total, desc=f"{swarm} first swarm", unit="step", disable=None) as bar:
            results = [
                _resolution(modes, swarm == "white", runs, arguments, bar.update)
                for modes in sorted(set(arguments.modes))
            ]
        _print_table(swarm, runs, results)
        path = arguments.output / f"{swarm}.png"
        figures.study(
            {result.modes: result.isotropic for result in results},
            {result.modes: result.trace_class[0] for result in results},
            {result.modes: result.plateaus for result in results},
        ).savefig(path)
        print(f"figure: {path}\n")


def _resolution(
    modes: int, white: bool, runs: int, arguments: Namespace, tick: Callable[[], Any]
) -> _Resolution:
    command = COMMANDS["step-source"]
    problem = problems.step_source(modes, white=white, device=arguments.device)

    def gaps(**options: Any) -> Tensor:
        optimizer = hilbert(command, problem, arguments, **options)
        return run_hilbert(optimizer, command, problem, arguments.steps, tick).consensus_gaps()

    trace_class = [gaps(seed=arguments.seed + run) for run in range(runs)]
    first_swarm = hilbert(command, problem, arguments).swarm  # that of the first run above
    isotropic = gaps(noise=IsotropicNoise(modes), init=first_swarm, seed=arguments.seed + runs)
    return _Resolution(modes, isotropic, trace_class)


def _print_table(swarm: str, runs: int, results: list[_Resolution]) -> None:
    print(f"{swarm} first swarm; trace-class: median gap and mean n* of {runs} runs")
    print("modes  first gap  isotropic  trace-class     n*")
    for result in results:
        final = statistics.median(float(gaps[-1]) for gaps in result.trace_class)
        print(
            f"{result.modes:5}  {result.isotropic[0]:9.3g}  {result.isotropic[-1]:9.3g}  "
            f"{final:11.3g}  {statistics.mean(result.plateaus):5.0f}"
        )
