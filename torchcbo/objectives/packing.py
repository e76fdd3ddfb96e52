"""Tensors as bytes, without pickle: a line of JSON, and then their memory. Records hold these."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.checks import CPU


def pack(parts: Mapping[str, Tensor], note: Any = None) -> bytes:
    """Named tensors, and a `note` of plain data.

    >>> unpack(pack({"x": torch.tensor([1, 2])}, "note"))
    ({'x': tensor([1, 2])}, 'note')
    """
    form = {name: (str(p.dtype).removeprefix("torch."), p.shape) for name, p in parts.items()}
    memory = (
        _bytes_of(torch.empty(part.shape, dtype=part.dtype, device=CPU).copy_(part))
        for part in parts.values()
    )
    return b"".join([json.dumps([form, note]).encode(), b"\n", *map(bytes, memory)])


def unpack(packed: bytes) -> tuple[dict[str, Tensor], Any]:
    header, _, body = packed.partition(b"\n")
    form, note = json.loads(header)
    parts, left = {}, np.frombuffer(body, np.uint8)
    for name, (kind, shape) in form.items():
        dtype = vars(torch).get(kind)
        if not isinstance(dtype, torch.dtype) or math.prod(shape) * dtype.itemsize > len(left):
            raise ValueError(f"There is no {kind} tensor of shape {shape} in these bytes.")
        part = torch.empty(shape, dtype=dtype, device=CPU)
        _bytes_of(part)[:], left = left[: part.nbytes], left[part.nbytes :]
        parts[name] = part
    return parts, note


def _bytes_of(part: Tensor) -> np.ndarray:
    # Through torch, since numpy has no bfloat16.
    return part.as_strided((part.numel(),), (1,)).view(torch.uint8).numpy()
