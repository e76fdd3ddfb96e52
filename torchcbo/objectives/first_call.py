"""The first call of an objective, which may have been written for one point, or for numpy."""

import dis
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcbo.objectives.energies import as_tensor, explain_backward
from torchcbo.objectives.outputs import Outputs, join
from torchcbo.objectives.terms import PARTS, Terms

# What code raises when it is handed another type or shape than it was written for.
_MISFITS = (TypeError, AttributeError, IndexError, ValueError, RuntimeError)


class Batched:
    """A closure of this library's own, which is known to treat each row as a particle."""


def call_first_time(closure: Callable[[Tensor], Any], points: Tensor) -> Any:
    """`closure(points)`, with as many evaluations, but exposing a function of one point.

    Given a swarm, such a function returns one number for each column. On a square swarm that
    looks right, so a square swarm is evaluated in two parts.
    """
    if isinstance(closure, Batched):
        return closure(points)
    if len(points) != points.shape[1] or len(points) == 1:
        return _explained(closure, points)
    blocks = {}
    for number, part in enumerate(points.tensor_split(2)):
        result = _explained(closure, part)
        if len(points) == 2 and _is_scalar(result):
            # A sum over everything, or a .squeeze()? One row can't tell, so this costs one more.
            return _explained(closure, points)
        blocks[number] = Outputs.of(result, len(part)).changed(torch.clone)
    return join(blocks, "the swarm's half").result()


def _is_scalar(result: Any) -> bool:
    parts = [result]
    if isinstance(result, Terms):
        parts = [getattr(result, name) for name in PARTS]
    return any(getattr(as_tensor(part, allow_complex=True), "ndim", 1) == 0 for part in parts)


def _explained(closure: Callable[[Tensor], Any], points: Tensor) -> Any:
    try:
        return closure(points)
    except _MISFITS as error:
        explain_backward(error)
        if _is_deliberate(error):
            raise
        advice = (
            "The objective is given any number of particles at once, as the rows of a torch "
            f"tensor, here of shape {tuple(points.shape)}. If it is written for one point, pass "
            "torchcbo.per_particle(objective), which hands it one numpy vector at a time. If it is "
            "numpy code for all rows, begin it with `x = x.numpy(force=True)`."
        )
        if type(error) in _MISFITS:
            raise type(error)(f"{error}\n{advice}") from error
        error.add_note(advice)  # a library's own class may take other arguments
        raise


def _is_deliberate(error: Exception) -> bool:
    """Whether it comes from a `raise` outside the array libraries, and so says what it means."""
    trace = error.__traceback__
    assert trace is not None
    while trace.tb_next is not None:
        trace = trace.tb_next
    frame = trace.tb_frame
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    raised = dis.opname[frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
    return raised and package not in ("numpy", "scipy", "torch")
