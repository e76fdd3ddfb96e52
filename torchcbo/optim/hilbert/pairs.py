"""Distances and weighted means between two sets of points, a block of pairs at a time.

What has a number for each pair lives on the host, in float64. The points stay on their device.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchcbo.bases.inputs import widest
from torchcbo.host import Array, on_host

# So many pairs are handled at a time, which keeps a large swarm's work in the cache.
_PAIRS = 2**16
# Up to so many multiplications, the cost of an operation is that of calling it.
_FEW = 2**15


def precise(points: Tensor) -> Tensor:
    """The points in float64, where their device has it."""
    return points if points.dtype == torch.float64 else points.to(widest(points.device))


def squared_distances(left: Tensor, right: Tensor, error: float) -> Iterator[tuple[slice, Array]]:
    """For some rows of (N, M) `left` at a time, the (rows, B) squared distances to (B, M) `right`.

    Each is right to its last digits, or else to the absolute `error`, but for a constant in each
    row.
    """
    from scipy.spatial.distance import cdist

    squares = None
    if len(left) * right.numel() > _FEW:
        # A matrix product is many times faster than differences, but it cancels digits.
        centre = right.mean(dim=0)
        centred = left - centre, right - centre
        lengths = [points.square().sum(dim=1) for points in centred]
        reach = float(on_host(torch.cat(lengths).max()))
        if torch.finfo(left.dtype).eps * math.sqrt(len(centre)) * reach < error:
            (left, right), squares = centred, lengths[1]
    count = max(1, _PAIRS // len(right))
    for first in range(0, len(left), count):
        rows = slice(first, first + count)
        if squares is not None:
            yield rows, _fetched(torch.addmm(squares, left[rows], right.T, alpha=-2))
        elif left.is_cpu:  # three times as fast as torch's
            yield rows, cdist(left.numpy()[rows], right.numpy(), "sqeuclidean")
        else:
            exact = torch.cdist(left[rows], right, compute_mode="donot_use_mm_for_euclid_dist")
            yield rows, _fetched(exact.square_())


def weigh_into(means: Tensor, rows: slice, weights: Array, points: Tensor) -> None:
    """`means[rows] = weights @ points`."""
    if points.is_cpu and weights.size * points.shape[1] <= _FEW:
        means.numpy()[rows] = weights.dot(points.numpy())
    else:
        means[rows] = torch.from_numpy(weights).to(points.device, points.dtype) @ points


def _fetched(values: Tensor) -> Array:
    return np.asarray(on_host(values).numpy(), np.float64)
