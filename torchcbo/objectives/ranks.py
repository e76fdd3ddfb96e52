"""The ranks of `torch.distributed` that work on one swarm."""

import signal
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from torchcbo.checks import CPU

_seen: ContextVar["set[Ranks] | None"] = ContextVar("groups", default=None)
# The last collectives are kept, so that gloo's threads never free their tensors. That takes the
# GIL, and aborts the process if Python has begun to exit by then.
_latest: deque[Any] = deque(maxlen=4)


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_first_process() -> bool:
    return not is_distributed() or dist.get_rank() == 0


@dataclass(frozen=True)
class Ranks:
    """A process group, and the device of its swarm."""

    group: Any
    device: torch.device

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group)

    @property
    def size(self) -> int:
        return dist.get_world_size(self.group)

    def gather(self, values: Tensor) -> Tensor:
        """Every rank's `values`, of one length, as the rows of a tensor on the host."""
        values = values.to(self._carrier())
        rows = [torch.empty_like(values) for _ in range(self.size)]
        _latest.append(dist.all_gather(rows, values, group=self.group, async_op=True))
        _latest[-1].wait()
        return torch.stack(rows).cpu()

    def exchange(self, message: bytes) -> list[bytes]:
        """Every rank's `message`, of any length."""
        lengths = self.gather(torch.tensor([len(message)], device=CPU)).flatten().tolist()
        padded = bytearray(message.ljust(max(1, *lengths)))
        rows = self.gather(torch.frombuffer(padded, dtype=torch.uint8)).numpy()
        return [row[:length].tobytes() for row, length in zip(rows, lengths, strict=True)]

    def _carrier(self) -> torch.device:
        """A device whose tensors the group can send, wherever the swarm is. NCCL has no CPU."""
        kinds = [pair.split(":")[0] for pair in dist.get_backend_config(self.group).split(",")]
        if "cpu" in kinds:
            return CPU
        # Without an index, it is the one that this rank has made current.
        return self.device if self.device.type in kinds else torch.device(kinds[0])

    def announce(self) -> None:
        if (groups := _seen.get()) is not None:
            groups.add(self)


@contextmanager
def watching_ranks(groups: set[Ranks]) -> Iterator[None]:
    """Add to `groups` those that evaluate inside the block, however the objective wraps them."""
    token = _seen.set(groups)
    try:
        yield
    finally:
        _seen.reset(token)


class _CtrlC:
    """Ctrl-C under ranks, where one that stopped alone would leave the others waiting for it.

    Attributes:
        pressed: whether this rank holds one. Before each batch, the `Evaluator` asks all ranks.
        is_safe: whether it may strike at once, as in a rank's own slice, whose end all ranks hear.
    """

    pressed = is_safe = False

    @contextmanager
    def held(self) -> Iterator[None]:
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        main = threading.current_thread() is threading.main_thread()
        if not (is_distributed() and usual and main):
            yield
            return
        signal.signal(signal.SIGINT, self._hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self.pressed = False

    def strike(self) -> NoReturn:
        self.pressed = False
        raise KeyboardInterrupt

    def _hold(self, *_: object) -> None:
        if self.pressed or self.is_safe:  # a second press means that the user insists
            self.strike()
        self.pressed = True


ctrl_c = _CtrlC()
