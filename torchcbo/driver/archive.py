"""A file of `torch.save` that is replaced whole or not at all, and checked when it is read."""

import contextlib
import os
import shutil
import time
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchcbo.interrupts import uninterrupted
from torchcbo.schema import DamageError

# Seconds to wait before each try at replacing the file. A virus scanner soon lets go of it.
_WAITS = (0.0, 0.02, 0.1, 0.3)
# The time between two saves is at least so many times what a save takes.
_IDLE = 9
REMEDY = "The file was left as it is. To start afresh, delete it or give another checkpoint path."


@contextlib.contextmanager
def resuming_from(name: Path) -> Iterator[None]:
    """Add the file's name and the remedy to whatever the block finds wrong with it."""
    try:
        yield
    except (ValueError, DamageError) as error:
        cause = error if isinstance(error, ValueError) else f"It is damaged: {error}."
        raise ValueError(f"Can't resume from {name}. {cause} {REMEDY}") from error


class Pace:
    """When the next save is due, if saving is to take at most a tenth of the time."""

    def __init__(self) -> None:
        self._due = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        now = time.monotonic()
        self._due = now + _IDLE * (now - began)


class Archive:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, got {type(path).__name__}.")
        self.name = Path(path)
        if self.name.is_dir():
            raise ValueError(f"checkpoint must name a file, but {self.name} is a folder.")
        # A link is to be written through, not replaced; and a simulator may change the folder.
        self.path = Path(os.path.realpath(path))
        self._partial = self.path.with_name(self.path.name + ".partial")
        self._warned: set[str] = set()
        # Now, so that a folder that can't be made doesn't cost a step's evaluations.
        self.path.parent.mkdir(parents=True, exist_ok=True)

    def exists(self) -> bool:
        return self.path.exists()

    def write(self, contents: Any) -> None:
        """A failure only warns, since the search is worth more than its file."""
        with uninterrupted():
            try:
                self._write_partial(contents)
                with contextlib.suppress(OSError):  # there is no file yet, or no modes on this disk
                    shutil.copymode(self.path, self._partial)
                self._replace()
            except (OSError, RuntimeError, MemoryError) as error:
                # torch raises an error of its own while it closes an archive that it can't write.
                cause = error.__context__ if isinstance(error, RuntimeError) else error
                with contextlib.suppress(OSError):
                    self._partial.unlink()
                self._warn(
                    f"{self.path} can't be saved: {getattr(cause, 'strerror', '') or repr(error)}. "
                    "The search goes on, and until a save succeeds the file keeps its last state."
                )

    def _write_partial(self, contents: Any) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)  # it may have been cleaned away
        checksums = torch.serialization.get_crc32_options()
        torch.serialization.set_crc32_options(True)
        try:
            with self._partial.open("wb") as file:
                torch.save(contents, file)
                file.flush()
                os.fsync(file.fileno())
        finally:
            torch.serialization.set_crc32_options(checksums)

    def _replace(self) -> None:
        for wait in _WAITS:
            time.sleep(wait)
            with contextlib.suppress(PermissionError):  # Windows, if a process has it open
                self._partial.replace(self.path)
                return
        self._warn(
            f"{self.path} can't be replaced; another program may have it open. The search goes "
            f"on, and until a save succeeds its newest state is in {self._partial.name}."
        )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def read(self) -> Any:
        with self.path.open("rb") as file:
            try:
                _check_sums(zipfile.ZipFile(file))
                file.seek(0)
                # Explicit, since torch's global settings may ask for what an open file can't do.
                return torch.load(file, map_location="cpu", weights_only=True, mmap=False)
            except MemoryError:
                raise
            except Exception as error:  # a damaged archive can fail in any way
                raise ValueError(
                    "It is truncated or corrupt, or not a checkpoint of torchcbo."
                ) from error


def _check_sums(archive: zipfile.ZipFile) -> None:
    """torch.load skips the checksums. If torch.save was told to leave them out, all are zero."""
    if any(item.CRC for item in archive.infolist()) and (name := archive.testzip()) is not None:
        raise zipfile.BadZipFile(name)
