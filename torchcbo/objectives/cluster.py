"""An objective shared out over the ranks of `torch.distributed`."""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcbo.interrupts import uninterrupted
from torchcbo.objectives.energies import as_energies, takes_swarm
from torchcbo.objectives.observing import is_observing
from torchcbo.objectives.team import Team, is_distributed

_DTYPES = (torch.bfloat16, torch.float16, torch.float32, torch.float64)
# A rank's status: the index of its energies' dtype, or one of these.
_RAISED, _INTERRUPTED = -1, -2
_MESSAGE_BYTES = 1000


def sharded(objective: Callable[[Tensor], Any], group: Any = None) -> Callable[[Tensor], Tensor]:
    """An objective that has each rank evaluate its slice of the swarm, and returns all energies.

    Every rank runs the same optimizer with the same seed, so no particle is ever sent: only
    energies and a checksum of the swarm are. If the swarms differ, or `objective` raises on one
    rank, all ranks raise. In a single process, this is `objective` itself.

    Args:
        objective: maps (n, M) particles to (n,) energies. It is never called with none.
        group: a process group; by default all ranks.

    >>> sharded(lambda swarm: swarm.sum(dim=1))(torch.ones(2, 3)).tolist()
    [3.0, 3.0]
    """
    if not callable(objective) or not takes_swarm(objective, may=True):
        raise TypeError(
            "objective must take particles (n, M) and return energies (n,). Make such a function "
            "from a network with vectorize, or from a simulator with per_particle."
        )
    return _Sharded(objective, group)


@dataclass
class _Sharded:
    objective: Callable[[Tensor], Any]
    group: Any

    def __call__(self, swarm: Tensor) -> Tensor:
        if not is_distributed() and int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise RuntimeError(
                "This job has several ranks but no process group. Call "
                "torch.distributed.init_process_group() before the first step."
            )
        if not is_distributed() or is_observing():
            return as_energies(self.objective(swarm), len(swarm))
        team = Team(self.group, swarm.device)
        if team.rank < 0:
            raise ValueError("This rank is not in group. Optimize only on the group's ranks.")
        team.announce()
        _check_same_swarm(team, swarm)

        slices = swarm.tensor_split(team.size)
        mine = slices[team.rank]
        report = torch.zeros(1 + len(slices[0]), dtype=torch.float64)  # a status, then energies
        failure: BaseException | None = None
        try:
            if len(mine):
                energies = as_energies(self.objective(mine), len(mine))
                report[0], report[1 : 1 + len(mine)] = _DTYPES.index(energies.dtype), energies
        except BaseException as error:  # the other ranks are waiting, whatever it is
            failure = error
            report[0] = _INTERRUPTED if isinstance(error, KeyboardInterrupt) else _RAISED
            first = sum(len(part) for part in slices[: team.rank])
            error.add_note(f"On rank {team.rank}, row 0 is particle {first} of the swarm.")
        with uninterrupted():  # a rank that left between two collectives would strand the others
            reports = team.gather(report)
            statuses = reports[:, 0].long().tolist()
            if min(statuses) < 0:
                _raise_everywhere(team, statuses, failure)
        parts = [row[1 : 1 + len(part)] for row, part in zip(reports, slices, strict=True)]
        return torch.cat(parts).to(swarm.device, _DTYPES[max(statuses)])


def _check_same_swarm(team: Team, swarm: Tensor) -> None:
    # Integer sums are exact in any order, so equal swarms agree whatever the thread count.
    words = swarm.contiguous().view(torch.int32)
    sums = torch.cat([words.sum(dim, dtype=torch.int32) for dim in (0, 1)])
    headers = team.gather(torch.tensor([*swarm.shape, zlib.crc32(sums.cpu().numpy().tobytes())]))
    others = (headers != headers[0]).any(dim=1).nonzero().flatten().tolist()
    if others:
        raise RuntimeError(
            f"The swarm on ranks {others} differs from that on rank 0. Give every rank's optimizer "
            "the same seed, settings, starting weights and checkpoint, on the same kind of machine."
        )


def _raise_everywhere(team: Team, statuses: list[int], failure: BaseException | None) -> None:
    if _RAISED not in statuses:
        raise failure or KeyboardInterrupt
    text = "" if failure is None else f"{repr(failure)[:800]} {failure.__notes__[-1]}"
    encoded = text.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES)
    texts = team.gather(torch.tensor(list(encoded), dtype=torch.uint8))
    if failure is not None:
        raise failure
    rank = statuses.index(_RAISED)
    message = bytes(texts[rank].tolist()).decode(errors="replace").strip()
    raise RuntimeError(f"The objective raised on rank {rank}: {message}")
