"""Which requests a record answers, and the writing of all other calls to it.

A job lasts from a simulator's first call to its `close`. In one job, each earlier call answers at
most one request, so a point that the search repeats, to test for noise, gets a value of its own.
A failure answers none: nothing but another run can show whether its cause was mended.
"""

import os
import warnings
from collections.abc import Iterable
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
from torchcbo.simulators.record.authors import Authors, Run
from torchcbo.simulators.record.table import CallTable, pack_input, short_hash, unpack_input


class Replay:
    def __init__(self, path: Any) -> None:
        self.table = CallTable(path)
        self.backlog: dict[Call, None] = {}  # what could not be written yet, in order
        self._authors: Authors | None = None
        self._accepted: int | None = None  # the fingerprint that the record is known to suit
        self._warned = False
        try:
            self.table.verify()
            self._begin()
        finally:
            self.table.database.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return Replay, (self.table.path,)

    def serve(self, calls: list[Call], fingerprint: int, run: Run) -> None:
        """Label a swarm's calls, and end those that are on record. `run` runs others."""
        if self._authors is not None and fingerprint != self._authors.fingerprint:
            self._doubt()
        if self._authors is None:
            self._authors = self._start(fingerprint)
        authors = self._authors
        _label(calls)
        try:
            for column in ("place", "input_hash") if authors.candidates else ():
                for call in calls:
                    with suppress(OSError):  # if the disk is away, the call is run instead
                        self._answer(call, column, authors, run)
            if fingerprint != self._accepted or authors.has_objections:
                authors.require_own(run)
            self._accepted = fingerprint
        finally:
            while authors.runs:
                self.write(authors.runs.pop(0))
        for call in calls:
            if not call.ended:
                _label_of(call).author = authors.own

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
        else:
            self._used -= rows
            with suppress(OSError, ValueError):  # the error under way says more
                self._doubt()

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
        self._used: set[int] = set()
        self._doubt()

    def _doubt(self) -> None:
        """Recognize the record anew before it answers again, since the simulator may change."""
        self._authors = None
        self._cursors: dict[tuple[Any, ...], int] = {}  # no earlier row can answer this request
        self._found = self.table.last_row()

    def _start(self, fingerprint: int) -> Authors:
        # Now, so that a folder that can't be written doesn't cost a run.
        parent = self.table.path.parent
        parent.mkdir(parents=True, exist_ok=True)
        if not self.table.path.exists() and not os.access(parent, os.W_OK):
            raise PermissionError(f"record can't be created in {parent}. Give another path.")
        # A quicker rank may have begun to write this job's calls.
        end = self._found if is_distributed() else self.table.last_row()
        return Authors(self.table, fingerprint, self._found, end)

    def _answer(self, call: Call, column: str, authors: Authors, run: Run) -> None:
        """End `call` with the first unused row that agrees with it in `column`, if there is one."""

        def would_hide_noise() -> bool:
            # A search that resumes from a checkpoint has seen calls that this job has not served.
            # So has a rank. A repeat must not be answered with one of those.
            has_seen_more = is_searching() or is_observing() or is_distributed()
            return column != "place" and authors.noisy and has_seen_more

        label = _label_of(call)
        assert label.serves is not None
        request = column, label.place if column == "place" else short_hash(label.input)
        cursor = *request, label.serves
        while not call.ended and not would_hide_noise():
            rows = range(self._cursors.get(cursor, 0), authors.end + 1)
            if (stored := self.table.following(*request, label.serves, rows)) is None:
                return
            theirs = _label_of(stored)
            self._cursors[cursor] = theirs.row + 1
            fits = theirs.row not in self._used and theirs.input == label.input
            if fits and authors.vouch_for(stored, run) and not would_hide_noise():
                self._used.add(theirs.row)
                call.output, call.seconds, call.label = stored.output, stored.seconds, theirs

    def _flush(self, wait: bool) -> None:
        try:
            while self.backlog:
                call = next(iter(self.backlog))
                self.table.put(call, wait)
                self._used.add(_label_of(call).row)
                del self.backlog[call]
        except (OSError, ValueError) as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"{error} The search goes on. Its calls are kept in memory, and are written "
                    "as soon as they can be.",
                    RuntimeWarning,
                    stacklevel=2,
                )


def _label(calls: list[Call]) -> None:
    inputs = [pack_input(call.point) for call in calls]
    swarm, rank = short_hash(b"".join(inputs)), dist.get_rank() if is_distributed() else 0
    # A call on the side, as for a log, must not take or leave a value that the search would see.
    serves = "side" if is_observing() else "search"
    for call, packed in zip(calls, inputs, strict=True):
        place = short_hash(f"{swarm} {call.particle} {rank}".encode())
        call.label = Label(packed, place, serves)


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
