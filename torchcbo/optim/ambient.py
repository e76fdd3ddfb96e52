"""torch's ambient modes are meant for the user's closure, and must not reach the swarm."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch._C import _DisableAutocast, _is_any_autocast_enabled, _len_torch_function_stack

from torchcbo.checks import CPU


def is_on() -> bool:
    """Whether `suspended` may have anything to do. Asking is much cheaper than doing."""
    return bool(
        _is_any_autocast_enabled()
        or torch.is_inference_mode_enabled()
        or _len_torch_function_stack()  # a default device is such a mode
    )


@contextmanager
def suspended() -> Iterator[None]:
    """Switch off autocast, inference mode and any default device.

    The first would round the update. Tensors made under the second can't be updated outside it.
    """
    # In torch 2.6, get_default_device() misses a `with torch.device(...)` block.
    host = nullcontext() if torch.empty(0).is_cpu else CPU
    with torch.inference_mode(False), torch.no_grad(), _DisableAutocast(), host:
        yield
