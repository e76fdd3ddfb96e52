"""An optimizer's state dict: writing it, and checking all of it before anything is loaded."""

import copy
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import schema
from torchcbo.host import on_host
from torchcbo.noise import AnisotropicNoise, Noise, TraceClassNoise
from torchcbo.optim.box import Box
from torchcbo.optim.scheme import Scheme, Setup
from torchcbo.optim.start import Start
from torchcbo.optim.tally import Tally
from torchcbo.schema import DamageError, member, saved, stored

FORMAT = 3
# Of the heuristics. Raise it when a revisable field changes its key, its type or its meaning.
REVISION = 2
# The first format to have a revisable part.
_TWO_PARTS = 3


@stored("run")
class State:
    """What the steps change: `state[0]` of a state dict."""

    tally: Tally = saved("tally")
    start: Start = saved("start")
    size_limit: float = saved("size_limit", finite=True)
    elastic: bool = saved("elastic", default=False)
    scheme: Scheme = saved("scheme")


@dataclass(frozen=True)
class Snapshot:
    """A state dict, checked and made into objects."""

    state: State
    groups: list[dict[str, Any]]
    noise: Noise
    box: Box | None
    generator: torch.Generator


def write(
    state: State, setup: Setup, groups: list[dict[str, Any]], header: dict[str, Any]
) -> dict[str, Any]:
    """A snapshot of everything. `groups` are torch's, with numbers in place of parameters.

    A seeded swarm's vectors are not copied now, but by the first step that finds them shared.
    """
    noise, box, generator = setup.noise, setup.box, setup.generator
    revisable: dict[str, Any] = {"revision": REVISION}
    return {
        "format": FORMAT,
        **header,
        "param_groups": [{k: _plain(value) for k, value in group.items()} for group in groups],
        "state": {0: schema.dump(state, revisable, copy=len(state.scheme.swarm) > 0)},
        "revisable": revisable,
        "generator": {"device": generator.device.type, "state": generator.get_state()},
        "noise": {
            "eigenvalues": _distinct(noise.eigenvalues).clone().expand_as(noise.eigenvalues),
            "common": noise.common,
            "anisotropic": isinstance(noise, AnisotropicNoise),
        },
        "bounds": None if box is None else [box.lower.clone(), box.upper.clone()],
    }


def check_header(data: Any, expected: dict[str, Any]) -> None:
    """Refuse a checkpoint whose format is unknown, or whose header isn't the `expected` one."""
    if not isinstance(data, Mapping) or not isinstance(data.get("format"), int):
        raise ValueError(
            f"This is not a checkpoint of torchcbo's {expected['optimizer']}: it has no format "
            "version. Another library's optimizer may have written it."
        )
    if not 1 <= data["format"] <= FORMAT:
        raise ValueError(
            f"The checkpoint has format version {data['format']}, and this torchcbo reads up to "
            f"{FORMAT}. Upgrade torchcbo to open a newer format."
        )
    for key, value in expected.items():
        if data.get(key) != value:
            raise ValueError(
                f"The checkpoint was written with {key} {data.get(key)}, but here it is {value}. "
                "Build the same optimizer on the same space as the one that was saved."
            )


def reader_for(data: Mapping[str, Any], swarm: Tensor) -> schema.Reader:
    """A reader of a file's lasting part, and of its revisable part if that is of this revision."""
    reader = schema.Reader({"M": swarm.shape[1]}, swarm.dtype, swarm.device, data["format"])
    if data["format"] >= _TWO_PARTS:
        revisable = member(data, "revisable", "it")
        if type(revision := member(revisable, "revision", "revisable")) is not int:
            raise DamageError("revisable.revision is not a whole number")
        reader.revisable = revisable if revision == REVISION else None
    return reader


def read(
    data: Mapping[str, Any], like: Scheme, setup: Setup, groups: int, others: tuple[type, ...] = ()
) -> Snapshot:
    """Read a state dict of format 2 or later, for an optimizer whose scheme is `like`.

    It may have `others` too.
    """
    swarm = like.swarm
    reader = reader_for(data, swarm)
    state = reader.read(State, member(member(data, "state", "it"), 0, "state"), "state[0]")
    if type(state.scheme) not in (type(like), *others):
        raise DamageError("state[0].scheme belongs to another optimizer")
    settings = member(data, "param_groups", "it")
    if not isinstance(settings, list) or [type(group) for group in settings] != [dict] * groups:
        raise DamageError("param_groups is not a dict for each group")
    box = _box(member(data, "bounds", "it"), swarm)
    if setup.box is not None and (box is None or not _sides(box).equal(_sides(setup.box))):
        raise ValueError(
            "The checkpoint was written with other bounds, and its swarm may lie outside "
            "these. Use the same bounds, or start a new run with init= its best point."
        )
    noise = _noise(member(data, "noise", "it"), swarm)
    generator = _generator(member(data, "generator", "it"), setup.generator.device)
    return Snapshot(state, copy.deepcopy(settings), noise, box, generator)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else copy.deepcopy(value)


def _per_mode(value: Any, path: str, swarm: Tensor) -> Tensor:
    if not isinstance(value, Tensor) or (value.shape, value.dtype) != (
        swarm.shape[1:],
        swarm.dtype,
    ):
        raise DamageError(f"{path} is not a tensor like a particle")
    return _distinct(value).to(swarm.device, copy=True).expand_as(value)


def _distinct(values: Tensor) -> Tensor:
    """The one entry of an expanded vector, or else all."""
    return values if values.stride(0) else values[:1]


def _sides(box: Box) -> Tensor:
    return on_host(torch.stack([box.lower, box.upper]))


def _box(data: Any, swarm: Tensor) -> Box | None:
    if data is None:
        return None
    if not isinstance(data, list) or len(data) != 2:
        raise DamageError("bounds is not a pair")
    return Box(*(_per_mode(side, "bounds", swarm) for side in data))


def _noise(data: Any, swarm: Tensor) -> Noise:
    eigenvalues = _per_mode(member(data, "eigenvalues", "noise"), "noise.eigenvalues", swarm)
    common, anisotropic = member(data, "common", "noise"), member(data, "anisotropic", "noise")
    if not isinstance(common, bool) or not isinstance(anisotropic, bool):
        raise DamageError("noise.common or noise.anisotropic is not a bool")
    try:
        noise: Noise = TraceClassNoise(on_host(_distinct(data["eigenvalues"])), common=common)
    except ValueError as error:
        raise DamageError(f"noise.{error}") from error
    if anisotropic:
        noise = AnisotropicNoise(len(eigenvalues), common=common)
    noise.to(swarm.device, swarm.dtype)
    noise.eigenvalues = noise.eigenvalues.expand_as(eigenvalues)
    return noise


def _generator(data: Any, device: torch.device) -> torch.Generator:
    words, kind = member(data, "state", "generator"), member(data, "device", "generator")
    if not isinstance(words, Tensor) or words.dtype != torch.uint8 or not isinstance(kind, str):
        raise DamageError("generator is not a device's name and a tensor of bytes")
    generator, words = torch.Generator(device), words.cpu()
    if kind != device.type:
        # Each kind of device has its own generator, so the run goes on with other draws.
        return generator.manual_seed(
            int.from_bytes(hashlib.sha256(words.numpy().tobytes()).digest()[:7])
        )
    try:
        return generator.set_state(words)
    except RuntimeError as error:
        raise DamageError("generator.state is not a generator's") from error
