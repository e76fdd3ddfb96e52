"""Call either kind of closure on a set of points, and leave everything else as it was."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.energies import as_energies, explain_backward, takes_swarm
from torchcbo.objectives.first_call import Batched, call_first_time
from torchcbo.objectives.layout import Layout
from torchcbo.objectives.observing import forked_generators
from torchcbo.objectives.outputs import Outputs, join
from torchcbo.objectives.seeded import Points, Seeded
from torchcbo.objectives.table import Table
from torchcbo.objectives.terms import Terms

# Up to this size the swarm is backed up while a closure runs; above it, a sample of this size.
_BACKUP_BYTES = 2**19


class Thrifty(Batched):
    """A closure that needs no whole swarm, and so takes a `Seeded` one as it is."""


class Told(Thrifty):
    """The closure that `tell` hands to `step`, so that hooks and schedulers see the step."""

    def __init__(self, energies: Any) -> None:
        self.energies = energies

    def __call__(self, swarm: Points) -> Any:
        return self.energies


def call(
    closure: Callable[..., Any] | None, points: Points, layout: Layout | None, first: bool
) -> Tensor | Table:
    """The (N,) energies of (N, M) `points`, or their terms. `layout` is None for a basis."""
    if layout is None:
        result = _call(closure, points, None, first)
    else:
        with layout.stepping():
            result = _call(closure, points, layout, first)
    check = Table.of if isinstance(result, Terms) else as_energies
    return check(result, points.shape[0])


def _call(
    closure: Callable[..., Any] | None, points: Points, layout: Layout | None, first: bool
) -> Any:
    if not callable(closure):
        raise TypeError(
            f"step needs a closure, got {type(closure).__name__}. Pass a function from the swarm, "
            f"of shape {tuple(points.shape)}, to its energies, of shape ({len(points)},); or use "
            "ask() and tell(energies)."
        )
    batched = isinstance(closure, Batched) or takes_swarm(closure, may=layout is None)
    try:
        with torch.no_grad():
            if isinstance(points, Seeded) and isinstance(closure, Thrifty):
                return closure(points)
            if batched:
                whole = points[:] if isinstance(points, Seeded) else points
                return _call_read_only(
                    partial(call_first_time, closure) if first else closure, whole
                )
            if layout is not None:
                return _call_on_each(closure, points, layout)
    except RuntimeError as error:
        explain_backward(error)
        raise
    raise TypeError(
        "The closure takes no argument, but a basis has no parameters to load particles into. Let "
        f"it take the swarm, of shape {tuple(points.shape)}, and return energies of shape "
        f"({len(points)},)."
    )


def _call_on_each(closure: Callable[[], Any], points: Points, layout: Layout) -> Tensor | Terms:
    def load(row: int) -> None:
        if isinstance(points, Tensor):
            layout.write(points[row])
        else:
            with layout.writing():
                points.write(row, layout.tensors)

    # A seeded swarm leaves no memory for a copy, and its last row is the consensus.
    before = layout.read() if isinstance(points, Tensor) else points.fixed[-1]
    blocks = {}
    try:
        for index in range(len(points)):
            load(index)
            again = layout.shares_draws and index < len(points) - 1  # the last moves on for all
            with forked_generators(points.device) if again else nullcontext():
                blocks[index] = Outputs.of_point(closure())
    finally:
        with uninterrupted():
            layout.write(before)
    return join(blocks, "particle").result()


def _call_read_only(closure: Callable[[Tensor], Any], points: Tensor) -> Any:
    # torch counts its own writes. Those through .numpy() or .data show only in the values, and
    # comparing values on another device would cost a synchronization.
    watched = None
    whole = points.nbytes <= _BACKUP_BYTES
    if points.is_cpu and checks.has_values(points):
        watched = points.numpy()
        if not whole:
            rows = max(1, _BACKUP_BYTES // 8 // points[0].nbytes)
            watched = watched[:: -(-len(points) // rows), : _BACKUP_BYTES // 8]
    backup = b"" if watched is None else watched.tobytes()
    version = _version(points)
    try:
        # What it does to the tensor object, such as requires_grad_(), stays with this alias.
        result = closure(points.detach())
    finally:
        written = _version(points) != version or (
            watched is not None and watched.tobytes() != backup
        )
        restored = written and whole and watched is not None
        if restored:
            saved = torch.frombuffer(bytearray(backup), dtype=points.dtype)
            points.copy_(saved.view_as(points))
    if written:
        raise RuntimeError(
            "The closure wrote into the swarm, which it may only read. Work on swarm.clone(), or "
            "use out-of-place operations. "
            + ("The swarm was restored." if restored else "The swarm is no longer the run's own.")
        )
    return result


def _version(points: Tensor) -> int:
    return 0 if points.is_inference() else points._version  # noqa: SLF001  # torch's
