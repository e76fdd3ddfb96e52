"""Checks of what users pass in. Each error names the argument and the remedy."""

import math
import numbers
import os
import sys
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch._subclasses import FakeTensor

CPU = torch.device("cpu")


def count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not math.isfinite(value) or value != math.floor(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(cast(float, value))


def number(
    name: str, value: Any, *, at_least: float | None = None, above: float | None = None
) -> float:
    """Return `value` as a finite float within the given limit."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be a finite number, got {result}.")
    if at_least is not None and result < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, got {result:g}.")
    if above is not None and result <= above:
        raise ValueError(f"{name} must be greater than {above:g}, got {result:g}.")
    return result


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool; a string such as "False" would silently count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def progress(value: Any) -> bool:
    """Whether to show a bar. By default it is shown on a terminal."""
    if value is None:
        return sys.stderr is not None and sys.stderr.isatty()
    return flag("progress", value)


def tensor(
    name: str, value: Any, dtype: torch.dtype = torch.float64, device: torch.device | None = None
) -> Tensor:
    """Return a detached, contiguous copy of a tensor, array, list or number."""
    try:
        if not isinstance(value, Tensor):
            value = from_numpy(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array, a list of numbers or a number, "
            f"got {type(value).__name__}."
        ) from error
    if value.is_complex():
        raise TypeError(f"{name} must be real, got dtype {value.dtype}.")
    if device == CPU:  # first, since the tensor's own device may lack `dtype`
        value = value.cpu()
    return value.detach().to(
        device=device, dtype=dtype, copy=True, memory_format=torch.contiguous_format
    )


def from_numpy(value: Any) -> Tensor:
    """A copy of an array in any byte order, or of a list or a number. Masked entries are NaN."""
    # numpy keeps Python floats in double precision, and copies away negative strides.
    array = np.array(_unmasked(value), order="C")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))


def _unmasked(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        floating = value if value.dtype.kind in "fc" else value.astype(np.float64)
        return np.ma.filled(floating, np.nan)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return [_unmasked(entry) for entry in value]
    if hasattr(value, "iloc") and np.asarray(value).dtype == object:  # pandas' nullable dtypes
        return value.to_numpy(dtype=object, na_value=np.nan).tolist()
    return value


def has_values(value: Tensor) -> bool:
    """Whether a tensor can be read: meta and fake tensors carry a shape and nothing else."""
    fake = type(value) is not Tensor and isinstance(value, FakeTensor)
    return not (fake or value.is_meta)


def fits_in_memory(what: str, size: int, device: torch.device, remedy: str) -> None:
    """Refuse, before allocating it, `size` bytes that exceed all the memory of `device`."""
    limit = _memory(device)
    if size > limit:
        raise MemoryError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and the limit on {device} is "
            f"{limit / 2**30:,.1f} GiB. {remedy}"
        )


def _memory(device: torch.device) -> float:
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    if device.type != "cpu" or not hasattr(os, "sysconf"):
        return math.inf
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:  # a container may be allowed less than its host has
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
