"""The SQLite file of a record: opening it, refusing it, and sharing it between processes."""

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

FORMAT = 1
# SQLite's mark for the program that a file belongs to.
_APPLICATION = int.from_bytes(b"tcbo")
_SCHEMA = (
    """CREATE TABLE calls (
        id INTEGER PRIMARY KEY, input_hash INTEGER NOT NULL, place INTEGER NOT NULL, serves TEXT,
        fingerprint INTEGER NOT NULL, failed INTEGER NOT NULL, seconds REAL NOT NULL, error TEXT,
        checksum INTEGER NOT NULL, input BLOB NOT NULL, output BLOB)""",
    "CREATE INDEX by_input ON calls (input_hash)",
    "CREATE INDEX by_place ON calls (place)",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)
_HEADER = """SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)
    FROM pragma_application_id, pragma_user_version"""
# Seconds to wait for another process's write, which takes milliseconds.
_PATIENCE = 10.0
# File systems that machines share. SQLite's write-ahead log needs shared memory, which they lack.
_NETWORKED = ("nfs", "lustre", "gpfs", "beegfs", "panfs", "ceph", "cifs", "smb", "wekafs", "fuse.")
# The disk or another program is in the way. Any other error means that the file is damaged.
_OBSTACLES = ("FULL", "IOERR", "CANTOPEN", "READONLY", "BUSY", "LOCKED", "PERM", "PROTOCOL")

_lock = threading.RLock()
_databases: "weakref.WeakSet[Database]" = weakref.WeakSet()


class Database:
    """Connects when needed. Nothing is written to the file before the first `write`.

    A file that can't be read or written just now is an `OSError`; a refused one a `ValueError`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: sqlite3.Connection | None = None
        self._writes = False
        _databases.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Database, (self.path,)

    def __del__(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def read(self, query: str, *values: Any) -> Iterator[tuple[Any, ...]]:
        """The rows of a query; none, if there is no record yet."""
        with self._explained():
            if self._connection is None and not self._open_to_read():
                return iter(())
            assert self._connection is not None
            return iter(self._connection.execute(query, values).fetchall())

    def write(self, statement: str, values: Sequence[Any], wait: bool = True) -> int:
        """Commit one statement, and return the id of the row that it inserts."""
        with self._explained():
            if not self._writes:
                self._open_to_write(_PATIENCE * wait)
            assert self._connection is not None
            self._connection.execute(f"PRAGMA busy_timeout = {1000 * _PATIENCE * wait:.0f}")
            return self._connection.execute(statement, values).lastrowid or 0

    def close(self) -> None:
        with _lock:
            if self._connection is not None:
                self._connection.close()
            self._connection, self._writes = None, False

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"Can't use the record {self.path}. {cause} The file was left as it is. To start "
            "afresh, delete it or give record= another path."
        )

    def _open_to_read(self) -> bool:
        if not self.path.exists() or not (size := self.path.stat().st_size):
            return False
        if size == 1:  # which SQLite would take for an empty database
            raise self.refusal("It is damaged, or not a record of torchcbo.")
        # On closing, a connection that may write folds the log into the file, and one that may not
        # leaves an empty log behind.
        logged = (log := Path(f"{self.path}-wal")).exists()
        try:
            found = self._connect("mode=ro" if logged else "mode=rw")
        except sqlite3.OperationalError as error:
            if (logged and log.stat().st_size) or "BUSY" in error.sqlite_errorname:
                raise
            found = self._connect("immutable=1")  # a full or read-only disk has no room for a log
        if not found:
            self.close()
        return found

    def _open_to_write(self, patience: float) -> None:
        deadline, shared = time.monotonic() + patience, is_networked(self.path)
        while True:
            self._connect("mode=rwc", patience)
            connection = self._connection
            assert connection is not None
            try:
                # With the log, a commit survives a kill without a wait for the disk.
                connection.execute(f"PRAGMA journal_mode = {'DELETE' if shared else 'WAL'}")
                connection.execute(f"PRAGMA synchronous = {'FULL' if shared else 'NORMAL'}")
                with connection:
                    connection.execute("BEGIN IMMEDIATE")
                    for statement in () if self._holds_record() else _SCHEMA:
                        connection.execute(statement)
                break
            except sqlite3.OperationalError as error:
                self.close()
                # Two ranks that change the journal's mode at once get no wait from SQLite.
                if "BUSY" not in error.sqlite_errorname or time.monotonic() >= deadline:
                    raise
                time.sleep(0.01)
        self._writes = True

    def _connect(self, mode: str, patience: float = _PATIENCE) -> bool:
        self.close()
        address = f"{uri_of(self.path)}?{mode}"
        self._connection = sqlite3.connect(
            address, patience, isolation_level=None, check_same_thread=False, uri=True
        )
        try:
            return self._holds_record()
        except BaseException:
            self.close()
            raise

    def _holds_record(self) -> bool:
        """False if the database is empty."""
        assert self._connection is not None
        [(application, version, tables)] = self._connection.execute(_HEADER)
        if not (application or version or tables):
            return False
        if application != _APPLICATION or version < 1:
            raise self.refusal("It is a database, but not a record of torchcbo.")
        if version > FORMAT:
            raise self.refusal(
                f"It has format {version}, and this release reads up to {FORMAT}. A newer torchcbo "
                "wrote it, so upgrade."
            )
        return True

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with _lock:
                yield
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            if any(name in getattr(error, "sqlite_errorname", "") for name in _OBSTACLES):
                raise OSError(f"The record {self.path} can't be used just now: {error}.") from error
            self.close()
            raise self.refusal(f"It is damaged, or not a record of torchcbo: {error}.") from error


def uri_of(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so that of a Windows share must be a part of the path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def is_networked(path: PurePath) -> bool:
    """Whether other machines may have this file open. Only Linux and Windows tell."""
    if path.drive.startswith("\\\\"):
        return True
    kinds: dict[PurePath, str] = {}
    with suppress(OSError):
        for line in Path("/proc/self/mounts").read_text(errors="replace").splitlines():
            _, place, kind, *_ = line.split()
            kinds[Path(place.replace(r"\040", " "))] = kind
    return next((kinds[up] for up in path.parents if up in kinds), "").startswith(_NETWORKED)


def _close_all() -> None:
    """A connection that a fork has copied can corrupt the file, even if it is never used."""
    _lock.acquire()
    for database in _databases:
        database.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_close_all, after_in_parent=_lock.release, after_in_child=_lock.release
    )
