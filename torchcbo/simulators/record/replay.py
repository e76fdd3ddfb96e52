"""Which requests a record answers, and the writing of all other calls to it.

A job lasts from a simulator's first call to its `close`. In one job, each earlier call answers at
most one request, so a point that the search repeats, to test for noise, gets a value of its own.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torchcbo.objectives.observing import is_observing
from torchcbo.objectives.outputs import Outputs
from torchcbo.objectives.ranks import is_distributed
from torchcbo.objectives.scope import is_searching
from torchcbo.objectives.terms import Terms
from torchcbo.simulators.call import Call, Label
from torchcbo.simulators.record.recognition import recognize
from torchcbo.simulators.record.table import CallTable, pack_input, short_hash, unpack_input

Run = Callable[[Call], Call]


class Replay:
    """With `errors_stop`, an error ends the job, so it is tried again and never replayed."""

    def __init__(self, path: Any, errors_stop: bool) -> None:
        self.table, self._errors_stop = CallTable(path), errors_stop
        self.backlog: dict[Call, None] = {}  # what could not be written yet, in order
        self._recognized: int | None = None  # the fingerprint that the record is known to suit
        self._warned = False
        try:
            self.table.verify()
            self._begin()
        finally:
            self.table.database.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Replay, (self.table.path, self._errors_stop)

    def serve(self, calls: list[Call], fingerprint: int, run: Run) -> None:
        """Label a swarm's calls, and end those that are on record. `run` runs others."""
        if not self._started:
            self._start()
        elif fingerprint != self._recognized:
            self._end = self.table.last_row()
        _label(calls, fingerprint)
        if fingerprint != self._recognized or (not self._checked and any(map(self._has, calls))):
            self._check(fingerprint, run)
        if not self._checked or not self._end:
            return
        for call in calls:
            self._answer(call, "place")
        # A search that resumes from a checkpoint has seen calls that this job has not served. So
        # has a rank. To answer its repeat with one of those would hide the noise.
        if not (self._noisy and (is_searching() or is_observing() or is_distributed())):
            for call in calls:
                self._answer(call, "input_hash")

    def write(self, call: Call) -> None:
        """Commit a call, or a change to it. If the disk is full, that waits for a later one."""
        wait = not self.backlog
        self.backlog[call] = None
        self._flush(wait)

    def settle(self, calls: Iterable[Call], delivered: bool) -> None:
        """After a swarm. If an error ended it, its finished calls may answer the next try."""
        rows = {call.label.row for call in calls if call.label}
        if delivered:
            self._used |= rows
        elif self._started:
            self._used -= rows
            self._cursors.clear()
            self._checked = False
            with suppress(OSError, ValueError):  # the error under way says more
                self._end = self.table.last_row()

    def close(self) -> None:
        """End the job. The next may be served all that is on record by now."""
        try:
            self._flush(wait=False)
            with suppress(OSError, ValueError):  # the next job will say so
                self._begin()
        finally:
            self.table.database.close()

    def runs(self) -> dict[str, list[Any]]:
        table = CallTable(self.table.path)  # another thread may be running the job
        try:
            calls = [*table.calls(), *(c for c in list(self.backlog) if not _label_of(c).row)]
        finally:
            table.database.close()
        return {
            "input": [unpack_input(_label_of(call).input) for call in calls],
            "output": [None if call.failure else _plain(call.output) for call in calls],
            "seconds": [call.seconds for call in calls],
            "error": [call.failure and call.failure.text() for call in calls],
        }

    def _begin(self) -> None:
        self._started = self._checked = self._noisy = False
        self._used: set[int] = set()
        self._cursors: dict[tuple[Any, ...], int] = {}  # no earlier row can answer this request
        self._end = self.table.last_row()  # no later row was there before the job

    def _start(self) -> None:
        # Now, so that a folder that can't be written doesn't cost a run.
        parent = self.table.path.parent
        parent.mkdir(parents=True, exist_ok=True)
        if not self.table.path.exists() and not os.access(parent, os.W_OK):
            raise PermissionError(f"record can't be created in {parent}. Give another path.")
        if not is_distributed():  # a quicker rank may have begun to write this job's calls
            self._end = self.table.last_row()
        self._started = True

    def _check(self, fingerprint: int, run: Run) -> None:
        def runs_of(stored: Call) -> Iterator[Call]:
            packed = _label_of(stored).input
            while True:
                call = run(Call(0, unpack_input(packed)))
                call.label = Label(packed, 0, None, fingerprint)
                yield call

        self._recognized = None
        for call in recognize(self.table, self._end, fingerprint, runs_of):
            self.write(call)
        self._noisy = bool(self.backlog or self.table.shows_noise())  # unwritten, it may be noise
        # Failures with no success after them may be an outage, which ended the job that met it.
        latest = self.table.successes(self._end, 1, latest=True)
        self._last_success = _label_of(latest[0]).row if latest else 0
        with suppress(OSError):
            self.table.retire(range(self._last_success + 1, self._end + 1))
        self._recognized, self._checked = fingerprint, True

    def _has(self, call: Call) -> bool:
        label, rows = _label_of(call), range(self._end + 1)
        assert label.serves is not None
        return bool(self.table.following("input_hash", short_hash(label.input), label.serves, rows))

    def _answer(self, call: Call, column: str) -> None:
        """End `call` with the first unused row that agrees with it in `column`, if there is one."""
        label = _label_of(call)
        assert label.serves is not None
        request = column, label.place if column == "place" else short_hash(label.input)
        cursor = *request, label.serves
        while not call.ended:
            rows = range(self._cursors.get(cursor, 0), self._end + 1)
            if (stored := self.table.following(*request, label.serves, rows)) is None:
                return
            row = _label_of(stored).row
            self._cursors[cursor] = row + 1
            if row not in self._used and self._may_answer(stored, label):
                self._used.add(row)
                call.output, call.failure = stored.output, stored.failure
                call.seconds, call.label = stored.seconds, stored.label

    def _may_answer(self, stored: Call, request: Label) -> bool:
        label = _label_of(stored)
        if label.input != request.input or (stored.failure and self._errors_stop):
            return False
        # No run can show that a failure was mended, since it may be one that comes and goes.
        unchanged = label.fingerprint == request.fingerprint
        return not stored.failed or (unchanged and label.row < self._last_success)

    def _flush(self, wait: bool) -> None:
        try:
            while self.backlog:
                call = next(iter(self.backlog))
                self.table.put(call, wait)
                self._used.add(_label_of(call).row)
                del self.backlog[call]
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"{error} The search goes on. Its calls are kept in memory, and are written "
                    "as soon as they can be.",
                    RuntimeWarning,
                    stacklevel=2,
                )


def _label(calls: list[Call], fingerprint: int) -> None:
    inputs = [pack_input(call.point) for call in calls]
    swarm, rank = short_hash(b"".join(inputs)), dist.get_rank() if is_distributed() else 0
    # A call on the side, as for a log, must not take or leave a value that the search would see.
    serves = "side" if is_observing() else "search"
    for call, packed in zip(calls, inputs, strict=True):
        place = short_hash(f"{swarm} {call.particle} {rank}".encode())
        call.label = Label(packed, place, serves, fingerprint)


def _label_of(call: Call) -> Label:
    assert call.label is not None
    return call.label


def _plain(output: Outputs | None) -> Any:
    """As a function of one point returns it: a number, a numpy array, or `Terms` of those."""

    def plain(part: Tensor) -> Any:
        if part.ndim == 1:
            return part.item()
        return (part.float() if part.element_size() < 4 else part)[0].numpy(force=True).copy()

    assert output is not None
    parts = {name: plain(part) for name, part in output.parts.items()}
    if output.tolerance is None:
        return next(iter(parts.values()))
    return Terms(**parts, tolerance=output.tolerance)
