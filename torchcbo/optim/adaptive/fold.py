"""A smooth map from free coordinates onto a box.

Clipping would make the objective flat outside the box, and the covariance singular. The fold is
the identity well inside, a parabola within `margin` of each bound, and a mirror beyond. So a
minimum on a bound becomes an ordinary smooth minimum at the parabola's vertex.
"""

import torch
from torch import Tensor

from torchcbo.host import row_blocks
from torchcbo.optim.box import Box


def fold_(points: Tensor, box: Box, margin: Tensor) -> Tensor:
    """Map (N, M) free `points` into the box, in place. `margin` is (M,), at most half its width.

    >>> box = Box(torch.zeros(1), torch.full((1,), 10.0))
    >>> fold_(torch.tensor([[-3.0], [-1.0], [0.0], [5.0]]), box, torch.ones(1)).flatten().tolist()
    [1.0, 0.0, 0.25, 5.0]
    """
    mirrors = Box(box.lower - margin, box.upper + margin)
    mirrors.reflect_(points)
    low, high, width = box.lower + margin, box.upper - margin, 4 * margin
    for block in row_blocks(points):
        above, below = block - mirrors.lower, mirrors.upper - block
        bent = torch.where(block < low, box.lower + above * (above / width), block)
        block.copy_(torch.where(block > high, box.upper - below * (below / width), bent))
    return box.clamp_(points)


def unfold(point: Tensor, box: Box, margin: Tensor) -> Tensor:
    """Free coordinates that fold to the (M,) `point`."""
    above, below = point - box.lower, box.upper - point
    free = torch.where(above < margin, box.lower - margin + 2 * (margin * above).sqrt(), point)
    return torch.where(below < margin, box.upper + margin - 2 * (margin * below).sqrt(), free)
