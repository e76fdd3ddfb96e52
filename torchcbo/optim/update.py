"""The paper's update (2.1), in place: x <- x - pull (x - m) + shake |x - m| noise."""

import numpy as np
import torch
from torch import Tensor

from torchcbo import _checks
from torchcbo.noise import AnisotropicNoise, Noise
from torchcbo.optim.box import Box

# A block of particles this large stays in a CPU's cache through the passes of one update.
_BLOCK_BYTES = 2**22
# Up to this size, calling torch's kernels costs more than running them.
_SMALL_BYTES = 2**17


class Update:
    """The update for one noise and box."""

    def __init__(self, noise: Noise, box: Box | None) -> None:
        self.noise, self.box = noise, box
        self.deviations = noise.eigenvalues.sqrt()
        self.common, self.anisotropic = noise.common, isinstance(noise, AnisotropicNoise)
        readable = self.deviations.is_cpu and _checks.has_values(self.deviations)
        self.numpy_can = readable and self.common and not self.anisotropic

    def __call__(
        self, swarm: Tensor, mean: Tensor, pull: float, shake: float, generator: torch.Generator
    ) -> Tensor:
        """Move the swarm. Returns its mean squared distance to `mean` before the move."""
        small = self.numpy_can and swarm.nbytes <= _SMALL_BYTES
        return (self._at_once if small else self._in_blocks)(swarm, mean, pull, shake, generator)

    def _in_blocks(
        self, swarm: Tensor, mean: Tensor, pull: float, shake: float, generator: torch.Generator
    ) -> Tensor:
        particles, dim = swarm.shape
        distances = swarm.new_empty(particles, 1)
        # Other devices prefer few large kernels to a warm cache.
        budget = _BLOCK_BYTES if swarm.is_cpu else 64 * _BLOCK_BYTES
        rows = max(1, budget // (dim * swarm.element_size()))
        if self.common:
            draws = torch.empty_like(mean).normal_(generator=generator).mul_(self.deviations)
        else:
            # torch draws float32 normals five times as fast, and noise needs no more digits.
            rows = max(1, rows // 4)
            normals = torch.empty_like(swarm[:rows], dtype=torch.float32)
            scaled = torch.empty_like(swarm[:rows])

        for block, distance in zip(swarm.split(rows), distances.split(rows), strict=True):
            if not self.common:
                fresh = normals[: len(block)].normal_(generator=generator)
                draws = scaled[: len(block)].copy_(fresh).mul_(self.deviations)
            offset = block.sub_(mean)
            torch.linalg.vector_norm(offset, dim=1, keepdim=True, out=distance)
            if self.anisotropic:
                offset.mul_(draws.mul(shake).add_(1 - pull)).add_(mean)
            else:
                torch.add(mean, offset, alpha=1 - pull, out=block)
                block.addcmul_(distance, draws, value=shake)
            if self.box is not None:
                self.box.clamp_(block)
        return distances.square_().mean()

    def _at_once(
        self, swarm: Tensor, mean: Tensor, pull: float, shake: float, generator: torch.Generator
    ) -> Tensor:
        """The same for a small swarm on the host, through numpy's views of the same memory."""
        x, m = swarm.numpy(), mean.numpy()
        normals = torch.empty_like(mean).normal_(generator=generator).numpy()
        x -= m
        squares = np.einsum("nk,nk->n", x, x)
        x *= 1 - pull
        # Both m and the noise come in one product: [1, |x - m|] @ [m, shake noise].
        amounts = np.ones((2, len(x)), x.dtype)
        np.sqrt(squares, out=amounts[1])
        x += amounts.T @ np.array([m, shake * normals * self.deviations.numpy()])
        if self.box is not None:
            self.box.clamp_(swarm)
        return torch.from_numpy(np.array(squares.sum() / len(x), x.dtype))
