"""`batch`: a step evaluates only the next few particles of a shuffled order."""

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import is_small
from torchcbo.optim.weights import Indices
from torchcbo.schema import saved, stored

# Some of a swarm's particles, or all.
Selection = list[int] | slice


@stored("batch")
class Batch:
    """Every pass takes each particle once, in a new order. A batch may span two passes.

    >>> generator = torch.Generator().manual_seed(0)
    >>> first = Batch.first(2, 4, generator)
    >>> sorted(first.rows + first.next(4, generator).rows)
    [0, 1, 2, 3]
    """

    size: int = saved("size")
    queue: list[int] = saved("queue", "_")

    @staticmethod
    def first(size: int, particles: int, generator: torch.Generator) -> "Batch":
        return Batch(size=min(size, particles), queue=_shuffled(particles, generator))

    @property
    def rows(self) -> list[int]:
        """The particles of this batch, all different."""
        return self.queue[: self.size]

    def next(self, particles: int, generator: torch.Generator) -> "Batch":
        queue = self.queue[self.size :]
        if len(queue) < self.size:
            order, taken = _shuffled(particles, generator), set(queue)
            filling = [row for row in order if row not in taken][: self.size - len(queue)]
            taken = set(filling)
            queue += filling + [row for row in order if row not in taken]
        return Batch(size=self.size, queue=queue)

    def fits(self, particles: int) -> bool:
        """Whether this could be a batch of such a swarm."""
        rest = self.queue[self.size :]
        return (
            len(set(self.rows)) == self.size >= 2
            and len(set(rest)) == len(rest)
            and all(0 <= row < particles for row in self.queue)
        )


def take(points: Tensor, rows: list[int] | Indices) -> Tensor:
    """A copy of some rows of (N, M) `points`."""
    if is_small(points):
        return torch.from_numpy(points.numpy().take(rows, axis=0))
    return points[torch.from_numpy(np.asarray(rows)).to(points.device, non_blocking=True)]


def _shuffled(particles: int, generator: torch.Generator) -> list[int]:
    return torch.randperm(particles, generator=generator, device=generator.device).tolist()
