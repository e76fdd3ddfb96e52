"""Dataclasses that a checkpoint can hold, under keys and shapes that they declare.

>>> @stored("ball")
... class Ball:
...     middle: Array = saved("centre", "M")
...     bounces: int = saved("bounces", default=0)
>>> data = dump(Ball(middle=np.zeros(3)))
>>> list(data)
['kind', 'centre', 'bounces']
>>> Reader({"M": 4}).read(Ball, data, "state")
Traceback (most recent call last):
torchcbo.schema.DamageError: state.centre has shape (3,), where (M) with M = 4 is expected

The key is the file's, and the attribute's name is free to change. A field's annotation is its
type: `bool`, `int` (a count), `float`, an enum, `Tensor` (of the swarm's dtype, on its device),
`Array`, `Single`, `Modes`, `Mask`, a list of floats or ints, `dict[str, int]`, another stored
class, or any of those `| None`. A shape names each axis. A capital letter is the same length
throughout a checkpoint, a small one throughout its record, and `_` any length.

A `revisable` field is a heuristic's scratch. It is written, with all that it holds, to a part of
the file that only the same revision of the heuristics reads.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from enum import Enum
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torchcbo.checks import CPU, has_values
from torchcbo.fields import KINDS
from torchcbo.fields import saved as saved
from torchcbo.fields import stored as stored
from torchcbo.host import Array, Mask, Modes, Single

T = TypeVar("T")

# The dtype in a file of what lives on the host.
_DTYPES: dict[Any, torch.dtype] = {
    Array: torch.float64,
    Single: torch.float32,
    Modes: torch.int64,
    Mask: torch.bool,
    list[float]: torch.float64,
    list[int]: torch.int64,
}
_COUNTS = dict[str, int]


class DamageError(Exception):
    """A checkpoint departs from its schema. The message says where."""


@dataclasses.dataclass(frozen=True)
class Entry:
    """One saved field."""

    attribute: str
    key: str
    type: Any
    optional: bool
    shape: tuple[str, ...]
    finite: bool
    since: int
    revisable: bool


@functools.cache
def entries(cls: type) -> tuple[Entry, ...]:
    """The saved fields of a stored class."""
    hints, found = get_type_hints(cls), []
    for field in dataclasses.fields(cls):
        if "saved" in field.metadata:
            key, shape, finite, since, revisable = field.metadata["saved"]
            hint = hints[field.name]
            optional = get_origin(hint) in (Union, UnionType)
            if optional:
                (hint,) = set(get_args(hint)) - {NoneType}
            found.append(Entry(field.name, key, hint, optional, shape, finite, since, revisable))
    return tuple(found)


def kinds(base: type) -> dict[str, type]:
    """The classes that may stand where `base` is declared, by their names in a file."""
    return {kind: cls for cls, kind in KINDS.items() if issubclass(cls, base)}


def dump(record: Any, revisable: dict[str, Any] | None = None, copy: bool = True) -> dict[str, Any]:
    """A deep copy as plain data, which `torch.load(weights_only=True)` accepts.

    Revisable fields go to `revisable[kind]` instead, or nowhere if that is None. Without `copy`,
    tensors share the record's memory.
    """
    kind = KINDS[type(record)]
    data: dict[str, Any] = {"kind": kind}
    for entry in entries(record.__class__):
        value = getattr(record, entry.attribute)
        if not entry.revisable:
            data[entry.key] = _plain(value, entry.type, revisable, copy)
        elif revisable is not None:
            revisable.setdefault(kind, {})[entry.key] = _plain(value, entry.type, revisable, copy)
    return data


def _plain(value: Any, hint: Any, revisable: dict[str, Any] | None, copy: bool) -> Any:
    if value is None:
        return None
    if hint is Tensor:
        return value.detach().clone() if copy else value.detach()
    if hint in _DTYPES:
        # The order in memory is kept, because it decides how matrix products round.
        return torch.from_numpy(np.array(value, order="K")).to(_DTYPES[hint])
    if hint in (bool, int, float, _COUNTS):
        return hint(value)
    return value.value if isinstance(value, Enum) else dump(value, revisable, copy)


@dataclasses.dataclass
class Reader:
    """The inverse of `dump`, which checks every leaf.

    Attributes:
        sizes: the known capital letters.
        format: the file's; by default, today's.
        revisable: that part of the file, if it is of today's revision.
    """

    sizes: dict[str, int]
    dtype: torch.dtype = torch.float64
    device: torch.device = CPU
    format: float = math.inf
    revisable: Any = None

    def read(self, base: type[T], data: Any, path: str) -> T:
        """A new instance of `base`, or of the subclass that `data` names."""
        known = kinds(base)
        kind = member(data, "kind", path)
        if not isinstance(kind, str) or kind not in known:
            raise DamageError(f"{path}.kind is {kind!r}, and not one of {sorted(known)}")
        local: dict[str, int] = {}
        fields = {}
        for entry in entries(known[kind]):
            if entry.since > self.format or (entry.revisable and self.revisable is None):
                continue
            holder, place = data, path
            if entry.revisable:
                holder, place = member(self.revisable, kind, "revisable"), f"revisable.{kind}"
            value = member(holder, entry.key, place)
            fields[entry.attribute] = self._value(entry, value, f"{place}.{entry.key}", local)
        record = known[kind](**fields)
        if self.revisable is None and hasattr(record, "revised"):
            record.revised()
        if hasattr(record, "damage") and (fault := record.damage()):
            raise DamageError(f"in {path}, {fault}")
        return record

    def _value(self, entry: Entry, value: Any, path: str, local: dict[str, int]) -> Any:
        hint = entry.type
        if value is None and entry.optional:
            return None
        if hint is Tensor or hint in _DTYPES:
            self._check_tensor(entry, value, path, local)
            if hint is Tensor:
                return value.detach().to(self.device, copy=True)
            array = value.numpy(force=True)
            return array.tolist() if get_origin(hint) is list else array.copy(order="K")
        if hint in (bool, int, float):
            if type(value) is not hint:
                raise DamageError(f"{path} is a {type(value).__name__}, not a {hint.__name__}")
            if (hint is int and value < 0) or (entry.finite and not np.isfinite(value)):
                raise DamageError(f"{path} can't be {value}")
            return value
        if hint == _COUNTS:
            if type(value) is not dict or not all(
                type(n) is int and n >= 0 for n in value.values()
            ):
                raise DamageError(f"{path} is not a dict of counts")
            return dict(value)
        if issubclass(hint, Enum):
            if not isinstance(value, str) or value not in [item.value for item in hint]:
                raise DamageError(f"{path} can't be {value!r}")
            return hint(value)
        return self.read(hint, value, path)

    def _check_tensor(self, entry: Entry, value: Any, path: str, local: dict[str, int]) -> None:
        dtype = _DTYPES.get(entry.type, self.dtype)
        if not isinstance(value, Tensor) or value.dtype != dtype or value.layout != torch.strided:
            raise DamageError(f"{path} is not a tensor of {dtype}")
        fits = value.ndim == len(entry.shape)
        for name, length in zip(entry.shape, value.shape if fits else (), strict=False):
            lengths = self.sizes if name.isupper() else local
            fits &= name == "_" or lengths.setdefault(name, length) == length
        if not fits:
            lengths = {**self.sizes, **local}
            known = [f"{name} = {lengths[name]}" for name in entry.shape if name in lengths]
            raise DamageError(
                f"{path} has shape {tuple(value.shape)}, where ({', '.join(entry.shape)})"
                f"{' with ' if known else ''}{', '.join(known)} is expected"
            )
        if entry.finite and has_values(value) and not value.isfinite().all():
            raise DamageError(f"{path} holds a NaN or an infinity")
        if entry.type == Modes and not ((value >= 0) & (value < self.sizes["M"])).all():
            raise DamageError(f"{path} names a mode that doesn't exist")


def member(data: Any, key: Any, path: str) -> Any:
    """`data[key]`, where `path` says which part of a checkpoint `data` is."""
    if not isinstance(data, Mapping):
        raise DamageError(f"{path} is a {type(data).__name__}, not a dict")
    if key not in data:
        raise DamageError(f"{path}.{key} is missing")
    return data[key]


def describe(*roots: type, revisable: bool = False) -> Iterator[tuple[str, list[str]]]:
    """Each kind of record that `roots` may hold, with a line for each of its keys.

    Only lasting keys are listed, unless the `revisable` ones are asked for too.
    Kinds that another package has added, such as a user's scheme, are left out.
    """
    packages = {_package(root) for root in roots}

    def own(base: type) -> dict[str, type]:
        return {kind: cls for kind, cls in sorted(kinds(base).items()) if _package(cls) in packages}

    queue = [cls for root in roots for cls in own(root).values()]
    for cls in queue:
        lines = []
        for entry in entries(cls):
            if entry.revisable and not revisable:
                continue
            if entry.type == _COUNTS:
                text = "counts"
            elif entry.type is Tensor or entry.type in _DTYPES:
                dtype = str(_DTYPES.get(entry.type, "tensor")).removeprefix("torch.")
                text = f"{'modes' if entry.type == Modes else dtype}({', '.join(entry.shape)})"
            elif issubclass(entry.type, Enum):
                text = " or ".join(f'"{item.value}"' for item in entry.type)
            elif inner := own(entry.type):
                text = " or ".join(f"[{kind}]" for kind in inner)
                queue += [other for other in inner.values() if other not in queue]
            else:
                text = entry.type.__name__
            text = f"finite {text}" if entry.finite else text
            lines.append(f"{entry.key}: {text}{' or None' if entry.optional else ''}")
        yield KINDS[cls], lines


def _package(cls: type) -> str:
    return cls.__module__.partition(".")[0]
