"""`Terms`, checked and laid out as one table with a row for each point."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, on_host
from torchcbo.objectives.rows import Rows
from torchcbo.objectives.terms import PARTS, Terms
from torchcbo.schema import saved, stored


@stored("columns")
class Columns:
    """How many columns each part has, in the table's order. A complex residual has two."""

    energy: int = saved("energy", default=1)
    residuals: int = saved("residuals", default=0)
    zero: int = saved("zero", default=0)
    nonpositive: int = saved("nonpositive", default=0)
    tolerance: float = saved("tolerance", finite=True, default=0.0)

    @property
    def counts(self) -> tuple[int, int, int, int]:
        return self.energy, self.residuals, self.zero, self.nonpositive

    @property
    def total(self) -> int:
        return sum(self.counts)

    @property
    def constraints(self) -> int:
        return self.zero + self.nonpositive

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing but an energy."""
        return not self.residuals and not self.constraints

    def split(self, table: Array) -> tuple[Array, Array, Array]:
        """Of (..., total): the energy (...), the residuals, and the constraints, `zero` first."""
        first = self.energy + self.residuals
        energy = table[..., 0] if self.energy else np.zeros(table.shape[:-1])
        return energy, table[..., self.energy : first], table[..., first:]

    def values(self, table: Array) -> Array:
        """The objective, without any penalty."""
        energy, residuals, _ = self.split(table)
        return energy + np.einsum("...i,...i", residuals, residuals) / 2

    def misses(self, constraints: Array) -> Array:
        """By how much each of (..., constraints) is missed, with its sign."""
        misses = constraints.copy()
        np.maximum(misses[..., self.zero :], 0, out=misses[..., self.zero :])
        return misses

    def name(self, constraint: int) -> str:
        """What the user calls a constraint; the index is into its flattened part."""
        if constraint < self.zero:
            return f"zero[{constraint}]"
        return f"nonpositive[{constraint - self.zero}]"

    def __str__(self) -> str:
        if self.is_plain:
            return "just an energy"
        sizes = [f"{n} {name}" for name, n in zip(PARTS, self.counts, strict=True) if n]
        return f"Terms with {', '.join(sizes)}"


@dataclass(frozen=True)
class Table:
    """`numbers` is (N, columns.total), on any device. `dtype` is that of the least precise part."""

    numbers: Tensor
    columns: Columns
    dtype: torch.dtype

    @staticmethod
    def of(terms: Terms, particles: int) -> "Table":
        parts = {name: _flat(part) for name, part in Rows.of(terms, particles).parts.items()}
        sizes = {name: parts[name].shape[1] if name in parts else 0 for name in PARTS}
        if not any(sizes.values()):
            raise ValueError("Every part of the Terms is empty, so there is nothing to minimize.")
        filled = [part for part in parts.values() if part.numel() or not particles]
        dtype = max((part.dtype for part in filled), key=lambda kind: torch.finfo(kind).eps)
        devices = {part.device for part in filled}
        if len(devices) > 1:
            filled = [on_host(part) for part in filled]
        return Table(torch.cat(filled, dim=1), Columns(**sizes, tolerance=terms.tolerance), dtype)


def _flat(part: Tensor) -> Tensor:
    """One part as a real (N, n) tensor."""
    part = torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
    return part.reshape(len(part), math.prod(part.shape[1:]))
