"""The width of a swarm in parameters that have no `scale`, from each tensor's own values."""

import math

import torch
from torch import Tensor

from torchcbo.optim.adaptive.covariance import FULL_LIMIT

# The first swarm's width, in units. It is narrow, to spare trained weights.
_FIRST = 0.1
# The widest swarm under noise, in units, for one weight. More weights take more steps to learn,
# and meanwhile wander further by chance, so it falls as the cube root of their number.
_WIDEST = 32.0


def first_widths(tensors: list[Tensor]) -> Tensor:
    """(M,) deviations for the entries of these tensors, which are on the host.

    A tensor's unit is its root mean square. Zeros have none, so zero weights take the size that
    torch would have drawn, and a zero bias takes the unit of the tensor before it.

    >>> first_widths([torch.full((2,), -4.0), torch.zeros(2)]).tolist()
    [4.0, 4.0, 4.0, 4.0]
    """
    sizes = [tensor.numel() for tensor in tensors]
    first, widths, unit = _first_width(sum(sizes)), [], 1.0
    for tensor, size in zip(tensors, sizes, strict=True):
        if tensor.any():
            unit = float(tensor.double().square().mean().sqrt())
        elif tensor.ndim > 1 and size:
            unit = 1 / math.sqrt(3 * tensor[0].numel())
        # Each entry of a small tensor, such as a norm's gain, has more effect.
        widths.append(tensor.new_full((size,), first * unit * (size / max(sizes)) ** 0.25))
    return torch.cat(widths)


def headroom(weights: int) -> float:
    """How many times noise may widen the first swarm, in so many weights."""
    return max(1.0, _WIDEST / math.cbrt(weights) / _first_width(weights))


def _first_width(weights: int) -> float:
    # A full covariance learns its width slowly, and so starts with all that new weights need.
    return _FIRST if weights > FULL_LIMIT else 1.0
