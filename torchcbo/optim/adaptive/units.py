"""The width of a swarm in parameters that have no `scale`, from each tensor's own values."""

import math

from torch import Tensor

# The first swarm's width, in units, for one weight. More weights add up to more harm, so it falls
# as the cube root of their number.
_FIRST = 4.7
# The widest swarm under noise, in units and in first widths. A weak signal always asks for more.
_WIDEST, _MOST_GROWTH = 3.0, 6.0
# A bias gets this share of its width, since it shifts the output on every input alike.
_OF_BIASES = 0.4


def first_widths(tensors: list[Tensor]) -> list[float]:
    """A deviation for the entries of each of these tensors, which are on the host.

    A tensor's unit is its root mean square. Zeros have none, so zero weights take the size that
    torch would have drawn, and a zero bias takes the unit of the tensor before it.

    >>> import torch
    >>> first_widths([torch.full((4,), -3.0), torch.zeros(4)])
    [3.0, 3.0]
    """
    sizes = [tensor.numel() for tensor in tensors]
    first, widths, unit = _first_width(sum(sizes)), [], 1.0
    for tensor, size, last in zip(tensors, sizes, [tensors[0], *tensors], strict=False):
        blocks = tensor.reshape(-1).split(2**16)
        if norm := math.hypot(*(float(block.double().norm()) for block in blocks)):
            unit = norm / math.sqrt(size)
        elif tensor.ndim > 1 and size:
            unit = 1 / math.sqrt(3 * tensor[0].numel())
        # Each entry of a small tensor, such as a norm's gain, has more effect.
        share = (size / max(sizes)) ** 0.25
        if last.ndim > 1 and tensor.shape == last.shape[:1]:
            share *= _OF_BIASES
        widths.append(first * unit * share)
    return widths


def headroom(weights: int) -> float:
    """How many times noise may widen the first swarm, in so many weights."""
    return min(_WIDEST / _first_width(weights), _MOST_GROWTH)


def _first_width(weights: int) -> float:
    return min(1.0, _FIRST / math.cbrt(weights))
