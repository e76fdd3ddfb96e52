"""Which columns of the swarm belong to which parameter."""

import itertools
import weakref
from collections.abc import Iterable

import torch
from torch import Tensor, nn

_clock = itertools.count()
_last_used: "weakref.WeakKeyDictionary[Layout, int]" = weakref.WeakKeyDictionary()


class Layout:
    """Tensors flattened end to end, in order. Frozen parameters and repeats are left out."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self.tensors = [
            tensor
            for tensor in dict.fromkeys(tensors)
            if tensor.requires_grad or not isinstance(tensor, nn.Parameter)
        ]
        self.sizes = [tensor.numel() for tensor in self.tensors]
        self.dim = sum(self.sizes)

    def read(self) -> Tensor:
        """The tensors' current values, as a new (M,) tensor."""
        return torch.cat([tensor.detach().reshape(-1) for tensor in self.tensors])

    def write(self, point: Tensor) -> None:
        """Copy an (M,) point into the tensors."""
        whole = len(self.tensors) == 1 and self.tensors[0].ndim == 1
        for tensor, part in zip(self.tensors, [point] if whole else self.split(point), strict=True):
            (tensor.detach() if tensor.requires_grad else tensor).copy_(part)

    def split(self, points: Tensor) -> list[Tensor]:
        """Cut (..., M) into one (..., *shape) view for each tensor."""
        parts = points.split(self.sizes, dim=-1)
        return [
            part.reshape(points.shape[:-1] + tensor.shape)
            for part, tensor in zip(parts, self.tensors, strict=True)
        ]

    def announce(self) -> None:
        """Say that the swarms handed out from now on have this layout."""
        _last_used[self] = next(_clock)

    @staticmethod
    def of(model: nn.Module, dim: int) -> "Layout":
        """The layout of a swarm with `dim` columns for `model`.

        A swarm is a bare tensor, and an optimizer may hold a subset of the parameters, or groups
        in another order. So ask the optimizer that last worked on this model; without one, the
        order is that of `model.parameters()`.
        """
        own = set(model.parameters())
        for layout in sorted(_last_used, key=_last_used.__getitem__, reverse=True):
            if layout.dim == dim and not own.isdisjoint(layout.tensors):
                return layout
        return Layout(model.parameters())
