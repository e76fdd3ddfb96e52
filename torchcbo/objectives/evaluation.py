"""One checked evaluation: what a closure gave for some points, on the host, lower being better."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, on_host
from torchcbo.objectives.closures import call
from torchcbo.objectives.layout import Layout
from torchcbo.objectives.seeded import Points
from torchcbo.objectives.table import Columns, Table

_PLAIN = Columns()


@dataclass(slots=True)
class Evaluation:
    """What N points gave, in float64.

    Attributes:
        energies: (N,) the objective, negated under `maximize`. A failed point has +inf.
        dtype: in which the objective gave them.
        leader: the index of the feasible point of least energy, or else the least violating.
        failures: how many points failed.
        table: (N, columns.total) every output. A failed point has a row of +inf.
        violations: (N,) each point's largest miss of a constraint; None without constraints.
    """

    energies: Array
    dtype: torch.dtype
    leader: int
    failures: int
    columns: Columns
    table: Array
    violations: Array | None = None

    @staticmethod
    def of(energies: Array, dtype: torch.dtype = torch.float64) -> "Evaluation":
        """Take over plain `energies`, in which NaN too marks a failure.

        >>> evaluation = Evaluation.of(np.array([2.0, np.nan, 1.0]))
        >>> evaluation.energies.tolist(), evaluation.leader, evaluation.failures
        ([2.0, inf, 1.0], 2, 1)
        """
        failures = 0
        if not energies[energies.argmax()] < math.inf:  # a NaN counts as the largest
            failed = ~(energies < math.inf)
            energies[failed], failures = math.inf, int(np.count_nonzero(failed))
        leader = int(energies.argmin())
        return Evaluation(energies, dtype, leader, failures, _PLAIN, energies[:, None])

    @staticmethod
    def of_table(
        table: Array, columns: Columns, dtype: torch.dtype = torch.float64
    ) -> "Evaluation":
        """Take over a `table`, in which any non-finite entry marks a failure."""
        with np.errstate(all="ignore"):
            energies = columns.values(table)
        failed = ~(np.isfinite(table).all(axis=1) & np.isfinite(energies))
        table[failed], energies[failed] = math.inf, math.inf
        leader, violations = int(energies.argmin()), None
        if columns.constraints:
            violations = np.abs(columns.misses(columns.split(table)[2])).max(axis=1)
            leader = int(np.lexsort((energies, np.maximum(violations, columns.tolerance)))[0])
        return Evaluation(energies, dtype, leader, int(failed.sum()), columns, table, violations)

    @property
    def eps(self) -> float:
        """The relative precision of the outputs."""
        return torch.finfo(self.dtype).eps

    @property
    def all_failed(self) -> bool:
        return self.failures == len(self.energies)

    def violation(self, point: int) -> float:
        """The largest miss of a constraint at one point; infinite if it failed."""
        if self.violations is None:
            return 0.0 if self.energies[point] < math.inf else math.inf
        return float(self.violations[point])

    def ranked_by(self, merits: Array) -> "Evaluation":
        """The same, with (N,) `merits` in place of the energies."""
        return replace(self, energies=merits, leader=int(merits.argmin()))

    def matching(self, columns: Columns | None) -> "Evaluation":
        """Refuse other `columns` than earlier steps had. A swarm that failed whole has any."""
        if columns is None or columns is self.columns or columns.counts == self.columns.counts:
            return self
        if self.all_failed:
            table = np.full((len(self.energies), columns.total), math.inf)
            return Evaluation.of_table(table, columns, self.dtype)
        raise ValueError(
            f"The objective gave {columns} before, and now gives {self.columns}. Return the same "
            "parts, of the same sizes, at every step; for another problem, build a new optimizer."
        )


def evaluate(
    closure: Callable[..., Any] | None,
    points: Points,
    layout: Layout | None,
    maximize: bool,
    *,
    first: bool = False,
    rider: Tensor | None = None,
) -> tuple[Evaluation, float]:
    """Call a closure of any kind on (N, M) `points`. `layout` is None if the space is a basis.

    `first` says that the closure is yet untried. The transfer of its result to the host is a step's
    only synchronization, so the 0-d `rider` travels with it. Its value is returned too.
    """
    result = call(closure, points, layout, first)
    if not isinstance(result, Table):
        energies, carried = _fetch(result, rider)
        return Evaluation.of(-energies if maximize else energies.copy(), result.dtype), carried
    columns = result.columns
    if maximize and columns.misfits:
        raise ValueError(
            "Terms with residuals or absolute entries can't be maximized, since those are to be "
            "made small. Leave maximize out, and negate the energy."
        )
    numbers, carried = _fetch(result.numbers.flatten(), rider)
    table = numbers.reshape(len(points), -1)  # a table's memory is never the closure's
    if maximize and columns.energy:
        table[:, 0] *= -1
    return Evaluation.of_table(table, columns, result.dtype), carried


def _fetch(numbers: Tensor, rider: Tensor | None) -> tuple[Array, float]:
    if rider is not None and rider.device == numbers.device and not rider.is_cpu:
        numbers = on_host(torch.cat([numbers, rider[None]]))
        numbers, carried = numbers[:-1], numbers[-1].item()
    else:
        numbers = numbers if numbers.is_cpu and type(numbers) is Tensor else on_host(numbers)
        carried = 0.0 if rider is None else on_host(rider).item()
    return (numbers if numbers.dtype == torch.float64 else numbers.double()).numpy(), carried
