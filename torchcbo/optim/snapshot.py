"""An optimizer's state as plain data, which `torch.load(weights_only=True)` accepts."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.interrupts import uninterrupted
from torchcbo.noise import AnisotropicNoise, Noise, TraceClassNoise
from torchcbo.optim.box import Box

if TYPE_CHECKING:
    from torchcbo.optim.base import SwarmOptimizer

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
            f"This is not a checkpoint of torchcbo's {expected['optimizer']}: it has no format "
            "version. Another library's optimizer may have written it."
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


def _header(opt: "SwarmOptimizer") -> dict[str, Any]:
    return {
        "optimizer": opt._KIND,
        "shapes": [list(tensor.shape) for tensor in opt._layout.tensors],
        "groups": [len(group["params"]) for group in opt.param_groups],
        "dtype": str(opt.swarm.dtype),
    }


def save(opt: "SwarmOptimizer", plain: dict[str, Any]) -> dict[str, Any]:
    """torch's own state dict, `plain`, with all that it leaves out."""
    noise, box = opt._noise, opt._box
    return pack(
        {
            **plain,
            **_header(opt),
            "format": FORMAT,
            "generator": {
                "device": opt._generator.device.type,
                "state": opt._generator.get_state(),
            },
            "noise": {
                "eigenvalues": noise.eigenvalues,
                "common": noise.common,
                "anisotropic": isinstance(noise, AnisotropicNoise),
            },
            "bounds": None if box is None else [box.lower, box.upper],
        }
    )


def load(opt: "SwarmOptimizer", saved: dict[str, Any]) -> None:
    """Load all of a state dict, or raise and load nothing."""
    check_header(saved, _header(opt))
    try:
        _load(opt, saved)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"The checkpoint is damaged ({error!r}). Load it whole, as state_dict() gave it."
        ) from error


def _load(opt: "SwarmOptimizer", saved: dict[str, Any]) -> None:
    device, dim = opt.swarm.device, opt._layout.dim
    state = unpack(saved["state"][0], device)
    if missing := opt._state.keys() - state.keys():
        raise KeyError(*sorted(missing))
    box = None if saved["bounds"] is None else Box(*unpack(saved["bounds"], device))
    if opt._box is not None and not (
        box is not None and box.lower.equal(opt._box.lower) and box.upper.equal(opt._box.upper)
    ):
        raise ValueError(
            "The checkpoint was written with other bounds, and its swarm may lie outside "
            "these. Use the same bounds, or start a new run with init= its best point."
        )
    common = saved["noise"]["common"]
    noise: Noise = TraceClassNoise(saved["noise"]["eigenvalues"], common=common)
    if saved["noise"]["anisotropic"]:
        noise = AnisotropicNoise(dim, common=common)
    generator = torch.Generator(opt._generator.device)
    words = saved["generator"]["state"].cpu()
    if saved["generator"]["device"] == generator.device.type:
        generator.set_state(words)
    else:  # Each kind of device has its own generator, so the run goes on with other draws.
        generator.manual_seed(int.from_bytes(hashlib.sha256(words.numpy()).digest()[:7]))
    settings = [pack(group) for group in saved["param_groups"]]
    maximize = settings[0]["maximize"]

    with uninterrupted():
        opt.state = defaultdict(dict, {opt.param_groups[0]["params"][0]: state})
        for group, loaded in zip(opt.param_groups, settings, strict=True):
            group.update(loaded, params=group["params"])
        opt._noise, opt._box = noise.to(device, state["swarm"].dtype), box
        opt._generator, opt._maximize = generator, maximize
        opt._loaded()
        if state["steps"]:
            opt._layout.write(state["consensus"])
