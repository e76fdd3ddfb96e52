"""Copy state to and from plain data, which `torch.load(weights_only=True)` accepts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT = 1

_ARRAY = "__numpy__"


def pack(value: Any) -> Any:
    """A deep copy made of tensors, Python scalars, strings, lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, np.ndarray):
        return {_ARRAY: torch.from_numpy(value.copy(order="K"))}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(pack(item) for item in value)
    return value


def unpack(value: Any, device: torch.device) -> Any:
    """The inverse of `pack`: another deep copy, with its tensors on `device`."""
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if isinstance(value, dict):
        if _ARRAY in value:
            return value[_ARRAY].cpu().numpy().copy(order="K")
        return {key: unpack(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(unpack(item, device) for item in value)
    return value


def check_header(saved: Any, expected: dict[str, Any]) -> None:
    """Refuse a state dict whose format is unknown, or whose header isn't the `expected` one."""
    if not isinstance(saved, Mapping) or not isinstance(saved.get("format"), int):
        raise ValueError(
            "This is not the state_dict of a torchcbo optimizer: it has no format version. "
            f"Pass what {expected['optimizer']}.state_dict() returned."
        )
    if not 1 <= saved["format"] <= FORMAT:
        raise ValueError(
            f"The checkpoint has format version {saved['format']}, and this torchcbo reads up to "
            f"{FORMAT}. Upgrade torchcbo to open a newer format."
        )
    for key, value in expected.items():
        if saved.get(key) != value:
            raise ValueError(
                f"The checkpoint was written with {key} {saved.get(key)}, but here it is {value}. "
                "Build the same optimizer on the same space as the one that was saved."
            )
