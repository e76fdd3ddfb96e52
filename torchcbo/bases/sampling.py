"""The modules that `Basis.on` returns: linear maps from coefficients to values."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcbo.bases import inputs


class Dense(nn.Module):
    """Coefficients `(..., M)` to values `(..., *shape)`, by one matrix `(P, M)`."""

    matrix: Tensor

    def __init__(self, matrix: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape = shape
        self.register_buffer("matrix", matrix, persistent=False)

    def forward(self, coefficients: Any) -> Tensor:
        c = inputs.coefficients(coefficients, self.matrix.shape[1], self.matrix)
        return (c @ self.matrix.T).reshape(c.shape[:-1] + self.shape)

    def extra_repr(self) -> str:
        return f"modes={self.matrix.shape[1]}, points={self.shape}"


class Separable(nn.Module):
    """A tensor product on a grid, by one small matrix for each axis.

    `order` puts the coefficients in row-major order, and `index` picks the points from the grid.
    """

    order: Tensor
    index: Tensor | None

    def __init__(
        self, factors: Sequence[Tensor], order: Tensor, index: Tensor, shape: tuple[int, ...]
    ) -> None:
        super().__init__()
        self.shape = shape
        self.axes = nn.ModuleList(Dense(factor, (len(factor),)) for factor in factors)
        size, device = math.prod(map(len, factors)), factors[0].device
        whole = len(index) == size and torch.equal(index, torch.arange(size, device=index.device))
        self.register_buffer("order", order.to(device), persistent=False)
        self.register_buffer("index", None if whole else index.to(device), persistent=False)

    def forward(self, coefficients: Any) -> Tensor:
        factors = [axis.matrix for axis in self.axes if isinstance(axis, Dense)]
        c = inputs.coefficients(coefficients, len(self.order), factors[0])
        values = contract(c[..., self.order], factors)
        if self.index is not None:
            values = values[..., self.index]
        return values.reshape(c.shape[:-1] + self.shape)


def contract(rows: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """Multiply each of `rows` by the Kronecker product of `factors`, without forming it."""
    batch = rows.shape[:-1]
    result = rows.reshape(*batch, *(factor.shape[1] for factor in factors))
    for factor in factors:  # takes the first axis after the batch, and appends the new one
        result = torch.tensordot(result, factor, dims=([len(batch)], [1]))
    return result.flatten(len(batch))


class Gradient(nn.Module):
    """Partial derivatives, stacked along a last axis."""

    def __init__(self, partials: Sequence[nn.Module]) -> None:
        super().__init__()
        self.partials = nn.ModuleList(partials)

    def forward(self, coefficients: Any) -> Tensor:
        return torch.stack([partial(coefficients) for partial in self.partials], dim=-1)
