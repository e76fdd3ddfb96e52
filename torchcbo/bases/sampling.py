"""The modules that `Basis.on` returns: maps from coefficients to values."""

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


class Affine(nn.Module):
    """`offset + amplitude * linear(coefficients)`."""

    amplitude: Tensor
    offset: Tensor

    def __init__(self, linear: nn.Module, amplitude: Tensor, offset: Tensor) -> None:
        super().__init__()
        self.linear = linear
        self.register_buffer("amplitude", amplitude, persistent=False)
        self.register_buffer("offset", offset, persistent=False)

    def forward(self, coefficients: Any) -> Tensor:
        return torch.addcmul(self.offset, self.amplitude, self.linear(coefficients))


class Identity(nn.Module):
    """Coefficients `(..., M)` as they are, once checked."""

    like: Tensor

    def __init__(self, dim: int, like: Tensor) -> None:
        super().__init__()
        self.dim = dim
        self.register_buffer("like", like.clone(), persistent=False)

    def forward(self, coefficients: Any) -> Tensor:
        return inputs.coefficients(coefficients, self.dim, self.like)


class Sparse(nn.Module):
    """Values `(..., n)` times a SciPy matrix `(P, n)`, by indexing, which every device has."""

    rows: Tensor
    columns: Tensor
    entries: Tensor

    def __init__(self, matrix: Any, like: Tensor) -> None:
        super().__init__()
        listed, self.size = matrix.tocoo(), matrix.shape[0]
        for name, index in (("rows", listed.row), ("columns", listed.col)):
            self.register_buffer(name, torch.from_numpy(index).to(like.device, torch.int64), False)
        self.register_buffer("entries", torch.from_numpy(listed.data).to(like), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        terms = values.index_select(-1, self.columns) * self.entries
        return values.new_zeros(*values.shape[:-1], self.size).index_add(-1, self.rows, terms)


class Gradient(nn.Module):
    """Partial derivatives, stacked along a last axis."""

    def __init__(self, partials: Sequence[nn.Module]) -> None:
        super().__init__()
        self.partials = nn.ModuleList(partials)

    def forward(self, coefficients: Any) -> Tensor:
        return torch.stack([partial(coefficients) for partial in self.partials], dim=-1)
