"""The paper's update (2.1), in place: x <- x - pull (x - m) + shake |x - m| noise."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import is_small
from torchcbo.noise import AnisotropicNoise, Noise
from torchcbo.optim.box import Box

# A block of particles this large stays in a CPU's cache through the passes of one update.
_BLOCK_BYTES = 2**22


class Update:
    """The update for one noise and box.

    Without `variant` it rounds as the released scheme does, so that seeded runs stay as they are.
    """

    def __init__(self, noise: Noise, box: Box | None, variant: bool) -> None:
        self.box, self.variant = box, variant
        self.deviations = noise.eigenvalues.sqrt()
        self.common, self.anisotropic = noise.common, isinstance(noise, AnisotropicNoise)
        self.draws = torch.empty_like(self.deviations)
        self.work: list[Any] | None = None

    def __call__(
        self, swarm: Tensor, mean: Tensor, pull: float, shake: float, generator: torch.Generator
    ) -> Tensor:
        """Move the swarm. Returns its mean squared distance to `mean` before the move.

        `mean` is (M,), or (N, M) with one for each particle.
        """
        move = self._in_blocks
        if self.variant and is_small(swarm):
            move = self._in_numpy
        elif self.common and not self.anisotropic and is_small(swarm):
            move = self._at_once
        return move(swarm, mean, pull, shake, generator)

    def _in_blocks(
        self, swarm: Tensor, mean: Tensor, pull: float, shake: float, generator: torch.Generator
    ) -> Tensor:
        particles, dim = swarm.shape
        distances = swarm.new_empty(particles, 1)
        # Other devices prefer few large kernels to a warm cache.
        budget = _BLOCK_BYTES if swarm.is_cpu else 64 * _BLOCK_BYTES
        rows = max(1, budget // (dim * swarm.element_size()))
        if self.common:
            draws = self.draws.normal_(generator=generator).mul_(self.deviations)
        else:
            # torch draws float32 normals five times as fast, and noise needs no more digits.
            rows = max(1, rows // 4)
            normals = torch.empty_like(swarm[:rows], dtype=torch.float32)
            scaled = torch.empty_like(swarm[:rows])

        blocks = swarm.split(rows)
        means = mean.split(rows) if mean.ndim == 2 else (mean,) * len(blocks)
        for block, centre, distance in zip(blocks, means, distances.split(rows), strict=True):
            if not self.common:
                fresh = normals[: len(block)].normal_(generator=generator)
                draws = scaled[: len(block)].copy_(fresh).mul_(self.deviations)
            offset = block.sub_(centre)
            torch.linalg.vector_norm(offset, dim=1, keepdim=True, out=distance)
            if self.anisotropic:
                offset.mul_(draws.mul(shake).add_(1 - pull)).add_(centre)
            else:
                torch.add(centre, offset, alpha=1 - pull, out=block)
                block.addcmul_(distance, draws, value=shake)
            if self.box is not None:
                self.box.clamp_(block)
        return distances.square_().mean()

    def _in_numpy(
        self, swarm: Tensor, mean: Tensor, pull: float, shake: float, generator: torch.Generator
    ) -> Tensor:
        """The same for a small swarm, in numpy."""
        x, centre = swarm.numpy(), mean.numpy()
        if self.work is None:
            with torch.inference_mode(False):  # it outlasts this step
                normals = self.draws if self.common else torch.from_numpy(np.empty(x.shape, "f4"))
            self.work = [normals, self.deviations.numpy(), np.ones(x.shape[1], x.dtype)]
        normals, deviations, ones = self.work
        x -= centre
        squares = np.square(x).dot(ones)
        draws = normals.normal_(generator=generator).numpy() * (shake * deviations)
        added = draws * (x if self.anisotropic else np.sqrt(squares)[:, None])
        x *= 1 - pull
        x += added
        x += centre
        if self.box is not None:
            self.box.clamp_(swarm)
        return torch.from_numpy(np.array(np.add.reduce(squares) / len(x), x.dtype))

    def _at_once(
        self, swarm: Tensor, mean: Tensor, pull: float, shake: float, generator: torch.Generator
    ) -> Tensor:
        """The same for a small swarm and common noise, in numpy.

        Broadcasting and summing along short rows are slow, so matrix products do both.
        """
        x = swarm.numpy()
        if self.work is None or self.work[0].shape != x.shape:
            shapes = x.shape, (2, len(x)), (2, x.shape[1]), x.shape[1]
            self.work = [np.ones(shape, x.dtype) for shape in shapes]
            self.work.append(self.deviations.numpy())
        scratch, amounts, vectors, ones, deviations = self.work
        # Row n of amounts.T @ vectors is vectors[0] + amounts[1, n] * vectors[1].
        vectors[0], vectors[1] = mean.numpy(), 0
        x -= amounts.T.dot(vectors, out=scratch)
        distances = np.sqrt(np.square(x, out=scratch).dot(ones), out=amounts[1])
        normals = self.draws.normal_(generator=generator).numpy()
        np.multiply(normals, shake * deviations, out=vectors[1])
        x *= 1 - pull
        x += amounts.T.dot(vectors, out=scratch)
        if self.box is not None:
            self.box.clamp_(swarm)
        return torch.from_numpy(np.array(distances.dot(distances) / len(x), x.dtype))
