"""What works inside a search, such as a simulator's workers and record, is closed when it ends."""

import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from torchcbo.objectives.ranks import ctrl_c

_working: ContextVar["weakref.WeakSet[Any] | None"] = ContextVar("working", default=None)


@contextmanager
def one_search() -> Iterator[None]:
    """A block of work, such as `minimize`. Inside another one, it is a part of that."""
    if is_searching():
        yield
        return
    working: weakref.WeakSet[Any] = weakref.WeakSet()
    token = _working.set(working)
    try:
        with ctrl_c.held():
            yield
    finally:
        _working.reset(token)
        with ExitStack() as closing:
            for one in working:
                closing.callback(one.close)


def is_searching() -> bool:
    return _working.get() is not None


def close_after_search(one: Any) -> None:
    """Have `one.close()` called at the end of the search under way, if there is one."""
    if (working := _working.get()) is not None:
        working.add(one)
