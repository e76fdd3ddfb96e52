"""A user's pointwise transform: its values, its derivatives and its inverse."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo.bases import inputs
from torchcbo.bases.inputs import Orders

Transform = Callable[[Tensor], Tensor]

# Enough to double a step 64 times, and then halve it down to rounding error.
_MOST_STEPS = 200
# Distances, in deviations, at which to see if a transform rises: near first, for 1 / v.
_LOOKS = (2**-10, 2**-5, 1, 2**5, 2**10)


def apply(transform: Transform, v: Tensor) -> Tensor:
    """The transform's values as a tensor like `v`, even if it is written in numpy."""
    return inputs.real("The transform's result", inputs.anywhere(transform, v), v.dtype, v.device)


class Chain(nn.Module):
    """A partial derivative of transform(g), from those of g, by Faa di Bruno's formula."""

    def __init__(
        self, transform: Transform, inner: Callable[[Orders], nn.Module], orders: Orders
    ) -> None:
        super().__init__()
        axes = [axis for axis, order in enumerate(orders) for _ in range(order)]
        # A term for each way to share the differentiations among factors.
        terms = [
            [tuple(map(block.count, range(len(orders)))) for block in partition]
            for partition in _partitions(axes)
        ]
        needed = sorted({(0,) * len(orders), *itertools.chain(*terms)})
        self.transform, self.order = transform, len(axes)
        self.inner = nn.ModuleList(map(inner, needed))
        self.terms = [list(map(needed.index, term)) for term in terms]

    def forward(self, coefficients: Any) -> Tensor:
        g = [partial(coefficients) for partial in self.inner]
        if not self.order:
            return apply(self.transform, g[0])
        outer = _slopes(self.transform, g[0], self.order)
        products = (
            functools.reduce(torch.mul, (g[k] for k in term), outer[len(term) - 1])
            for term in self.terms
        )
        return functools.reduce(torch.add, products)


def _partitions(items: list[int]) -> Iterator[list[list[int]]]:
    """Every way to split the items into blocks."""
    if not items:
        yield []
        return
    for blocks in _partitions(items[1:]):
        yield [items[:1], *blocks]
        for k, block in enumerate(blocks):
            yield [*blocks[:k], items[:1] + block, *blocks[k + 1 :]]


def _slopes(transform: Transform, v: Tensor, order: int) -> list[Tensor]:
    """The transform's derivatives at `v`, from the first to that of `order`."""
    followed = v.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        v = v if followed else v.detach().clone().requires_grad_()
        found = [inputs.call(transform, v.clone(), differentiable=True)]
        if not found[0].requires_grad:
            raise TypeError("The transform could not be differentiated: write it in torch.")
        for _ in range(order):
            # Each value depends on its own argument alone, so one backward pass gives them all.
            total = (found[-1] + 0 * v).sum()  # a constant must be in the graph too
            found += torch.autograd.grad(total, v, create_graph=True)
    return [slope if followed else slope.detach() for slope in found[1:]]


def invert(transform: Transform, values: Tensor, start: Tensor, step: Tensor) -> Tensor:
    """What the transform maps to `values`, by its own `inverse` or a search; NaN stays NaN.

    The search begins at `start` with steps of `step`, which broadcast against the values.
    """
    missing = values.isnan()
    start = start.detach().expand_as(values)
    values = values.where(~missing, apply(transform, start.clone()))
    # exp is much the commonest, and a search costs some sixty passes over the values.
    inverse = torch.log if transform is torch.exp else getattr(transform, "inverse", None)
    if callable(inverse):
        v = apply(inverse, values)
        found = v.isfinite()
    else:
        with torch.no_grad(), np.errstate(all="ignore"):  # the search may well overflow
            v, found = _search(transform, values.detach(), start, step)
        if values.requires_grad:  # adds nothing, but has the inverse's slope
            v = v + (values - values.detach()) / _slopes(transform, v, 1)[0]
    if not found.all():
        raise ValueError(
            f"The field never takes the value {values[~found][0].item():g}, so it has no "
            "coefficients. Keep values strictly inside the range of transform, which must be "
            "monotone or have a method `inverse`."
        )
    return v.masked_fill(missing, torch.nan)


def _search(
    transform: Transform, values: Tensor, start: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """Walk to where a monotone transform first reaches `values`; also say where it did."""
    rising = torch.zeros_like(start)
    for look in _LOOKS:
        change = apply(transform, start + look * unit) - apply(transform, start - look * unit)
        rising = rising.where(rising != 0, change.nan_to_num(0).sign())
    here = apply(transform, start.clone())
    side = (values - here).sign()
    direction, limits = side * rising, torch.finfo(values.dtype)

    # Steps double until one is refused, and from then on they halve, which is bisection.
    v, step, found = start, direction * unit, torch.zeros_like(side, dtype=torch.bool)
    answer, growth = start, torch.full_like(start, 2)
    for _ in range(_MOST_STEPS):
        trial = v + step
        there = apply(transform, trial.clone())
        reached = side * (there - values) >= 0
        onward = ~reached & (side * (there - here) >= 0)  # not past a pole, or into NaN
        answer, found = trial.where(reached, answer), found | reached
        v, here, growth = (
            trial.where(onward, v),
            there.where(onward, here),
            growth.where(onward, 0.5),
        )
        step = step * growth
        if (step.abs() <= limits.eps / 4 * (v.abs() + unit)).all():
            break

    # exp reaches 0, and a sigmoid 1, only by rounding: then it is as close a little earlier.
    earlier = answer - direction * ((answer - start).abs() + unit) / 100
    gap = (apply(transform, earlier) - values).abs()
    flat = gap <= 4 * limits.eps * values.abs() + limits.tiny
    return answer, (side == 0) | (found & ~flat & values.isfinite())
