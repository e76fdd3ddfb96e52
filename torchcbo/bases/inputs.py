"""What users hand to a basis (domains, points, coefficients, functions), as checked tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU

Box = tuple[tuple[float, float], ...]
Orders = tuple[int, ...]
Function = Callable[[Tensor], Any]

_GRID_HINT = "For a grid, pass torch.cartesian_prod(x, y), or a meshgrid stacked with dim=-1."


def box(domain: Any) -> Box:
    """Return an interval `(a, b)`, or one for each axis, as a tuple of intervals."""
    wanted = f"domain must be an interval (a, b), or one for each axis, got {domain}."
    try:
        ends = np.array(domain.tolist() if isinstance(domain, Tensor) else domain, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(wanted) from error
    if ends.ndim not in (1, 2) or ends.shape[-1] != 2 or ends.size == 0:
        raise ValueError(wanted)
    ends = ends.reshape(-1, 2)
    if not (np.isfinite(ends).all() and (ends[:, 0] < ends[:, 1]).all()):
        raise ValueError(f"domain must have finite ends (a, b) with a < b, got {domain}.")
    return tuple((a, b) for a, b in ends.tolist())


def widest(device: torch.device | None) -> torch.dtype:
    """float64, or float32 on a device that has none, as Apple's MPS; None is the default device."""
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except TypeError:
        return torch.float32


def precise(name: str, value: Any) -> Tensor:
    """A copy on the device it is on, in float64 if that has it."""
    return checks.tensor(name, value, widest(value.device if isinstance(value, Tensor) else CPU))


def on_host(name: str, value: Any) -> Tensor:
    """A copy in float64 on the CPU."""
    return checks.tensor(name, value.cpu() if isinstance(value, Tensor) else value, device=CPU)


def real(name: str, value: Any, dtype: torch.dtype, device: torch.device | None = None) -> Tensor:
    """Like `checks.tensor`, but a real tensor is not copied and keeps its autograd history."""
    if isinstance(value, Tensor) and not value.is_complex():
        # Widen only after leaving a device, which may have no float64.
        return (value.cpu() if device == CPU else value).to(device=device, dtype=dtype)
    return checks.tensor(name, value, dtype, device)


def coefficients(value: Any, dim: int, like: Tensor) -> Tensor:
    """Return coefficients `(..., dim)` with the dtype and device of `like`."""
    result = real("coefficients", value, like.dtype, like.device)
    if result.ndim == 0 or result.shape[-1] != dim:
        raise ValueError(
            f"coefficients must have shape ({dim},) or (N, {dim}), one for each basis function, "
            f"got {tuple(result.shape)}."
        )
    return result


def points(value: Any, domain: Box) -> tuple[Tensor, tuple[int, ...]]:
    """Return points as `(P, d)` in float64, and the shape that values at them should take."""
    if value is None:
        raise TypeError("points are needed: say where the functions are to be evaluated.")
    dtype = widest(value.device) if isinstance(value, Tensor) else torch.float64
    if dtype != torch.float64 and checks.has_values(value):
        value, dtype = value.cpu(), torch.float64
    d = len(domain)
    try:
        x = real("points", value, dtype)
    except TypeError as error:  # such as two axes of different lengths
        raise TypeError(f"{error} {_GRID_HINT}" if d > 1 else str(error)) from error
    if d == 1 and x.ndim <= 1:
        x = x[..., None]
    if x.ndim == 0 or x.shape[-1] != d:
        wanted = "(P,)" if d == 1 else f"(P, {d}), one row a point,"
        hint = f" {_GRID_HINT}" if d > 1 else ""
        hint += " Transpose them if they are one row an axis." if x.shape[:-1] == (d,) else ""
        raise ValueError(f"points must have shape {wanted} but have {tuple(x.shape)}.{hint}")
    shape, x = tuple(x.shape[:-1]), x.reshape(-1, d)
    if checks.has_values(x):
        _require_inside(x.detach(), domain, single="float32" in str(getattr(value, "dtype", "")))
    return x, shape


def _require_inside(x: Tensor, domain: Box, single: bool) -> None:
    lower, upper = x.new_tensor(domain).T
    # An end of the domain, once rounded to float32, may lie just outside it.
    rounding = torch.finfo(torch.float32 if single else torch.float64).eps
    slack = 2e-7 * (upper - lower) + 2 * rounding * torch.maximum(lower.abs(), upper.abs())
    outside = ~((x >= lower - slack) & (x <= upper + slack)).all(dim=1)
    if outside.any():
        where = " x ".join(f"[{a:g}, {b:g}]" for a, b in domain)
        raise ValueError(
            f"{int(outside.sum())} of the {len(x)} points lie outside the domain {where}, the "
            f"first at {x[outside][0].squeeze().tolist()}. Move them, or build the basis on a "
            "domain that holds them."
        )


