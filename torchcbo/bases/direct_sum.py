"""Several unknowns at once."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcbo.bases import inputs
from torchcbo.bases.base import Basis, common_placement


class DirectSum(Basis):
    """Several unknown functions and scalars, their coefficients laid end to end.

    Each part keeps its own default spectrum, so the first mode of the last part is explored as
    much as that of the first. The parts are `bases[0]`, `bases[1]` and so on.

    Example:
        >>> from torchcbo import EuclideanBasis, SineBasis
        >>> space = DirectSum(SineBasis(8), EuclideanBasis(2))
        >>> source, rates = space.split(torch.zeros(100, 10))
        >>> source.shape, rates.shape
        (torch.Size([100, 8]), torch.Size([100, 2]))
    """

    def __init__(self, *bases: Basis) -> None:
        like = common_placement("DirectSum", bases)
        super().__init__(sum(basis.dim for basis in bases), None)
        self._like = like
        self.bases = nn.ModuleList(bases)

    def split(self, coefficients: Any) -> tuple[Tensor, ...]:
        """Each part's coefficients `(..., part.dim)`, as views of `(..., M)`."""
        c = inputs.coefficients(coefficients, self.dim, self._like)
        return c.split([part.dim for part in self._parts], dim=-1)

    def on(self, points: Any = None, derivative: Any = 0) -> nn.Module:
        """A module from coefficients to a tuple: each function's values, and each vector's.

        For parts on different domains, `split` and use each part's own `on`.
        """
        samplers = [
            part.on() if part._vector else part.on(points, derivative) for part in self._parts
        ]
        return _EachPart(samplers, [part.dim for part in self._parts], self._like)

    def project(self, function: Any, points: Any = None) -> Tensor:
        """Coefficients `(M,)` from a list with a function, or a vector, for each part.

        With `points`, each function is given by its values there.
        """
        if not isinstance(function, Sequence) or len(function) != len(self.bases):
            raise ValueError(
                f"DirectSum.project takes a list of {len(self.bases)} items: a function for each "
                "basis of functions, and a vector for each EuclideanBasis."
            )
        parts = [
            part.project(item) if part._vector or points is None else part.project(item, points)
            for part, item in zip(self._parts, function, strict=True)
        ]
        return self._joined(parts)

    @staticmethod
    def _joined(parts: list[Tensor]) -> Tensor:
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*batch, -1) for part in parts], dim=-1)

    @property
    def _parts(self) -> list[Basis]:
        return [part for part in self.bases if isinstance(part, Basis)]

    def _spectrum(self) -> Tensor:
        return torch.cat([part._spectrum() for part in self._parts])

    def _why_no_points(self) -> str:
        return (
            "A DirectSum has no points or frequencies of its own. Use those of its parts, "
            "which are in its `bases`."
        )


class _EachPart(nn.Module):
    _like: Tensor

    def __init__(self, samplers: list[nn.Module], sizes: list[int], like: Tensor) -> None:
        super().__init__()
        self.samplers = nn.ModuleList(samplers)
        self.sizes = sizes
        self.register_buffer("_like", like.clone(), persistent=False)

    def forward(self, coefficients: Any) -> tuple[Any, ...]:
        parts = inputs.coefficients(coefficients, sum(self.sizes), self._like).split(self.sizes, -1)
        return tuple(sampler(part) for sampler, part in zip(self.samplers, parts, strict=True))
