"""Several simulators may write one record, as levels do. Each is served only its own rows.

A job writes under a number, its author: half a hash of its function, and half chance. It takes over
the number of an earlier author once runs have shown that to be the same simulator.
"""

import secrets
from collections.abc import Callable, Iterator

from torchcbo.simulators.call import Call, Label
from torchcbo.simulators.record.recognition import Finding, gaps_in, recognize
from torchcbo.simulators.record.table import CallTable, unpack_input

Run = Callable[[Call], Call]

# The low bits of an author, which are drawn at random.
_CHANCE = 32
# So many of the latest authors are tried before a record is refused. Each rank may be one.
_TRIED = 8


class Authors:
    """Those of the rows up to `end`. The rows up to `found` were there before this simulator was.

    Attributes:
        own: the author of this job's calls.
        candidates: those that may be this simulator, the latest first.
        noisy: whether one that is has shown noise.
        runs: the calls that have recognized one, until they are written.
    """

    def __init__(self, table: CallTable, fingerprint: int, found: int, end: int) -> None:
        self._table, self.fingerprint, self._found, self.end = table, fingerprint, found, end
        self.own = (fingerprint >> _CHANCE << _CHANCE) + secrets.randbits(_CHANCE)
        first_rows = table.authors(end)
        alike = [author for author in first_rows if author >> _CHANCE == self.own >> _CHANCE]
        earlier = [author for author, row in first_rows.items() if row <= found]
        # If none has this code, it may have been edited to no effect.
        self.candidates = alike or earlier
        self._expected = [author for author in earlier if author in self.candidates][:_TRIED]
        self._findings: dict[int, Finding] = {}
        self.noisy = False
        self.runs: list[Call] = []

    @property
    def has_objections(self) -> bool:
        return any(finding.objection for finding in self._findings.values())

    def vouch_for(self, stored: Call, run: Run) -> bool:
        """Whether a stored call is this simulator's, and has not failed in part."""
        assert stored.label is not None
        if stored.label.author not in self.candidates:
            return False
        finding = self._finding(stored.label.author, run)
        # One that has only just begun may be another level, which agrees at the start alone.
        is_known = finding.is_firm or stored.label.row <= self._found
        return finding.objection is None and is_known and gaps_in(stored) <= finding.gaps

    def require_own(self, run: Run) -> None:
        """Refuse a record that was wholly another simulator's, since that is likely a mistake."""
        if not self._expected or any(not one.objection for one in self._findings.values()):
            return
        objections = []
        for author in self._expected:
            if (objection := self._finding(author, run).objection) is None:
                return
            objections.append(objection)
        raise objections[0]

    def _finding(self, author: int, run: Run) -> Finding:
        def runs_of(stored: Call) -> Iterator[Call]:
            assert stored.label is not None
            while True:
                call = run(Call(0, unpack_input(stored.label.input)))
                call.label = Label(stored.label.input, 0, None, author)
                yield call

        if author not in self._findings:
            finding = self._findings[author] = recognize(self._table, author, self.end, runs_of)
            if finding.objection is None:
                self.noisy |= finding.noisy
                self.runs += finding.runs
                self.own = author if finding.is_firm else self.own
            finding.runs = []
        return self._findings[author]
