"""The working directories of `per_particle(folder=)`: one copy of a template for each call."""

import os
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Any

from torchcbo.simulators import worker
from torchcbo.simulators.call import Call

# The most copies of failed calls that a simulator keeps. Each may be large, and most are alike.
KEPT = 10
_PREFIX = "torchcbo-run-"


class Folders:
    def __init__(self, template: Any, record: Path | None) -> None:
        if not isinstance(template, str | os.PathLike):
            raise TypeError(f"folder must be a directory's path, got {type(template).__name__}.")
        if not os.path.isdir(template):
            raise ValueError(
                f"folder must be a directory with the files that a call needs, but {template} "
                "is none. Create it first; it may be empty."
            )
        self.template = os.path.realpath(template)
        self._stem = os.path.join(os.path.realpath(tempfile.gettempdir()), _PREFIX)
        # The record and the copies may themselves lie in the template.
        endings = ("", "-wal", "-shm", "-journal") if record else ()
        self._left_out = (self._stem + "*", *(f"{record}{ending}" for ending in endings))
        self._kept: list[str] = []

    def assign(self, call: Call) -> None:
        """Name the call's copy. Whichever process runs the call makes it."""
        call.folder = self._stem + uuid.uuid4().hex[:12]

    def order(self, call: Call) -> worker.Copy:
        assert call.folder is not None
        return self.template, call.folder, self._left_out

    def keep(self, call: Call, reported: bool) -> None:
        """Hand a failed call's copy over to its failure. A `reported` one takes another's room."""
        if call.failure is None or call.folder is None or not os.path.isdir(call.folder):
            return
        if reported and len(self._kept) == KEPT:
            shutil.rmtree(self._kept.pop(), ignore_errors=True)
        if len(self._kept) < KEPT:
            self._kept.append(call.folder)
            call.failure.folder, call.folder = call.folder, None


def remove_folder(call: Call) -> None:
    if call.folder is not None:
        shutil.rmtree(call.folder, ignore_errors=True)
        call.folder = None
