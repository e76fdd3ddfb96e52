"""`Terms`, checked and laid out as a table with a row for each point; and how its parts add up."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, on_host
from torchcbo.objectives.outputs import Outputs
from torchcbo.objectives.terms import PARTS, Terms
from torchcbo.schema import saved, stored


@stored("columns")
class Columns:
    """How many columns each part has, in the table's order. A complex residual has two.

    The objective is `energy + sum(residuals^2) / 2 + sum(|absolute|)`. Other modules don't spell
    that out, but ask here for its `values`.

    >>> columns = Columns(energy=1, residuals=1, absolute=2)
    >>> outputs = np.array([10.0, 4.0, -3.0, 0.5])
    >>> float(columns.values(outputs))
    21.5
    """

    energy: int = saved("energy", default=1)
    residuals: int = saved("residuals", default=0)
    absolute: int = saved("absolute", default=0, since=3)
    zero: int = saved("zero", default=0)
    nonpositive: int = saved("nonpositive", default=0)
    tolerance: float = saved("tolerance", finite=True, default=0.0)

    @property
    def counts(self) -> tuple[int, ...]:
        return self.energy, self.residuals, self.absolute, self.zero, self.nonpositive

    @property
    def total(self) -> int:
        return sum(self.counts)

    @property
    def constraints(self) -> int:
        return self.zero + self.nonpositive

    @property
    def misfits(self) -> int:
        """How many entries the objective draws towards zero."""
        return self.residuals + self.absolute

    @property
    def is_plain(self) -> bool:
        """Whether there is nothing but an energy."""
        return not self.misfits and not self.constraints

    def summed(self) -> "Columns":
        """The columns of a table that holds the objective's values, and then the constraints."""
        return Columns(zero=self.zero, nonpositive=self.nonpositive, tolerance=self.tolerance)

    def split(self, table: Array) -> tuple[Array, Array, Array]:
        """The smooth parts of (..., total): the energy (...), the residuals, and the constraints,
        `zero` first."""
        energy = table[..., 0] if self.energy else np.zeros(table.shape[:-1])
        residuals = table[..., self.energy : self.energy + self.residuals]
        return energy, residuals, table[..., self.energy + self.misfits :]

    def absolutes(self, table: Array) -> Array:
        """The entries of (..., total) that count by their absolute values, with their signs."""
        return table[..., self.energy + self.residuals : self.energy + self.misfits]

    def values(self, table: Array) -> Array:
        """The objective, without any penalty."""
        energy, residuals, _ = self.split(table)
        squares = np.einsum("...i,...i", residuals, residuals) / 2
        return energy + squares + np.abs(self.absolutes(table)).sum(axis=-1)

    def as_returned(self, table: Tensor) -> Tensor | Terms:
        """What an objective returns for this (N, total) `table`."""
        if self.is_plain:
            return table[:, 0]
        parts = zip(PARTS, table.split(list(self.counts), dim=1), self.counts, strict=True)
        given = {name: part.squeeze(1) for name, part, count in parts if count}
        return Terms(**given, tolerance=self.tolerance)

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
        parts = {name: _flat(part) for name, part in Outputs.of(terms, particles).parts.items()}
        sizes = {name: parts[name].shape[1] if name in parts else 0 for name in PARTS}
        if not any(sizes.values()):
            raise ValueError("Every part of the Terms is empty, so there is nothing to minimize.")
        filled = [part for part in parts.values() if part.numel() or not particles]
        dtype = max((part.dtype for part in filled), key=lambda kind: torch.finfo(kind).eps)
        devices = {part.device for part in filled}
        if len(devices) > 1:
            filled = [on_host(part) for part in filled]
        return Table(torch.cat(filled, dim=1), Columns(**sizes, tolerance=terms.tolerance), dtype)


def value_of(terms: Terms) -> Tensor:
    """`Columns.values` in torch, on the terms' device. Their parts are tensors `(..., n)`."""
    value = 0 if terms.energy is None else terms.energy
    if terms.residuals is not None:
        value = value + terms.residuals.square().sum(dim=-1) / 2
    if terms.absolute is not None:
        value = value + terms.absolute.abs().sum(dim=-1)
    return torch.as_tensor(value)


def _flat(part: Tensor) -> Tensor:
    """One part as a real (N, n) tensor."""
    part = torch.view_as_real(part.resolve_conj()) if part.is_complex() else part
    return part.reshape(len(part), math.prod(part.shape[1:]))
