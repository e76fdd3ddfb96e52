"""Whether a record is this simulator's. Code can't be compared, so a stored input is run again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import torch

from torchcbo.host import Array
from torchcbo.objectives.outputs import Outputs
from torchcbo.simulators.call import Call
from torchcbo.simulators.record.table import CallTable

# An input is chosen among so many at one end of the record, about a swarm.
_CANDIDATES = 32
# So many runs that all end alike show a simulator without randomness, unless its record has some.
_FEW = 3
# So many runs measure a noise well enough to refuse an output as no sample of it.
_MANY = 12
# A stored output is such a sample if it lies within so many deviations, in the mean square.
_DEVIATIONS = 5.0
# No entry of such a sample lies farther, even among thousands whose deviations are known poorly.
_FARTHEST = 30.0
# The power of the precision that two machines' roundings may differ by: 2e-12 in float64.
_ROUNDING = 0.75


@dataclass
class Finding:
    """What running an author's inputs again has shown.

    Attributes:
        runs: the calls that were made.
        objection: why the author is not known to be this simulator; None if it is.
        noisy: whether one input has given two outputs, on record or just now.
        gaps: how many entries of an output are not finite as a rule, as where data are missing.
        is_firm: whether the author had enough inputs to tell, and not just a start at zero.
    """

    runs: list[Call]
    objection: Exception | None
    noisy: bool
    gaps: int
    is_firm: bool


def recognize(
    table: CallTable, author: int, until: int, runs_of: Callable[[Call], Iterator[Call]]
) -> Finding:
    """Whether an author's rows, up to `until`, are this simulator's.

    Near a minimum a change to the whole objective may not show, and another change may show only
    there. So one of the first inputs is run again, and the latest.
    """

    def candidates(latest: bool) -> Iterator[Call]:
        return table.successes(author, until, _CANDIDATES, latest)  # only one is held at a time

    chosen = max(candidates(False), key=_richness), min(candidates(True), key=gaps_in)
    hashes = [hash(call.output.packed()) for call in candidates(False) if call.output]
    # Outputs with few values, such as a pass or a fail, repeat by chance.
    coarse, noisy = len(set(hashes)) < len(hashes) / 2, table.shows_noise(author)
    finding = Finding([], None, bool(noisy), min(map(gaps_in, chosen)), is_firm=len(hashes) >= _FEW)
    for stored in {call.label.input: call for call in chosen if call.label}.values():
        if finding.objection is None and gaps_in(stored) == finding.gaps:
            made, finding.objection = _repeat(table, stored, runs_of(stored), coarse or noisy)
            outputs = {
                one.output.packed() for one in (stored, *made) if one.output and not one.failed
            }
            finding.noisy |= len(outputs) > 1
            finding.runs += made
    return finding


def gaps_in(call: Call) -> int:
    """How many entries of its output are not finite. One is enough to fail a particle."""
    assert call.output is not None
    return sum(int((~part.isfinite()).sum()) for part in call.output.parts.values())


def _repeat(
    table: CallTable, stored: Call, runs: Iterator[Call], noisy: bool | None
) -> tuple[list[Call], Exception | None]:
    """Run until `stored` is confirmed, or else object. `noisy` is what the record shows."""
    assert stored.output is not None and stored.label is not None
    made, fresh = [], []
    expected, rounding = _numbers(stored.output), _rounding(stored.output)
    for run in islice(runs, _MANY):
        made.append(run)
        if run.output is not None and not run.failed and run.output.form() == stored.output.form():
            fresh.append(_numbers(run.output))
            # A record whose repeats agree is not that of a simulator whose repeats don't.
            samples = fresh[-1:] if noisy is False else fresh
            if _is_sample(expected, np.stack(samples), rounding):
                return made, None
        alike = len({values.tobytes() for values in fresh}) <= 1
        if len(made) >= _FEW and alike and not (noisy or table.shows_failures()):
            break
    last = next((run for run in reversed(made) if not run.failed), made[-1])
    if last.failure is not None:
        doubt = RuntimeError(
            f"Can't tell whether the record {table.path} is this simulator's. Its call "
            f"{stored.label.row} succeeded, and the same input has now failed {len(made)} times. "
            f"Mend the cause, or give record= another path. {last.failure.text()}"
        )
        doubt.__cause__ = last.failure.error
        return made, doubt
    assert last.output is not None
    chance = " A noise with rare large values can do that by chance; if so, start the job again."
    return made, table.database.refusal(
        f"It belongs to another simulator: its call {stored.label.row} gave "
        f"{_difference(stored.output, last.output)} for the same input.{chance if noisy else ''}"
    )


def _is_sample(stored: Array, fresh: Array, rounding: float) -> bool:
    """Whether `stored` (D,) could be one more row of `fresh` (n, D)."""
    finite = np.isfinite(fresh)
    if (np.isfinite(stored) != finite).all(axis=0).any():
        return False
    compared = np.isfinite(stored) & finite.all(axis=0)
    stored, fresh = stored[compared], fresh[:, compared]
    if (abs(fresh - stored) <= rounding * abs(stored)).all(axis=1).any():
        return True
    if len(fresh) == 1:
        return False
    spread = fresh.std(axis=0, ddof=1)
    ties = (np.diff(np.sort(fresh, axis=0), axis=0) == 0).any(axis=0)
    if (ties & (spread > 0)).any():  # coarse outputs, of which some have not varied by chance
        spread[spread == 0] = spread.max()
    with np.errstate(all="ignore"):
        off = (stored - fresh.mean(axis=0)) / (spread + rounding * abs(stored))
        off = abs(np.nan_to_num(off))
        return bool(np.mean(off**2) <= _DEVIATIONS**2 and off.max() <= _FARTHEST)


def _richness(call: Call) -> tuple[int, ...]:
    """Two simulators agree most easily on zeros."""
    assert call.output is not None
    return -gaps_in(call), _nonzeros(_numbers(call.output)), _nonzeros(call.point)


def _nonzeros(point: Any) -> int:
    point = tuple(point.values()) if isinstance(point, dict) else point
    return sum(map(_nonzeros, point)) if isinstance(point, tuple) else int(np.count_nonzero(point))


def _numbers(output: Outputs) -> Array:
    parts = (torch.view_as_real(p) if p.is_complex() else p for p in output.parts.values())
    return np.concatenate([part.cpu().double().numpy().ravel() for part in parts])


def _rounding(output: Outputs) -> float:
    return min(torch.finfo(part.dtype).eps for part in output.parts.values()) ** _ROUNDING


def _difference(stored: Outputs, fresh: Outputs) -> str:
    if stored.form() != fresh.form():
        return f"{stored.describe(1)}, and this function gives {fresh.describe(1)}"
    then, now = _numbers(stored), _numbers(fresh)
    with np.errstate(invalid="ignore"):
        entry = np.nan_to_num(abs(then - now), nan=0).argmax()
    where = f" in entry {entry}" if len(then) > 1 else ""
    return f"{float(then[entry])!r}{where}, and this function gives {float(now[entry])!r}"
