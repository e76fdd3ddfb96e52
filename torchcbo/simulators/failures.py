"""A simulator's failure on one particle, and how the user is told."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from torchcbo.simulators import worker

# One place in the code warns of at most so many messages, since they may all differ.
_MESSAGES = 10
# Words with a digit or a slash, such as values and scratch files, differ between particles.
_PARTICULARS = re.compile(r"[\w.+-]*[\d/\\][\w.+/\\-]*")


@dataclass
class Failure:
    """`what` completes "The function ...". Failures of one `kind` have the same cause.

    `folder` is the call's working directory, if that was kept.
    """

    what: str
    trace: str = ""
    kind: Any = None
    error: BaseException | None = None
    folder: str | None = None

    @staticmethod
    def of(report: worker.Report, error: BaseException | None = None) -> "Failure":
        summary, trace, kind = report
        return Failure(f"raised {summary}", trace, kind, error)

    @staticmethod
    def from_text(text: str) -> "Failure":
        """Of an earlier job, from its `text`."""
        first, _, trace = text.partition("\n")
        return Failure(first.removeprefix("The function ").removesuffix("."), trace)

    def text(self) -> str:
        return f"The function {self.what}.\n{self.details()}".rstrip()

    def details(self) -> str:
        return self.trace if self.folder is None else f"{self.whereabouts()}\n{self.trace}"

    def whereabouts(self) -> str:
        return "" if self.folder is None else f"Its files are kept in {self.folder}"

    def __reduce__(self) -> tuple[Any, ...]:
        # Not every exception survives pickling, and one that doesn't can hang a pool.
        return Failure, (self.what, self.trace, self.kind)

    def stop(self, particle: str) -> None:
        failure = RuntimeError(
            f"The function {self.what} on {particle}. To count such a particle as failed "
            f"and go on, pass on_error='fail'. {self.whereabouts()}".rstrip()
        )
        if self.error is None and self.trace:
            failure.add_note(f"In the worker: {self.trace}")
        elif self.error is not None and (words := worker.last_words(self.error)):
            failure.add_note(words.rstrip())
        raise failure from self.error


@dataclass
class Warner:
    """Warns once of each distinct failure, so that a harmless one can't hide a bug."""

    seen: defaultdict[Any, set[str]] = field(default_factory=lambda: defaultdict(set))

    def is_new(self, failure: Failure) -> bool:
        messages = self.seen[failure.kind or failure.what]
        message = _PARTICULARS.sub("#", failure.what[:1000])
        if message in messages or len(messages) >= _MESSAGES:
            return False
        messages.add(message)
        return True


def warn(failure: Failure, particle: str) -> None:
    warnings.warn(
        f"The function {failure.what} on {particle}, which counts as failed. Repeats of this "
        f"error are not reported.\n{failure.details()}".rstrip(),
        RuntimeWarning,
        stacklevel=6,
    )
