"""A hash of what can be seen of a function, to tell which of a record's authors it may be.

It proves nothing either way: an edit may change no result, and a program may change unseen.
"""

import dis
import functools
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType
from typing import Any

from torchcbo.simulators.record.table import short_hash


def fingerprint(function: Any) -> int:
    """Of its code, the functions of its own module that it calls, and their plain variables."""
    return short_hash(ascii([*_traits(function, set())]).encode())


def _traits(value: Any, seen: set[FunctionType]) -> Iterator[Any]:
    if isinstance(value, str | int | float | None):
        yield value
        return
    inner: list[Any] = []
    if isinstance(value, functools.partial):
        inner = [value.func, *value.args, *value.keywords.values()]
    elif isinstance(value, MethodType):
        inner = [value.__func__]
    elif isinstance(value, FunctionType):
        is_library = any(other.__module__ != value.__module__ for other in seen)
        if value not in seen and not is_library:
            seen.add(value)
            text, names = _read(value.__code__)
            yield text
            inner = [*_variables(value, names), *(value.__defaults__ or ())]
            inner += (value.__kwdefaults__ or {}).values()
    elif callable(value) and not seen:
        inner = [method] if isinstance(method := type(value).__call__, FunctionType) else []
    for item in inner:
        yield from _traits(item, seen)


def _variables(function: FunctionType, names: list[str]) -> Iterator[Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in names:
        with suppress(ValueError):  # a cell that is still empty
            yield cells[name].cell_contents if name in cells else function.__globals__.get(name)


@functools.lru_cache
def _read(code: CodeType) -> tuple[int, list[str]]:
    """A hash of the instructions; and the outer variables that they only read, unlike a counter."""
    steps = list(_instructions(code))
    read = {name for step, name in steps if step in ("LOAD_GLOBAL", "LOAD_DEREF")}
    written = {name for step, name in steps if step in ("STORE_GLOBAL", "STORE_DEREF")}
    return short_hash(ascii(steps).encode()), sorted(read - written)


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif isinstance(step.argval, frozenset):  # whose order differs between processes
            yield step.opname, sorted(map(ascii, step.argval))
        else:
            yield step.opname, step.argval
