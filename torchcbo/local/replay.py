"""Ask and tell, and checkpoints.

A generator can't be saved. So a checkpoint is the state at the start of the iteration, and the
outputs told since. A loaded run is told those again, for as long as it asks for the same points.
Another processor may round otherwise: then the rest is dropped, which loses at most one iteration.
"""

import copy
import zlib
from dataclasses import field
from functools import partial
from typing import Any

import numpy as np

from torchcbo.fields import saved, stored
from torchcbo.local.arrays import Array, Batches
from torchcbo.local.iteration import iterate
from torchcbo.local.problem import Problem
from torchcbo.local.state import Ending, State


@stored("local run")
class Run:
    """
    Attributes:
        start: the state at the start of the present iteration.
        told: the outputs of that iteration's batches so far, one below the other.
        checksums: of those batches' points, and last of the one that is `asked`.
        gap, pace: the state's, from the next iteration on.
        state: the present one.
        asked: (N, M) points whose outputs it needs; None once it has ended.
        strayed: whether a loaded run asks for other points than the saved one did.
    """

    problem: Problem = saved("problem")
    start: State = saved("start")
    told: Array = saved("told", "_ _", default_factory=partial(np.empty, (0, 0)))
    checksums: list[int] = saved("checksums", "_", default_factory=list)
    gap: float = saved("gap", default=0.0)
    pace: float = saved("pace", finite=True, default=1.0)
    state: State = field(init=False)
    asked: Array | None = field(init=False, default=None)
    strayed: bool = field(init=False, default=False)
    _batches: Batches[None] = field(init=False)

    @staticmethod
    def of(problem: Problem, state: State) -> "Run":
        return Run(problem=problem, start=state, gap=state.gap, pace=state.pace)

    def __post_init__(self) -> None:
        if self.damage():
            return
        told, checksums, start = self.told, self.checksums, self.start
        self._enter(start)
        for number, checksum in enumerate(checksums, 1):
            self.strayed = self.asked is None or self.start is not start
            self.strayed = self.strayed or self.checksums[-1] != checksum
            if self.strayed or self.asked is None or number == len(checksums):
                break
            rows, told = told[: len(self.asked)], told[len(self.asked) :]
            if rows.shape != (len(self.asked), self.problem.parts.total):
                self.strayed = True
                break
            self.tell(rows)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is made as a checkpoint is loaded."""
        names = "problem", "start", "told", "checksums", "gap", "pace"
        return _loaded, ({name: getattr(self, name) for name in names},)

    def tell(self, outputs: Array) -> None:
        """Take the (N, T) outputs of `asked`. A row that is not finite is a failure."""
        self.told = np.concatenate([self.told, outputs]) if len(self.told) else outputs.copy()
        self._advance(outputs)

    def damage(self) -> str | None:
        parts, start = self.problem.parts, self.start
        measured = (len(start.y), len(start.steepness)) == (parts.total, parts.constraints)
        fresh = not (
            len(start.y) or start.checking or start.brought or start.repeats or start.scouts
        )
        return None if measured or fresh else "the outputs don't have the problem's parts"

    def _enter(self, state: State) -> None:
        self.start, self.state, self.asked = state, copy.copy(state), None
        self.told, self.checksums = np.empty((0, 0)), []
        if state.ending is None:
            self._batches = iterate(self.problem, self.state)
            self._advance(None)

    def _advance(self, outputs: Array | None) -> None:
        try:
            # Failed points bring NaN, which the method lets through its comparisons.
            with np.errstate(all="ignore"):
                self.asked = next(self._batches) if outputs is None else self._batches.send(outputs)
            if np.isfinite(self.asked).all():
                self.checksums.append(zlib.crc32(self.asked.tobytes()))
                return
            self.state.ending = Ending.FAILED
        except (ArithmeticError, np.linalg.LinAlgError):
            self.state.ending = Ending.FAILED
        except StopIteration:
            self.state.gap, self.state.pace = self.gap, self.pace
        self._enter(self.state)


def _loaded(fields: dict[str, Any]) -> Run:
    return Run(**fields)
