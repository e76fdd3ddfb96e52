"""The contract with an objective: what it takes, and what it may return as energies."""

import inspect
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.host import on_device, on_host


def takes_swarm(closure: Callable[..., Any], *, may: bool = False) -> bool:
    """Whether a closure needs an argument, unlike torch's usual kind; with `may`, accepts one."""
    if isinstance(closure, nn.Module):
        return True
    # The common cases, without inspect.signature, which costs a third of a small swarm's step.
    function, bound = closure, 0
    if isinstance(closure, MethodType):
        function, bound = closure.__func__, 1
    elif not isinstance(closure, FunctionType) and not hasattr(closure, "__wrapped__"):
        function, bound = type(closure).__call__, 1
    if isinstance(function, FunctionType) and not function.__dict__:
        arguments = function.__code__.co_argcount - bound
        if arguments > 0:
            return may or arguments > len(function.__defaults__ or ())
    try:
        parameters = inspect.signature(closure).parameters.values()
    except ValueError:  # a built-in without a signature
        return True
    positional = [p for p in parameters if p.kind <= p.VAR_POSITIONAL]
    return any(may or (p.default is p.empty and p.kind != p.VAR_POSITIONAL) for p in positional)


def as_energies(result: Any, particles: int) -> Tensor:
    """Return `result` as a floating (N,) tensor, without rounding it."""
    if (
        type(result) is Tensor
        and result.shape == (particles,)
        and result.dtype.is_floating_point
        and not result.requires_grad
    ):
        return result
    energies = as_tensor(result)
    if energies is None or energies.shape not in ((particles,), (particles, 1)):
        if particles == 1 and energies is not None and energies.ndim == 0:
            return energies.reshape(1)  # an objective that ends in .squeeze()
        remedy = "Return one number for each row of the swarm, reducing with e.g. .sum(dim=1)."
        if result is None:
            remedy = "Is its return statement missing?"
        elif energies is not None and energies.shape[:1] != (particles,):
            remedy += " Wrap a function of a single point in torchcbo.per_particle."
        elif energies is not None:
            remedy = (
                f"The energy of one particle must be a scalar, not of shape "
                f"{tuple(energies.shape[1:])}. Reduce with e.g. .sum(dim=1), or .sum() inside "
                "per_particle; or return Terms(residuals=...)."
            )
        raise ValueError(
            f"The energies must have shape ({particles},), one for each particle, but the "
            f"objective gave {_describe(result, energies)}. {remedy}"
        )
    return energies if energies.ndim == 1 else energies[:, 0]


def as_energy(result: Any) -> Tensor:
    """Return the energy of a single particle as a floating 0-d tensor."""
    energy = as_tensor(result)
    if energy is None or energy.numel() != 1:
        remedy = "Is its return statement missing?" if result is None else "Reduce it with .mean()."
        raise ValueError(
            "The energy of one particle must be a scalar, of shape (), but the objective gave "
            f"{_describe(result, energy)}. {remedy}"
        )
    return energy.reshape(())


def explain_backward(error: Exception) -> None:
    """If `error` is torch's for a `backward()` written out of habit, raise a clearer one."""
    if "does not require grad" in str(error) or "backward() called inside" in str(error):
        raise RuntimeError(
            "The closure calls backward(), but this optimizer uses no gradients and runs it under "
            "no_grad. Drop the backward() call and return the loss. (If the loss itself needs "
            "autograd, compute it inside `with torch.enable_grad():`.)"
        ) from error


def as_tensor(result: Any, allow_complex: bool = False) -> Tensor | None:
    """Return `result` as a floating tensor, or None if it doesn't hold such numbers."""
    try:
        if isinstance(result, list | tuple) and any(isinstance(e, Tensor) for e in result):
            result = _stacked(result)
        elif not isinstance(result, Tensor):
            result = checks.from_numpy(result)
    except (TypeError, ValueError, RuntimeError):
        return None
    if result.is_complex():
        return result.detach() if allow_complex else None
    if result.is_floating_point():
        return result.detach()
    try:
        return result.double()
    except TypeError:  # a device without float64, and float32 would round large counts
        return on_host(result).double()


def _stacked(rows: list[Any] | tuple[Any, ...]) -> Tensor:
    """Tensors, and plain numbers such as a NaN for a failure, which join them on their device."""
    parts = [row if isinstance(row, Tensor) else checks.from_numpy(row) for row in rows]
    device = next((part.device for part in parts if not part.is_cpu), checks.CPU)
    return torch.stack([on_device(part, device) if part.is_cpu else part for part in parts])


def _describe(result: Any, converted: Tensor | None) -> str:
    if converted is not None:
        return f"shape {tuple(converted.shape)}" if converted.ndim else "a scalar"
    if result is None:
        return "None"
    return f"a {type(result).__name__} that doesn't hold just real numbers"
