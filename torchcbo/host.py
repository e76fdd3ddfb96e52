"""Getting at a tensor's numbers cheaply: on the host, through numpy, or in blocks."""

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


def row_blocks(points: Tensor) -> tuple[Tensor, ...]:
    """Views of (N, M) `points`, so few rows each that a temporary of their size costs little."""
    return points.split(max(1, 2**18 // points.shape[1]))
