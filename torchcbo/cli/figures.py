"""The paper's figures."""

import statistics
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcbo.bases.base import plot_points_of
from torchcbo.cli.curves import Curves
from torchcbo.monitor.plots import plot_convergence, plot_field, plot_function
from torchcbo.problems import Problem
from torchcbo.problems.obstacle import floor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def run(curves: Curves, found: Tensor) -> "Figure":
    """Variance (under constraints, violation), gaps and the function found; for a field, gaps and
    the optimal and found fields."""
    problem, unknown = curves.problem, curves.command.unknown
    figure, (left, middle, right) = _three_panels()
    if (planar := _as_fields(problem, found)) is not None:
        _gaps(curves, left)
        points, fields = planar
        limits = float(fields.min()), float(fields.max())
        for ax, values, title in [(middle, fields[0], "Optimum"), (right, fields[1], "Found")]:
            plot_field(points, values, limits=limits, label=unknown, ax=ax).set_title(title)
        return figure
    if (violations := curves.violations(torch.stack(curves.path))) is None:
        plot_convergence(curves.variances, ax=left).set(title="Swarm variance", ylabel="variance")
    else:
        _violations(violations, left)
    _gaps(curves, middle)
    _solution(problem, found, right)
    right.set_ylabel(unknown)
    return figure


def study(
    isotropic: dict[int, Tensor], trace_class: dict[int, Tensor], plateaus: dict[int, list[int]]
) -> "Figure":
    """Gaps under each noise, and n*, each by number of modes."""
    figure, (left, middle, right) = _three_panels()
    middle.sharey(left)
    for ax, gaps, title in [(left, isotropic, "Isotropic"), (middle, trace_class, "Trace-class")]:
        for curve in gaps.values():
            plot_convergence(curve, ax=ax)
        ax.set(title=f"{title} noise", ylabel="energy gap of the consensus")
    figure.legend(left.lines, [f"M = {modes}" for modes in isotropic], loc="outside left center")
    for modes, each in plateaus.items():
        right.plot([modes] * len(each), each, ".", color="0.7")
    right.plot(list(plateaus), [statistics.mean(each) for each in plateaus.values()], "o-")
    steps = len(next(iter(trace_class.values())))
    right.set(title="Mean steps to the plateau", xlabel="modes M", ylabel="n*", ylim=(0, steps))
    right.set_xticks(list(plateaus))
    right.grid(True, alpha=0.3)
    return figure


def _as_fields(problem: Problem, found: Tensor) -> tuple[Tensor, Tensor] | None:
    """Points in the plane, and there the values of the optimum and of `found`."""
    if problem.solution is None:
        return None
    both = torch.stack([problem.solution, found])
    if problem.name == "aristoff-bangerth":  # the coefficients are values on blocks, x fastest
        centres = (torch.arange(8) + 0.5) / 8
        return torch.cartesian_prod(centres, centres).flip(1), both
    points = plot_points_of(problem.basis)
    return None if points is None or points.ndim == 1 else (points, problem.basis(both, points))


def _violations(violations: Tensor, ax: "Axes") -> None:
    plot_convergence(violations, ax=ax).lines[-1].set(linestyle="", marker=".", clip_on=False)
    ax.set_yscale("symlog", linthresh=1e-8)  # a logarithmic axis has no place for a miss of zero
    ax.set(
        title="Violation at the consensus", ylabel="largest miss of a constraint", ylim=(0, None)
    )


def _gaps(curves: Curves, ax: "Axes") -> None:
    plot_convergence(curves.consensus_gaps(), label="consensus", ax=ax)
    plot_convergence(
        curves.best_energies, minimum=curves.problem.optimum, label="best particle", ax=ax
    )
    ax.lines[-1].set_linestyle("--")
    ax.set(title="Energy gap", ylabel="gap to the optimum")
    ax.legend()


def _solution(problem: Problem, found: Tensor, ax: "Axes") -> None:
    plot_function(problem.basis, found, label="found", ax=ax)
    if problem.solution is not None:
        plot_function(problem.basis, problem.solution, label="optimum", ax=ax)
        exact = ax.lines[-1]
        if exact.get_marker() == "o":
            exact.set(marker="x", markersize=8, color="black")
        else:
            exact.set(linestyle="--", color="black")
    if problem.name == "obstacle":
        x = torch.linspace(0.25, 0.75, 101)  # where it stands above the ends of the string
        ax.fill_between(x, floor(x), color="0.85", label="obstacle")
    ax.set_title("Solution")
    ax.legend()


def _three_panels() -> tuple["Figure", Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.6), dpi=100, layout="constrained")
    return figure, figure.subplots(1, 3)
