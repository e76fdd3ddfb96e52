"""The checkpoint of a list of models: one file, with a section for each search and each journal."""

from collections.abc import Callable
from typing import Any

from torchcbo.driver.archive import Archive, Pace, resuming_from
from torchcbo.optim import snapshot
from torchcbo.schema import DamageError, member

_KIND = "levels"


class SectionedFile:
    """It is read once, here. It is written only while `is_open`, when the ranks know who writes."""

    def __init__(self, path: Any, levels: int) -> None:
        self.archive, self.is_open = Archive(path), False
        self._header = {"optimizer": _KIND, "levels": levels}
        self.sections: dict[str, dict[str, Any]] = {}
        if self.archive.exists():
            with resuming_from(self.archive.name):
                self.sections = self._checked(self.archive.read())

    def section(self, name: str) -> "Section":
        empty = {"key": "", "search": None, "revision": None, "notes": None}
        return Section(self, self.sections.setdefault(name, empty))

    def save(self) -> None:
        if self.is_open:
            self.archive.write({"format": snapshot.FORMAT, **self._header, "parts": self.sections})

    def _checked(self, saved: Any) -> dict[str, dict[str, Any]]:
        if isinstance(saved, dict) and saved.get("optimizer") == "minimize":
            raise ValueError("The checkpoint is that of a single model, and here is a list.")
        snapshot.check_header(saved, self._header)
        sections = member(saved, "parts", "it")
        if not isinstance(sections, dict):
            raise DamageError("parts is not a dict")
        for name, section in sections.items():
            for key in ("key", "search", "revision", "notes"):
                member(section, key, f"parts.{name}")
        # Earlier releases kept a search that went on from a lower level under a name of its own.
        for name in [name for name in sections if name.startswith("sequel")]:
            sections.setdefault(name.replace("sequel", "search"), sections.pop(name))
        return sections


class Section(Archive):
    """It stands in for the file of one search, and has room for notes.

    Attributes:
        sequel: the notes. They are revisable, and so None if another revision wrote them.
        notes: gives them when they are to be saved.
    """

    def __init__(self, file: SectionedFile, contents: dict[str, Any]) -> None:
        self._file, self._contents, self.name = file, contents, file.archive.name
        self._pace = Pace()
        self.sequel: Any = contents["notes"] if contents["revision"] == snapshot.REVISION else None
        self.notes: Callable[[], Any] = lambda: self.sequel

    def exists(self) -> bool:
        return self._contents["search"] is not None

    def read(self) -> Any:
        return self._contents["search"]

    def write(self, contents: Any) -> None:
        self._contents["search"] = contents
        self.save()

    def save(self) -> None:
        with self._pace.saving():
            self._contents.update(revision=snapshot.REVISION, notes=self.notes())
            self._file.save()

    def save_if_due(self) -> None:
        if self._pace.is_due():
            self.save()
