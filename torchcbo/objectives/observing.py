"""Evaluate an objective on the side, without changing the run it belongs to."""

import random
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchcbo import checks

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
    saved: dict[nn.Module, list[tuple[str, Tensor, Tensor]]] = {}

    def remember(called: nn.Module, _: Any) -> None:
        if called in saved:
            return
        # With all its parts, since those of a scripted or exported module run no hooks.
        for module in called.modules():
            if module not in saved:
                buffers = module.named_buffers(recurse=False)
                saved[module] = [(n, b, b.clone()) for n, b in buffers if _is_plain(b)]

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
        for module, buffers in saved.items():
            for name, buffer, before in buffers:
                if getattr(module, name) is not buffer:
                    setattr(module, name, buffer)
                if not buffer.equal(before):
                    with torch.inference_mode():
                        buffer.resize_as_(before).copy_(before)


def _is_plain(buffer: Tensor) -> bool:
    return buffer.layout == torch.strided and checks.has_values(buffer) and not is_lazy(buffer)


def tracks_statistics(module: nn.Module) -> bool:
    """Whether a forward pass updates running statistics in `module` itself, as BatchNorm's does."""
    # A traced layer keeps its buffers, but not its settings.
    default = isinstance(module, torch.jit.ScriptModule) and hasattr(module, "running_mean")
    return module.training and bool(getattr(module, "track_running_stats", default))
