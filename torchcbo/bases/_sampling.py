"""The modules that `Basis.on` returns: linear maps from coefficients to values."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcbo.bases import _inputs


class Dense(nn.Module):
    """Coefficients `(..., M)` to values `(..., *shape)`, by one matrix `(P, M)`."""

    matrix: Tensor

    def __init__(self, matrix: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.shape = shape
        self.register_buffer("matrix", matrix, persistent=False)

    def forward(self, coefficients: Any) -> Tensor:
        c = _inputs.coefficients(coefficients, self.matrix.shape[1], self.matrix)
        return (c @ self.matrix.T).reshape(c.shape[:-1] + self.shape)

    def extra_repr(self) -> str:
        return f"modes={self.matrix.shape[1]}, points={self.shape}"


class Gradient(nn.Module):
    """Partial derivatives, stacked along a last axis."""

    def __init__(self, partials: Sequence[nn.Module]) -> None:
        super().__init__()
        self.partials = nn.ModuleList(partials)

    def forward(self, coefficients: Any) -> Tensor:
        return torch.stack([partial(coefficients) for partial in self.partials], dim=-1)
