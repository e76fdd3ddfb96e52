"""What `minimize` returns, and how a result is printed."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchcbo.bases import Unknowns
from torchcbo.bases.base import is_vector
from torchcbo.bases.unknowns import parts_of
from torchcbo.host import on_host

# The columns of a summary.
_WIDTH = 100
# A summary shows a tensor's first few entries.
_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Level:
    """What one of a list of models gave: its own answer, and all the evaluations of it."""

    x: Tensor = field(repr=False)
    fun: float
    nfev: int


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `minimize`, under SciPy's names.

    Attributes:
        x: the (M,) best point; for a noisy objective, as a rule, the consensus. `message` says so.
        fun: the objective's value at `x`; NaN if no evaluation succeeded.
        nfev: the number of evaluations.
        nit: the number of steps, over all restarts.
        success: whether the target was reached or, with no target, whether `x` was
            checked to be a local minimum. It is feasible in either case.
        message: why the search stopped.
        history: lists with an entry for each step: "evaluations" so far, "best_energy" so far,
            and the swarm's "median_energy" and "variance".
        violation: the largest miss of a constraint at `x`.
        failures: how many particles gave no usable value.
        levels: `x`, `fun` and `nfev` for each of a list of objectives. All else is the last one's.
        discretization_error: about how far `fun` is from that of an infinitely fine objective.
        truncation_error: about what infinitely many modes would still gain. It is infinite if the
            finer modes gain too much to tell, and None for plain vectors or without a Hessian.
    """

    x: Tensor
    fun: float
    nfev: int
    nit: int
    success: bool
    message: str
    history: dict[str, list[float]]
    violation: float = 0.0
    failures: int = 0
    levels: tuple[Level, ...] = ()
    discretization_error: float | None = None
    truncation_error: float | None = None
    _named: list[str] | None = None  # `x` as it is printed, if the unknowns have names

    def __repr__(self) -> str:
        return summary(
            message=self.message,
            success=self.success,
            fun=self.fun,
            violation=self.violation or None,
            x=self._named or self.x,
            nfev=self.nfev,
            nit=self.nit,
            failures=self.failures or None,
            **of_levels(self.levels, self.discretization_error),
            truncation_error=of_truncation(self.truncation_error),
        )


def by_name(space: Any, x: Tensor, functions_only: bool = False) -> list[str] | None:
    """A line for each of `Unknowns`, with its value at `x`; None for any other space."""
    if not isinstance(space, Unknowns):
        return None
    numbers = [name for name, part, _ in parts_of(space) if functions_only and is_vector(part)]
    values = space(x).items()
    return aligned([[name, _text(value)] for name, value in values if name not in numbers])


def aligned(rows: list[list[str]]) -> list[str]:
    """The lines of a table with these cells."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def of_levels(levels: tuple[Level, ...], error: float | None) -> dict[str, str]:
    """The lines that several levels add to a summary."""
    if error is None:
        return {}
    counts = ", ".join(str(level.nfev) for level in levels)
    return {"levels": f"nfev {counts}", "discretization_error": f"{error:.3g}"}


def of_truncation(error: float | None) -> str | None:
    """The line of a summary."""
    if error == math.inf:
        return "unknown, as the finer modes gain too much to tell. Try more modes."
    return None if error is None else f"{error:.2g}"


def summary(**members: Any) -> str:
    """A line for each member that is not None, as SciPy prints its results. A list is of lines.

    >>> import torch
    >>> print(summary(fun=1 / 3, x=torch.arange(9.0), violation=None))
    fun: 0.3333333333
      x: [0, 1, 2, 3, 4, ...] of shape (9,)
    """
    shown = {name: value for name, value in members.items() if value is not None}
    indent, lines = max(map(len, shown)) + 2, []
    for name, value in shown.items():
        if not isinstance(value, list):
            value = textwrap.wrap(_text(value), _WIDTH - indent, break_on_hyphens=False)
        lines += [("" if k else f"{name}: ").rjust(indent) + line for k, line in enumerate(value)]
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, Tensor) and value.ndim == 0:
        return f"{float(value):.{10 if value.element_size() > 4 else 6}g}"
    if isinstance(value, Tensor):
        entries = ", ".join(f"{entry:.6g}" for entry in on_host(value.flatten()[:_SHOWN]).tolist())
        if value.numel() <= _SHOWN and value.ndim == 1:
            return f"[{entries}]"
        more = ", ..." if value.numel() > _SHOWN else ""
        return f"[{entries}{more}] of shape {tuple(value.shape)}"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
