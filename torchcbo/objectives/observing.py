"""Evaluate an objective on the side, without changing the run it belongs to."""

import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_observing = ContextVar("observing", default=False)


def is_observing() -> bool:
    """Whether this evaluation is on the side, and so made by this process alone."""
    return _observing.get()


def forked_generators(device: torch.device) -> AbstractContextManager[None]:
    """Put torch's global generators, the host's and `device`'s, back when the block ends."""
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng(devices=[])
    return torch.random.fork_rng(devices=[device], device_type=device.type)


@contextmanager
def observing(device: torch.device) -> Iterator[None]:
    """Undo what an objective does to the global generators and to modules' buffers."""
    saved: dict[nn.Module, list[tuple[Tensor, Tensor]]] = {}

    def remember(module: nn.Module, _: Any) -> None:
        if module not in saved and module.training:
            dense = (b for b in module.buffers(recurse=False) if b.layout == torch.strided)
            saved[module] = [(buffer, buffer.clone()) for buffer in dense]

    python_state, numpy_state = random.getstate(), np.random.get_state()
    token = _observing.set(True)
    try:
        # A closure doesn't say which modules it runs, so watch them all.
        with (
            forked_generators(device),
            nn.modules.module.register_module_forward_pre_hook(remember),
        ):
            yield
    finally:
        _observing.reset(token)
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        for buffers in saved.values():
            for buffer, before in buffers:
                if not buffer.equal(before):
                    buffer.detach().copy_(before)


def tracks_statistics(module: nn.Module) -> bool:
    """Whether a forward pass updates running statistics in `module` itself, as BatchNorm's does."""
    return module.training and bool(getattr(module, "track_running_stats", False))
