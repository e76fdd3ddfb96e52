"""Parameter groups. The swarm is one object, so groups may differ only in their `scale`."""

import difflib
import numbers
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import Basis
from torchcbo.objectives.layout import Layout, swarm_dtype
from torchcbo.optim.box import per_mode
from torchcbo.schema import DamageError, member

# Keys that ask nothing of the optimizer: labels, and the notes that schedulers leave.
_PASSIVE = {"params", "param_names", "name", "initial_lr", "max_lr", "min_lr", "swa_lr"}
# The share of its first lr that a scheduler can lose to rounding, even in float32.
_ROUNDING = 1e-6


def check_options(group: dict[str, Any], known: Collection[str], optimizer: str) -> None:
    """Refuse an option that the optimizer would otherwise ignore."""
    for key in group:
        if key not in known and key not in _PASSIVE:
            close = difflib.get_close_matches(str(key), known, n=1)
            raise ValueError(
                f"{optimizer} can't honour the option {key!r} on a parameter group"
                + (f" (did you mean {close[0]!r}?)" if close else "")
                + f". A group may set {', '.join(known)}. For bounds that differ "
                "between parameters, pass bounds of shape (M,) to the optimizer; put "
                "penalties such as weight decay in the loss."
            )


def rounded(group: dict[str, Any]) -> dict[str, Any]:
    """The group, with an lr of 0 where a scheduler's arithmetic has left it just below."""
    lr, first = group.get("lr"), group.get("initial_lr")
    if isinstance(lr, float | Tensor) and isinstance(first, int | float | Tensor):
        return {**group, "lr": 0.0} if -_ROUNDING * first <= lr < 0 else group
    return group


def check_agreement(settings: list[dict[str, Any]]) -> None:
    """Refuse groups whose settings differ."""
    for other in settings[1:]:
        for key, value in settings[0].items():
            if other[key] != value:
                raise ValueError(
                    f"The parameter groups differ in {key} ({value} and {other[key]}), but all "
                    f"parameters move as one swarm. Give every group the same {key}."
                )


def loaded_settings(
    groups: list[dict[str, Any]],
    names: list[str],
    check: Callable[[dict[str, Any]], dict[str, Any]],
) -> dict[str, Any]:
    """The settings in a checkpoint's groups, each of which must hold valid `names`."""
    try:
        for group in groups:
            values = {name: member(rounded(group), name, "param_groups") for name in names}
            checks.flag("maximize", values["maximize"])
            settings = check(values)
    except (TypeError, ValueError) as error:
        raise DamageError(f"in param_groups, {str(error).rstrip('.')}") from error
    return settings


def sizes(groups: list[dict[str, Any]], layered: bool = False) -> list[int]:
    """How many of the swarm's columns each group has; if `layered`, how many tensors."""
    layouts = [Layout(group["params"]) for group in groups]
    return [len(layout.sizes) if layered else layout.dim for layout in layouts]


def scales(groups: list[dict[str, Any]], default: Any, layered: bool) -> Tensor:
    """Each group's own `scale`, or else its part of `default`, for each of what `sizes` counts."""
    counts = sizes(groups, layered)
    parts = per_mode("scale", default, sum(counts)).split(counts)
    return torch.cat(
        [
            part if group.get("scale") is None else per_mode("scale", group["scale"], len(part))
            for group, part in zip(groups, parts, strict=True)
        ]
    )


def layout_of(groups: list[dict[str, Any]]) -> Layout:
    """Flatten the groups' parameters, refusing those that can't form one swarm."""
    layout = Layout(tensor for group in groups for tensor in group["params"])
    if layout.dim == 0:
        raise ValueError(
            "space has no parameters to optimize: all are frozen or empty. Unfreeze some with "
            "requires_grad_(True); no gradient will be computed."
        )
    kinds = {(tensor.dtype, tensor.device) for tensor in layout.tensors}
    swarms = {(swarm_dtype(dtype), device) for dtype, device in kinds}
    if len(swarms) > 1 or layout.dtype not in (torch.float32, torch.float64):
        found = ", ".join(sorted(f"{dtype} on {device}" for dtype, device in kinds))
        raise ValueError(
            f"space must be all float32 or all float64, on one device, got {found}; bfloat16 and "
            "float16 count as float32. Convert it with .to(device, dtype)."
        )
    return layout


def parameters_of(space: Any) -> list[Any]:
    """What torch's constructor takes. For a basis, one tensor that will hold the consensus."""
    if isinstance(space, Basis):
        if swarm_dtype(space.dtype) != space.dtype:
            raise ValueError(
                f"A basis must be float32 or float64, got {space.dtype}. Convert it with .float()."
            )
        return [torch.zeros(space.dim, dtype=space.dtype, device=space.device)]
    if _is_a_point(space):
        raise TypeError(
            "space must say where to search, but this looks like a starting point. Write "
            f"torchcbo.EuclideanBasis({len(space)}) for the space, and pass the point as init=."
        )
    if isinstance(space, Tensor | nn.Module | str | dict | set) or not isinstance(space, Iterable):
        raise TypeError(
            f"space must be a Basis or an ordered iterable of tensors, got {type(space).__name__}. "
            "Use model.parameters(), [tensor], or EuclideanBasis(dim) for plain vectors."
        )
    items = [dict(item) if isinstance(item, dict) else item for item in space]
    if not items:
        raise ValueError(
            "space has no parameters. If it is model.parameters(), it may have been used up "
            "already: call that again."
        )
    return items


def _is_a_point(space: Any) -> bool:
    if isinstance(space, np.ndarray | Tensor):
        return space.ndim == 1 and not isinstance(space, nn.Parameter)
    return isinstance(space, list | tuple) and any(isinstance(x, numbers.Real) for x in space)
