"""A simulator's failure on one particle, and how the user is told."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from torchcbo.objectives import worker

# One place in the code warns of at most so many messages, since they may all differ.
_MESSAGES = 10
# Words with a digit or a slash, such as values and scratch files, differ between particles.
_PARTICULARS = re.compile(r"[\w.+-]*[\d/\\][\w.+/\\-]*")


@dataclass
class Failure:
    """`what` completes "The function ...". Failures of one `kind` have the same cause."""

    what: str
    trace: str = ""
    kind: Any = None
    error: BaseException | None = None

    @staticmethod
    def of(report: worker.Report, error: BaseException | None = None) -> "Failure":
        summary, trace, kind = report
        return Failure(f"raised {summary}", trace, kind, error)

    def __reduce__(self) -> tuple[Any, ...]:
        # Not every exception survives pickling, and one that doesn't can hang a pool.
        return Failure, (self.what, self.trace, self.kind)

    def stop(self, particle: int) -> None:
        failure = RuntimeError(
            f"The function {self.what} on particle {particle}. To count such a particle as failed "
            "and go on, pass on_error='fail'."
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

    def warn(self, failure: Failure, particle: int) -> None:
        messages = self.seen[failure.kind or failure.what]
        message = _PARTICULARS.sub("#", failure.what[:1000])
        if message not in messages and len(messages) < _MESSAGES:
            messages.add(message)
            warnings.warn(
                f"The function {failure.what} on particle {particle}, which counts as failed. "
                f"Repeats of this error are not reported.\n{failure.trace}".rstrip(),
                RuntimeWarning,
                stacklevel=4,
            )
