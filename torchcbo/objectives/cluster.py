"""An objective shared out over the ranks of `torch.distributed`."""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcbo.checks import CPU
from torchcbo.host import on_device
from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.energies import takes_swarm
from torchcbo.objectives.first_call import Batched, call_first_time
from torchcbo.objectives.observing import is_observing
from torchcbo.objectives.outputs import Outputs, join
from torchcbo.objectives.ranks import Ranks, ctrl_c, is_distributed
from torchcbo.objectives.terms import Terms

# The first byte of a rank's report says what follows.
_ROWS, _IDLE, _RAISED, _INTERRUPTED = b"r", b"-", b"!", b"^"


def sharded(objective: Callable[[Tensor], Any], group: Any = None) -> Callable[[Tensor], Any]:
    """An objective that has each rank evaluate its slice of the swarm, and returns all energies.

    Every rank runs the same optimizer with the same seed, so no particle is ever sent: only
    energies and a checksum of the swarm are. If the swarms differ, or `objective` raises on one
    rank, all ranks raise. In a single process, this is `objective` itself.

    Args:
        objective: maps (n, M) particles to (n,) energies, `Terms` or (n, ...) predictions. It is
            never called with none.
        group: a process group; by default all ranks.

    >>> sharded(lambda swarm: swarm.sum(dim=1))(torch.ones(2, 3)).tolist()
    [3.0, 3.0]
    """
    if not callable(objective) or not takes_swarm(objective, may=True):
        raise TypeError(
            "objective must take particles (n, M) and return energies (n,). Make such a function "
            "from a network with vectorize or per_particle(loss, model=net), or from a simulator "
            "with per_particle."
        )
    return _Sharded(objective, group)


@dataclass
class _Sharded(Batched):
    objective: Callable[[Tensor], Any]
    group: Any
    tried: bool = False
    usual: Outputs | None = None

    def __call__(self, swarm: Tensor) -> Tensor | Terms:
        if not is_distributed() and int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise RuntimeError(
                "This job has several ranks but no process group. Call "
                "torch.distributed.init_process_group() before the first step."
            )
        if not is_distributed() or is_observing():
            return self._evaluate(swarm).result()
        ranks = Ranks(self.group, swarm.device)
        if ranks.rank < 0:
            raise ValueError("This rank is not in group. Optimize only on the group's ranks.")
        ranks.announce()
        _check_same_swarm(ranks, swarm)

        slices = swarm.tensor_split(ranks.size)
        mine = slices[ranks.rank]
        failure: BaseException | None = None
        try:
            ctrl_c.is_safe = True
            report = _ROWS + self._evaluate(mine).packed() if len(mine) else _IDLE
        except BaseException as error:  # the other ranks are waiting, whatever it is
            failure = error
            first = sum(len(part) for part in slices[: ranks.rank])
            error.add_note(f"On rank {ranks.rank}, row 0 is particle {first} of the swarm.")
            text = f"{error!r} {error.__notes__[-1]}".encode(errors="replace")
            report = _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _RAISED + text
        ctrl_c.is_safe = False
        with uninterrupted():  # a rank that left between two collectives would strand the others
            reports = ranks.exchange(report)
        _raise_everywhere(reports, failure)
        blocks = {rank: Outputs.unpacked(r[1:]) for rank, r in enumerate(reports) if r != _IDLE}
        rows = join(blocks, "rank", self.usual)
        self.usual = rows.failed(0)
        return rows.changed(lambda part: on_device(part, swarm.device)).result()

    def _evaluate(self, points: Tensor) -> Outputs:
        result = self.objective(points) if self.tried else call_first_time(self.objective, points)
        rows = Outputs.of(result, len(points))
        self.tried = True
        return rows


def _check_same_swarm(ranks: Ranks, swarm: Tensor) -> None:
    # Integer sums are exact in any order, so equal swarms agree whatever the thread count.
    words = swarm.detach().contiguous().view(torch.int32)
    sums = torch.cat([words.sum(dim, dtype=torch.int32) for dim in (0, 1)])
    checksum = zlib.crc32(sums.cpu().numpy().tobytes())
    headers = ranks.gather(torch.tensor([*swarm.shape, checksum], device=CPU))
    others = (headers != headers[0]).any(dim=1).nonzero().flatten().tolist()
    if others:
        raise RuntimeError(
            f"The swarm on ranks {others} differs from that on rank 0. Give every rank's optimizer "
            "the same seed, settings, starting weights and checkpoint, on the same kind of machine."
        )


def _raise_everywhere(reports: list[bytes], failure: BaseException | None) -> None:
    if _INTERRUPTED in reports:
        ctrl_c.strike()
    if failure is not None:
        raise failure
    for rank, report in enumerate(reports):
        if report.startswith(_RAISED):
            raise RuntimeError(f"The objective raised on rank {rank}: {report[1:].decode()}")
