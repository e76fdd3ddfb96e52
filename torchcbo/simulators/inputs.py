"""What a simulator gets for a particle: its own arrays, or a network that holds it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo.checks import CPU
from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.energies import as_tensor
from torchcbo.objectives.layout import Layout
from torchcbo.objectives.observing import forked_generators
from torchcbo.simulators.call import Call


def unstacked(batch: Any, particles: int) -> list[Any]:
    """Each particle's own numpy copy of its row of `batch`, or a tuple or a dict of those."""
    if isinstance(batch, dict) and batch:
        return [
            {
                name: row.item() if isinstance(row, np.generic) else row
                for name, row in zip(batch, rows, strict=True)
            }
            for rows in unstacked(list(batch.values()), particles)
        ]
    if isinstance(batch, tuple | list) and batch:
        return list(zip(*(unstacked(part, particles) for part in batch), strict=True))
    rows = batch if isinstance(batch, Tensor) else as_tensor(batch, allow_complex=True)
    if rows is None or rows.shape[:1] != (particles,):
        found = type(batch).__name__ if rows is None else f"shape {tuple(rows.shape)}"
        raise ValueError(
            f"values must return a tensor with a row for each of the {particles} particles, or a "
            f"tuple or a dict of such tensors, got {found}."
        )
    return [row.copy() for row in rows.numpy(force=True)]


@contextmanager
def on_network(
    function: Callable[[Any], Any], model: nn.Module, calls: list[Call], is_shared: bool
) -> Iterator[Callable[[Any], Any]]:
    """Gives `function` of `model` as a function of these calls' points, and restores the weights.

    If the model `is_shared` by calls that run at once, as by a map's threads, each gets a copy.
    """
    width = len(calls[0].point)
    if (layout := Layout.of(model, width)).dim != width:
        raise ValueError(
            f"The swarm has {width} columns, but the model has {layout.dim} parameters that aren't "
            "frozen. Build the optimizer on this model's parameters."
        )
    if not is_shared:  # threads would share the generator too
        seed = int(torch.randint(2**62, (), device=CPU))
        for call in calls:
            call.seed = seed + (0 if layout.shares_draws else call.particle)
    before = layout.read()
    try:
        # The model is then the same at each step, so the workers keep theirs, and all that it uses.
        layout.write(torch.zeros_like(before))
        yield _OnNetwork(function, model, layout, is_shared)
    finally:
        with uninterrupted():
            layout.write(before)


@dataclass
class _OnNetwork:
    """It is pickled whole, so a worker's layout and function refer to the worker's model."""

    function: Callable[[Any], Any]
    model: nn.Module
    layout: Layout
    is_shared: bool

    def __call__(self, point: Any) -> Any:
        model, layout = self.model, self.layout
        if self.is_shared:
            model, layout = copy.deepcopy((model, layout))
        weights, seed = point if isinstance(point, tuple) else (point, None)
        layout.write(torch.from_numpy(weights))
        with torch.no_grad(), nullcontext() if seed is None else forked_generators(CPU):
            if seed is not None:
                torch.default_generator.manual_seed(seed)
            return self.function(model)
