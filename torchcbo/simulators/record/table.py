"""The table of calls in a record: a `Call` as a row, and the questions asked of the rows."""

import hashlib
import os
import socket
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcbo.objectives.outputs import Outputs
from torchcbo.objectives.packing import pack, unpack
from torchcbo.simulators.call import Call, Label
from torchcbo.simulators.failures import Failure
from torchcbo.simulators.record.database import Database

# The most rows and bytes read at once. A reader on a network's disk holds up the writer meanwhile.
_PAGE_ROWS, _PAGE_BYTES = 256, 2**22


class Entry(NamedTuple):
    """The columns that the checksum covers."""

    input_hash: int
    place: int
    fingerprint: int  # holds the label's author
    failed: int
    seconds: float
    error: str | None
    input: bytes
    output: bytes | None

    def checksum(self) -> int:
        plain = zlib.crc32(ascii(self[:-2]).encode())
        return zlib.crc32(self.output or b"", zlib.crc32(self.input, plain))


_USABLE = "serves IS NOT NULL AND NOT failed AND id <= ?"
_COLUMNS = ", ".join(("id", "serves", "checksum", *Entry._fields))


class CallTable:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"record must be a file's path, got {type(path).__name__}.")
        # Absolute, since a call may change the working directory.
        self.path = Path(os.path.realpath(path))
        if self.path.is_dir():
            raise ValueError(f"record must name a file, but {path} is a folder.")
        self.database, self._host = Database(self.path), socket.gethostname()

    def verify(self) -> None:
        """Refuse a file that is damaged anywhere, before anything is added to it."""
        for (finding,) in self.database.read("PRAGMA integrity_check(1)"):
            if finding != "ok":
                raise self.database.refusal(f"It is damaged: {finding.splitlines()[-1]}.")
        for _ in self._entries():
            pass

    def is_in_reach(self) -> bool:
        """Whether this process, which may be one of a cluster's executor, can write the file."""
        return socket.gethostname() == self._host and self.path.parent.is_dir()

    def put(self, call: Call, wait: bool = True) -> None:
        """Commit a call that has ended, or replace its row."""
        label = call.label
        assert label is not None
        entry = Entry(
            short_hash(label.input),
            label.place,
            label.author,
            int(call.failed),
            call.seconds,
            call.failure.text().encode(errors="replace").decode() if call.failure else None,
            label.input,
            None if call.output is None else call.output.packed(),
        )
        values = label.row or None, label.serves, entry.checksum(), *entry
        statement = f"REPLACE INTO calls ({_COLUMNS}) VALUES ({', '.join('?' * len(values))})"
        label.row = self.database.write(statement, values, wait)

    def calls(self) -> Iterator[Call]:
        return (self._call(*row) for row in self._entries())

    def last_row(self) -> int:
        return next(self.database.read("SELECT max(id) FROM calls"), [0])[0] or 0

    def authors(self, until: int) -> dict[int, int]:
        """Those with a success up to the row `until`, the latest first, and their first rows."""
        query = f"""SELECT fingerprint, min(id) FROM calls WHERE {_USABLE}
            GROUP BY fingerprint ORDER BY max(id) DESC"""
        return dict(self.database.read(query, until))

    def successes(self, author: int, until: int, count: int, latest: bool) -> Iterator[Call]:
        """An author's first or latest calls with a usable value, up to the row `until`."""
        query = f"""SELECT id FROM calls WHERE {_USABLE} AND fingerprint = ?
            ORDER BY id {"DESC" if latest else "ASC"} LIMIT ?"""
        for (row,) in self.database.read(query, until, author, count):
            yield self._call(*self._select("id = ?", row)[0])

    def following(self, column: str, value: int, serves: str, rows: range) -> Call | None:
        """The first success among `rows` with this `value` of "place" or "input_hash"."""
        where = f"{_USABLE} AND id >= ? AND {column} = ? AND serves = ? ORDER BY id LIMIT 1"
        found = self._select(where, rows.stop - 1, rows.start, value, serves)
        return self._call(*found[0]) if found else None

    def shows_noise(self, author: int) -> bool | None:
        """Whether an input has given an author two different outputs. None if none was repeated."""
        query = """SELECT min(output) != max(output) AS differ FROM calls
            WHERE NOT failed AND fingerprint = ? AND input_hash IN
                (SELECT input_hash FROM calls GROUP BY input_hash HAVING count(*) > 1)
            GROUP BY input_hash HAVING count(*) > 1 ORDER BY differ DESC LIMIT 1"""
        return next((bool(differ) for (differ,) in self.database.read(query, author)), None)

    def shows_failures(self) -> bool:
        return any(self.database.read("SELECT id FROM calls WHERE failed LIMIT 1"))

    def _entries(self) -> Iterator[tuple[int, str | None, Entry]]:
        query = "SELECT max(length(input) + ifnull(length(output), 0)) FROM calls"
        largest = next(self.database.read(query), [0])[0] or 1
        last, rows = 0, min(_PAGE_ROWS, 1 + _PAGE_BYTES // largest)
        while page := self._select("id > ? ORDER BY id LIMIT ?", last, rows):
            yield from page
            last = page[-1][0]

    def _select(self, where: str, *values: Any) -> list[tuple[int, str | None, Entry]]:
        found = []
        query = f"SELECT {_COLUMNS} FROM calls WHERE {where}"
        for row, serves, checksum, *columns in self.database.read(query, *values):
            entry = Entry(*columns)
            typed = isinstance(entry.input, bytes) and isinstance(entry.output, bytes | None)
            if not typed or entry.checksum() != checksum:
                raise self.database.refusal(f"It is damaged: call {row} fails its checksum.")
            found.append((row, serves, entry))
        return found

    def _call(self, row: int, serves: str | None, entry: Entry) -> Call:
        label = Label(entry.input, entry.place, serves, entry.fingerprint, row)
        try:
            call = Call(0, unpack_input(entry.input), seconds=entry.seconds, label=label)
            if entry.output is not None:
                call.output = Outputs.unpacked(entry.output)
        except (ValueError, TypeError, LookupError) as error:
            raise self.database.refusal(f"It is damaged: call {row} can't be read.") from error
        if entry.error is not None:
            call.failure = Failure.from_text(entry.error)
        return call


def short_hash(data: bytes) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[:8], signed=True)


def pack_input(point: Any) -> bytes:
    """An array, or nested tuples or dicts of arrays, whose names are then nested in the note."""
    parts: dict[str, Tensor] = {}

    def name(item: Any) -> Any:
        if isinstance(item, tuple):
            return [name(inner) for inner in item]
        if isinstance(item, dict):
            return {key: name(inner) for key, inner in item.items()}
        parts[str(len(parts))] = torch.as_tensor(np.asarray(item), device="cpu")
        return str(len(parts) - 1)

    return pack(parts, name(point))


def unpack_input(packed: bytes) -> Any:
    parts, names = unpack(packed)

    def value(name: Any) -> Any:
        if isinstance(name, list):
            return tuple(map(value, name))
        if isinstance(name, dict):
            named = {key: value(inner) for key, inner in name.items()}
            return {
                key: one.item() if isinstance(one, np.generic) else one
                for key, one in named.items()
            }
        return parts[name].numpy()[()].copy()

    return value(names)
