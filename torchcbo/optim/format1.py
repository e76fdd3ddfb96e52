"""Upgrade a state dict of format 1, whose `state[0]` is one dict of attributes.

An upgrade builds today's objects from the old keys, so a field that was added since takes its
default. Their lasting part is then written and read back like any other, which checks it.
"""

import math
from collections.abc import Callable
from typing import Any

from torchcbo import schema
from torchcbo.objectives.table import Columns
from torchcbo.optim.scheme import Scheme
from torchcbo.optim.snapshot import FORMAT, State
from torchcbo.optim.start import Start
from torchcbo.optim.tally import Tally


def upgrade(old: dict[str, Any], scheme_of: Callable[[dict[str, Any]], Scheme]) -> dict[str, Any]:
    """The same run in the current format. `scheme_of` gets `old`, with its arrays unwrapped."""
    try:
        old = {**old, "state": _unwrapped(old["state"])}
        values = old["state"][0]
        tally = Tally(
            **pick(values, "best best_energy energies steps evaluations failures"),
            best_violation=0.0 if values["steps"] else math.inf,
            columns=Columns() if values["steps"] else None,
            eps=values["energy_eps"],
            double=values["double_energies"],
            advised=values.get("warned", False),
        )
        start = Start(**pick(values, "centre spread"))
        state = State(
            tally=tally, start=start, size_limit=values["size_limit"], scheme=scheme_of(old)
        )
        lasting = {0: schema.dump(state)}
        return {**old, "format": FORMAT, "state": lasting, "revisable": {"revision": 0}}
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise schema.DamageError(f"its state of format 1 can't be read ({error!r})") from error


def pick(values: dict[str, Any], names: str) -> dict[str, Any]:
    """The entries whose attributes are still named as the keys were."""
    return {name: values[name] for name in names.split()}


def shared(old: dict[str, Any]) -> dict[str, Any]:
    """The fields that every scheme has."""
    return pick(old["state"][0], "swarm consensus variance effective_size")


def _unwrapped(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "__numpy__" in value:
        return value["__numpy__"].numpy(force=True)
    return {key: _unwrapped(item) for key, item in value.items()}
