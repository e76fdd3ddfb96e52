"""A swarm too large to hold, whose particles are drawn again from seeds where they are needed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcbo import checks

# With more coefficients than this, a swarm's memory matters more than the time to draw it twice.
SEEDED_FROM = 2**15


@dataclass(frozen=True)
class Seeded:
    """So many `draws` about the first of some `fixed` (M,) points, and then those points.

    Attributes:
        sizes: of the tensors that a particle is cut into.
        deviations: one for each of those tensors, or for each coefficient.
        bounds: (M,) lower and upper ones, to which the draws are clamped.
    """

    draws: int
    fixed: Sequence[Tensor]
    sizes: Sequence[int]
    deviations: Tensor
    bounds: tuple[Tensor, Tensor] | None
    seed: int

    def __len__(self) -> int:
        return self.draws + len(self.fixed)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.fixed[0])

    @property
    def device(self) -> torch.device:
        return self.fixed[0].device

    def __getitem__(self, rows: slice) -> Tensor:
        """These particles, as a new tensor."""
        numbers, like = range(len(self))[rows], self.fixed[0]
        checks.fits_in_memory(
            f"{len(numbers):,} particles of {len(like):,} coefficients",
            len(numbers) * like.nbytes,
            like.device,
            "Use a closure with no argument, or vectorize with a smaller chunk_size.",
        )
        points = like.new_empty(len(numbers), len(like))
        for point, row in zip(points, numbers, strict=True):
            self.write(row, point.split(list(self.sizes)))
        return points

    def write(self, row: int, tensors: Sequence[Tensor]) -> None:
        """Copy one particle into `tensors`, which have the `sizes`."""
        for number, tensor in enumerate(tensors):
            target, blocks = tensor.contiguous(), self._columns(number)
            for columns in blocks:
                place = slice(columns.start - blocks[0].start, columns.stop - blocks[0].start)
                target.view(-1)[place].copy_(self._part(row, number, columns))
            if target is not tensor:
                tensor.copy_(target)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """A few columns at a time, with all particles' coefficients in them."""
        for number in range(len(self.sizes)):
            for columns in self._columns(number):
                yield (
                    columns,
                    torch.stack([self._part(r, number, columns) for r in range(len(self))]),
                )

    def _columns(self, tensor: int) -> list[slice]:
        width = 2**15 if self.device.type == "cpu" else 2**20  # for the cache; or for few calls
        start, end = sum(self.sizes[:tensor]), sum(self.sizes[: tensor + 1])
        return [slice(first, min(first + width, end)) for first in range(start, end, width)]

    def _part(self, row: int, tensor: int, columns: slice) -> Tensor:
        if row >= self.draws:
            return self.fixed[row - self.draws][columns]
        centre = self.fixed[0][columns]
        deviation = self.deviations[columns if len(self.deviations) == self.shape[1] else tensor]
        generator = torch.Generator(self.device if checks.has_values(centre) else "cpu")
        generator.manual_seed(hash((self.seed, row, columns.start)))
        # Summed over so many weights, random bytes act as normal draws, in an eighth of the time.
        words = centre.new_empty(-(-len(centre) // 8), dtype=torch.int64)
        words.random_(-(2**63), None, generator=generator)
        part = words.view(torch.int8)[: len(centre)].to(centre.dtype).add_(0.5)
        part.mul_(deviation * (math.sqrt(12) / 2**8)).add_(centre)
        if self.bounds is not None:
            part.clamp_(self.bounds[0][columns], self.bounds[1][columns])
        return part


Points = Tensor | Seeded


def unshared(values: Tensor) -> Tensor:
    """`values`, to be written in place: a copy, if a state dict or a view holds its memory too."""
    storage = values.untyped_storage()  # which is one holder, and `values` the other
    holders = torch._C._storage_Use_Count(storage._cdata)  # noqa: SLF001  # torch's
    return values if holders <= 2 else values.clone()
