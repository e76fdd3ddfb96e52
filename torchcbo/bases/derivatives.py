"""Derivatives of users' functions, by autograd."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchcbo.bases.inputs import Orders


def differentiate(
    function: Callable[[Tensor], Tensor], orders: Orders
) -> Callable[[Tensor], Tensor]:
    """A partial derivative of a function that maps each row of `(P, d)` to a row of values."""
    for axis, order in enumerate(orders):
        for _ in range(order):
            function = functools.partial(_partial, function, axis)
    return function


def _partial(function: Callable[[Tensor], Tensor], axis: int, x: Tensor) -> Tensor:
    # A backward pass is linear in its seed, so a second one through it gives the derivatives of
    # all columns at once. Forward mode would too, but covers fewer operations.
    nested = x.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x = x if nested else x.detach().clone().requires_grad_()
        values = function(x) + 0 * x.square().sum()  # constants must be in the graph too
        seed = torch.zeros_like(values, requires_grad=True)
        (pulled,) = torch.autograd.grad(values, x, seed, create_graph=True)
        return torch.autograd.grad(pulled[:, axis].sum(), seed, create_graph=nested)[0]