def derivative(value: Any, d: int) -> list[Orders]:
    """Return the partial derivatives asked for: `d` of them for a gradient, else one."""
    if isinstance(value, Sequence) and not isinstance(value, str):
        if len(value) != d:
            raise ValueError(f"derivative must hold {d} orders, one for each axis, got {value}.")
        return [tuple(checks.count("derivative", order, least=0) for order in value)]
    order = checks.count("derivative", value, least=0)
    if d == 1 or order == 0:
        return [(order,) * d]
    if order == 1:
        return [tuple(int(i == axis) for i in range(d)) for axis in range(d)]
    raise ValueError(
        f"derivative={order} is ambiguous in {d} dimensions. Give an order for each axis, such as "
        f"{(order,) + (0,) * (d - 1)}, or 1 for the gradient."
    )


def as_given(x: Tensor) -> Tensor:
    """Points `(P, d)` in the shape users' functions take: `(P,)` in one dimension."""
    return x[:, 0] if x.shape[1] == 1 else x


def is_differentiated(x: Tensor) -> bool:
    """Whether autograd is following `x`, backward or forward."""
    return x.requires_grad or torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def anywhere(function: Function, x: Tensor) -> Any:
    """`function(x)`; on the host, if it is written in numpy and `x` is on another device."""
    if isinstance(function, np.ufunc) and not x.requires_grad:  # numpy 2 warns of a tensor
        return function(x.numpy(force=True))
    try:
        return function(x)
    except TypeError as error:
        if x.is_cpu or "tensor to numpy" not in str(error):
            raise
    return function(x.cpu())


def call(function: Function, x: Tensor, differentiable: bool) -> Any:
    """Call a user's function; if it is being differentiated, refuse one that leaves torch."""
    remedy = "Derivatives and the H1 norm come from autograd: write the function in torch."
    try:
        result = anywhere(function, x)
    except (RuntimeError, TypeError, ValueError) as error:
        if differentiable and "requires grad" in str(error):
            raise TypeError(f"A function could not be differentiated. {remedy}") from error
        error.add_note(f"The function is given all points at once: {x.dtype}, {tuple(x.shape)}.")
        raise
    if differentiable and not isinstance(result, Tensor | int | float):
        raise TypeError(f"A function returned {type(result).__name__}, not a tensor. {remedy}")
    return result


def samples(
    function: Function,
    x: Tensor,
    like: Tensor,
    differentiable: bool = False,
    name: str = "function",
) -> Tensor:
    """Call a user's function at points `(P, d)`; return `(..., P)` in float64 beside the points.

    The function sees the dtype and device of `like`, as the tensors it closes over will have.
    """
    if not callable(function):
        raise TypeError(
            f"function must be callable, from points to values, got {type(function).__name__}. "
            "Values need their points too: project(values, points)."
        )
    device = like.device if checks.has_values(like) else x.device
    result = call(function, as_given(x).to(device, like.dtype, copy=True), differentiable)
    values = real(f"The {name}'s result", result, torch.float64, x.device)
    if values.ndim == 0:
        values = values.expand(len(x))
    if values.shape == (len(x), 1):
        values = values[:, 0]
    if values.shape[-1] != len(x):
        raise ValueError(
            f"{name} must return one value a point, shape ({len(x)},) or (N, {len(x)}), "
            f"got {tuple(values.shape)}."
        )
    finite = values.isfinite().reshape(-1, len(x)).all(dim=0)
    if not finite.all():
        raise ValueError(
            f"{name} is not finite at {x[~finite][0].squeeze().tolist()}. Define it on the whole "
            "domain."
        )
    return values


def measurements(values: Any, x: Tensor | None, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Return values `(..., *shape)`, or a function's at `x`, as `(..., P)` in float64."""
    if callable(values) and x is not None:
        return samples(values, x, like)
    result = real("values", values, torch.float64, CPU if x is None else x.device)
    if result.ndim == 0:
        result = result.expand(shape)
    batch = result.shape[: result.ndim - len(shape)]
    if result.shape != (*batch, *shape):
        raise ValueError(
            f"values must have one entry for each point, shape {shape} or a batch of those, got "
            f"{tuple(result.shape)}."
        )
    return result.reshape(*batch, math.prod(shape))
