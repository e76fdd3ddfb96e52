"""The flags of each command."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import torch

from torchcbo import __version__
from torchcbo.cli.catalogue import (
    COMMANDS,
    QUICK_PARTICLES,
    QUICK_STEPS,
    STUDY,
    STUDY_MODES,
    STUDY_RUNS,
    Command,
)

PROGRAM = "python -m torchcbo"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message}. See {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the flags. `particles` and `steps` stay None where `AdaptiveCBO` chooses them."""
    parser = _Parser(
        prog=PROGRAM,
        description="Solve a ready problem without gradients, and write its logs and figure.",
        epilog=f"Start with: {PROGRAM} inverse-source. Each problem has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"torchcbo {__version__}")
    choices = parser.add_subparsers(dest="problem", metavar="PROBLEM", required=True)
    for name, command in COMMANDS.items():
        sub = choices.add_parser(name, help=command.summary, description=command.summary)
        _add_problem_flags(sub, name, command)
        _add_common_flags(sub, name, command)
    summary = "the paper's Example 2, whole: isotropic against trace-class noise as modes are added"
    sub = choices.add_parser(STUDY, help=summary, description=summary)
    _add_study_flags(sub)
    _add_common_flags(sub, STUDY, COMMANDS["step-source"])

    arguments = parser.parse_args(argv)
    command, quick = COMMANDS.get(arguments.problem, COMMANDS["step-source"]), arguments.quick
    if quick:
        arguments.steps = arguments.steps or QUICK_STEPS
    if arguments.method == "hilbert":
        arguments.steps = arguments.steps or command.steps
        arguments.particles = arguments.particles or (
            QUICK_PARTICLES if quick else command.particles
        )
    return arguments


def _add_problem_flags(parser: argparse.ArgumentParser, name: str, command: Command) -> None:
    parser.add_argument(
        "--method",
        choices=["hilbert", "adaptive"],
        default=command.method,
        help="the paper's scheme, HilbertCBO, or AdaptiveCBO (default: %(default)s)",
    )
    if command.modes is not None:
        parser.add_argument(
            "--modes",
            type=_whole(1),
            default=command.modes,
            metavar="M",
            help="basis functions (default: %(default)s)",
        )
    if name.endswith("-source"):
        usual = "white for hilbert, else covariance" if name == "inverse-source" else "covariance"
        _add_first_swarm(parser, usual)
    if name == "elliptic-energy":
        parser.add_argument(
            "--raw",
            action="store_true",
            help="use the paper's nearly dependent modes as they are, not orthonormalized in H1",
        )
    if name == "aristoff-bangerth":
        parser.add_argument(
            "--measurements",
            type=Path,
            metavar="FILE",
            help="a text file of 169 pressures (default: made from the true permeability)",
        )


def _add_study_flags(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(method="hilbert")
    parser.add_argument(
        "--modes",
        type=_whole(1),
        nargs="+",
        default=STUDY_MODES,
        metavar="M",
        help=f"numbers of basis functions (default: {' '.join(map(str, STUDY_MODES))})",
    )
    parser.add_argument(
        "--runs",
        type=_whole(1),
        metavar="R",
        help=f"runs with trace-class noise at each M, to average n* over (default: {STUDY_RUNS})",
    )
    _add_first_swarm(parser, "both")


def _add_first_swarm(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--first-swarm",
        choices=["white", "covariance"],
        help=f"a deviation of 15 in every mode, or of 15/k in mode k (default: {default})",
    )


def _add_common_flags(parser: argparse.ArgumentParser, name: str, command: Command) -> None:
    size = "{:,}" if name == STUDY else "{:,} for hilbert; {}"
    parser.add_argument(
        "--particles",
        type=_whole(2),
        metavar="N",
        help=f"swarm size (default: {size.format(command.particles, 'adaptive chooses')})",
    )
    limit = f"adaptive goes on to a gap of {command.tolerance:g}, within a budget"
    parser.add_argument(
        "--steps",
        type=_whole(1),
        metavar="STEPS",
        help=f"steps to take (default: {size.format(command.steps, limit)})",
    )
    parser.add_argument("--seed", type=_whole(0), default=0, help="random seed (default: 0)")
    parser.add_argument(
        "--device", type=_device, default="cpu", help="a torch device, such as cuda (default: cpu)"
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("runs", name),
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )
    parser.add_argument(
        "--quick", action="store_true", help="a small, short run, to see that all works"
    )


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        try:
            if int(text) >= least:
                return int(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"give a whole number of at least {least}, not {text!r}")

    return convert


def _device(text: str) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=text).item()
    except Exception as error:  # torch raises another type for nearly every missing backend
        raise argparse.ArgumentTypeError(
            f"torch cannot compute in float64 on {text!r} here; try cpu"
        ) from error
    return torch.device(text)
