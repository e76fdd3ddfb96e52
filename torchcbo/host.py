"""Getting at a tensor's numbers cheaply: on the host, through numpy, or in blocks."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU

Array = NDArray[np.float64]
Single = NDArray[np.float32]
Modes = NDArray[np.int64]
Mask = NDArray[np.bool_]

# Beyond this OpenBLAS starts threads for a dot product, and they fight torch's for the cores.
_SMALL = 10_000
# Only these devices have read their source by the time a copy that doesn't block returns.
NON_BLOCKING = ("cuda",)


def on_host(values: Tensor) -> Tensor:
    """`values` on the CPU. Meta tensors hold none, so ones stand in and only shapes carry on."""
    if checks.has_values(values):
        return values.to(CPU)
    return torch.ones(values.shape, dtype=values.dtype)


def on_device(values: Tensor, device: torch.device) -> Tensor:
    """Host `values` on `device`; in single precision, if like Apple's MPS it has no other."""
    try:
        return values.to(device, non_blocking=device.type in NON_BLOCKING)
    except TypeError:
        return values.to(torch.complex64 if values.is_complex() else torch.float32).to(device)


def as_array(values: Tensor) -> Array:
    """A copy on the host, in float64."""
    return on_host(values).numpy().astype(np.float64)


def is_small(values: Tensor) -> bool:
    """Whether to work on `values` through numpy's view of the same memory.

    On so few numbers the cost of an operation is that of calling it, and torch's is several times
    numpy's.
    """
    return values.is_cpu and values.numel() <= _SMALL and type(values) is Tensor


def column_blocks(points: Tensor) -> list[slice]:
    """The columns of (N, M) `points`, so few at a time that a block of them stays in the cache."""
    width = max(1, (2**18 if points.is_cpu else 2**22) // len(points))  # a GPU wants few calls
    return [slice(start, start + width) for start in range(0, points.shape[1], width)]


def offset_blocks(points: Tensor, centre: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Each block of columns, with its part of `points - centre`, which the next overwrites."""
    blocks = column_blocks(points)
    room = points.new_empty(points[:, blocks[0]].numel())
    for columns in blocks:
        block = points[:, columns]
        yield columns, torch.sub(block, centre[columns], out=room[: block.numel()].view_as(block))


def row_blocks(points: Tensor) -> tuple[Tensor, ...]:
    """Views of (N, M) `points`, so few rows each that a temporary of their size costs little."""
    return points.split(max(1, 2**18 // points.shape[1]))
