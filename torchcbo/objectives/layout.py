"""Which columns of the swarm belong to which parameter."""

import gc
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

_live: "weakref.WeakSet[Layout]" = weakref.WeakSet()
_stepping: ContextVar["Layout | None"] = ContextVar("stepping", default=None)


def swarm_dtype(dtype: torch.dtype) -> torch.dtype:
    """Weights of half precision move in a float32 copy, as a move may be below their last digit."""
    return torch.float32 if dtype in (torch.bfloat16, torch.float16) else dtype


class Layout:
    """Tensors flattened end to end, in order. Frozen parameters and repeats are left out.

    With `shares_draws`, all particles of a plain closure get the same draws from torch.
    """

    shares_draws = False

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self.tensors = [
            tensor
            for tensor in dict.fromkeys(tensors)
            if tensor.requires_grad or not isinstance(tensor, nn.Parameter)
        ]
        self.sizes = [tensor.numel() for tensor in self.tensors]
        self.dim = sum(self.sizes)

    @property
    def dtype(self) -> torch.dtype:
        """That of the swarm."""
        return swarm_dtype(self.tensors[0].dtype)

    def read(self) -> Tensor:
        """The tensors' current values, as a new (M,) tensor."""
        return torch.cat([tensor.detach().reshape(-1).to(self.dtype) for tensor in self.tensors])

    def write(self, point: Tensor) -> None:
        """Copy an (M,) point into the tensors."""
        with self.writing():
            for tensor, part in zip(self.tensors, self.split(point), strict=True):
                tensor.copy_(part)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Let the block write into the tensors."""
        # Unlike no_grad, this also allows writing to a model that was built in inference mode.
        with torch.inference_mode():
            yield
        # These keep what they derived from a weight until their block ends, even if it changes.
        torch.clear_autocast_cache()
        getattr(parametrize, "_cache", {}).clear()

    def split(self, points: Tensor) -> list[Tensor]:
        """Cut (..., M) into one (..., *shape) view for each tensor."""
        parts = points.split(self.sizes, dim=-1)
        return [
            part.reshape(points.shape[:-1] + tensor.shape)
            for part, tensor in zip(parts, self.tensors, strict=True)
        ]

    def announce(self) -> None:
        """Say that swarms with this layout may be handed out, for as long as it lives."""
        _live.add(self)

    @contextmanager
    def stepping(self) -> Iterator[None]:
        """Say that the swarm evaluated inside the block has this layout."""
        token = _stepping.set(self)
        try:
            yield
        finally:
            _stepping.reset(token)

    @staticmethod
    def of(model: nn.Module, dim: int) -> "Layout":
        """The layout of a swarm with `dim` columns for `model`.

        A swarm is a bare tensor, and an optimizer may hold a subset of the parameters, or groups
        in another order. So ask the optimizer that is stepping, or else the one that exists for
        this model; without one, the order is that of `model.parameters()`.
        """
        own = set(model.parameters())

        def fitting(layouts: Iterable["Layout | None"]) -> list["Layout"]:
            fits = (x for x in layouts if x and x.dim == dim and not own.isdisjoint(x.tensors))
            return list({tuple(map(id, layout.tensors)): layout for layout in fits}.values())

        if len(found := fitting([_stepping.get()]) or fitting(_live)) > 1:
            del found
            gc.collect()  # an optimizer that was dropped can linger in a reference cycle
            if len(found := fitting(_live)) > 1:
                raise ValueError(
                    f"Several optimizers hold {dim} of this model's parameters, but not the same "
                    "ones in the same order, so the swarm could be either's. Use step(objective)."
                )
        return found[0] if found else Layout(model.parameters())
