"""How a dataclass declares what a checkpoint holds of it. `schema.py` writes and reads those."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

# What files call each stored class.
KINDS: dict[type, str] = {}


def saved(
    key: str,
    shape: str = "",
    *,
    finite: bool = False,
    since: int = 1,
    revisable: bool = False,
    default: Any = dataclasses.MISSING,
    default_factory: Any = dataclasses.MISSING,
) -> Any:
    """A field that is saved under `key`. With `finite`, a NaN or an infinity in it is damage.

    It takes its default from a file of a format before `since`; and, if it is `revisable`, from a
    file of another revision.
    """
    metadata = {"saved": (key, tuple(shape.split()), finite, since, revisable)}
    return dataclasses.field(default=default, default_factory=default_factory, metadata=metadata)


@dataclass_transform(kw_only_default=True, field_specifiers=(saved, dataclasses.field))
def stored(kind: str | None) -> Callable[[type[T]], type[T]]:
    """Make a dataclass that files call `kind`; None is for a base class.

    If it has a method `damage()`, that names a fault among its loaded fields, or returns None.
    If it has `revised()`, that is called once its revisable fields have taken their defaults.
    """

    def decorate(cls: type[T]) -> type[T]:
        if kind is not None:
            KINDS[cls] = kind
        return dataclasses.dataclass(kw_only=True, eq=False, repr=False)(cls)

    return decorate
