"""Grids, draws and distances that several benchmarks share."""

from collections.abc import Callable

import torch
from torch import Tensor


def squared_distance(centre: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda swarm: (swarm - centre).square().sum(dim=-1)


def midpoints(cells: int) -> Tensor:
    return (torch.arange(cells, dtype=torch.float64) + 0.5) / cells


def mode_numbers(modes: int) -> Tensor:
    return torch.arange(1, modes + 1, dtype=torch.float64)


def normal(*shape: int) -> Tensor:
    # Far from the seeds that runs use, so that no optimizer draws the answer by accident.
    generator = torch.Generator().manual_seed(2_000_003)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def chance(seed: int) -> torch.Generator:
    """An objective's own generator, independent of an optimizer that is given the same seed."""
    return torch.Generator().manual_seed(seed + 1_000_003)
