"""One level of `minimize`: a `Job`, and the evaluations outside its search.

Both share the counts, the best point and a section of the checkpoint. So no level returns a worse
point than it has seen, or spends its budget twice.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from torchcbo.driver.archive import resuming_from
from torchcbo.driver.job import Job
from torchcbo.driver.limits import Ending, Stop
from torchcbo.driver.report import report
from torchcbo.driver.result import Result
from torchcbo.host import Array, as_array
from torchcbo.journal import Journal
from torchcbo.levels.hierarchy import Fidelity
from torchcbo.levels.lesson import Lesson, watched
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.objectives.table import Columns
from torchcbo.optim.base import Space
from torchcbo.schema import Reader, dump

# A lower level's search leaves so many evaluations, for comparing it with the others.
RESERVED = 3
# Two values of one point that differ by a smaller share differ only by rounding.
_SAME = 1e-12


class Stopped(Exception):
    """A limit or the target ends the evaluations outside a search."""


class LevelJob:
    """
    Attributes:
        columns, eps: what the objective returns, and its precision, once it has shown that.
        first: the outputs at the start, from which gains are counted.
        lesson: what its own search has learned.
        result, stop: where and how it `has_ended`.
        note: what the message must say of how it went.
    """

    def __init__(self, fidelity: Fidelity, space: Space, evaluator: Evaluator) -> None:
        self.fidelity, self.evaluator, section = fidelity, evaluator, fidelity.section("search")
        options = fidelity.options | {"checkpoint": section, "callback": self._after_step}
        limits = replace(fidelity.limits, evaluations=math.inf)
        with fidelity.named_in_errors():
            self.job = Job(fidelity.model, space, limits, evaluator, **options)
        self.job.title, self.run = fidelity.title, self.job.context.run
        self.columns, self.eps = self.run.tally.columns, self.run.tally.eps
        self.lesson: Lesson | None = None
        self.result: Result
        self.stop: Stop
        self.has_ended, self.note = False, ""
        self._show: Callable[[int], object] | None = None
        self._journal = Journal(self.job.checkpoint, evaluator, witness=True, of_level=True)
        self._history: list[tuple[int, tuple[float, float], float]] = []
        if section is not None:
            section.notes = lambda: self._watch() and dump(self.lesson)
            if section.sequel is not None:
                with resuming_from(section.name):
                    reader = Reader({"M": self.run.layout.dim})
                    self.lesson = reader.read(Lesson, section.sequel, "notes")

    @contextmanager
    def working(self) -> Iterator[None]:
        """Evaluate the start, to learn the `columns` and the ranks before any costly work."""
        with self.evaluator.within(math.inf, self.fidelity.deadline), self._journal:
            self.first = self._rows(as_array(self.run.start.centre)[None], Purpose.ERROR_BARS)[0]
            yield

    @contextmanager
    def correcting(self) -> Iterator[None]:
        """Its own turn, in which every point competes for its answer. `Stopped` ends the block."""
        with self.fidelity.bar() as self._show, suppress(Stopped):
            yield
        self._show = None

    def __call__(self, points: Array, is_urgent: bool = False) -> Array:
        """The (N, T) outputs, as the local method has them. What `is_urgent` may be late."""
        points, size = as_array(self.run.admitted(points)), self.run.particles

        def evaluate(batch: Array) -> Array:
            left = self.fidelity.limits.evaluations - self.evaluator.evaluations
            if len(batch) > left or (not is_urgent and self.evaluator.is_late()):
                raise Stopped
            return self._rows(batch, Purpose.ERROR_BARS)

        found, again = [], partial(self._rows, purpose=Purpose.RESUME)
        for batch in np.split(points, range(size, len(points), size)):
            found.append(self._journal.outputs(batch, evaluate, again))
            if self._show is not None:
                self._show(self.evaluator.evaluations)
                self.offer(batch, found[-1])
        return np.vstack(found)

    def evaluation(self, rows: Array) -> Evaluation:
        """The energies and violations of (N, T) outputs."""
        columns = self.columns or Columns()
        rows = np.broadcast_to(rows, (len(rows), columns.total + 1 - columns.energy))
        return Evaluation.of_table(rows[:, 1 - columns.energy :].copy(), columns)

    def offer(self, points: Array, rows: Array) -> None:
        """Let (N, M) `points` compete for its answer. Raises `Stopped` if one is at the target."""
        run, found, target = self.run, self.evaluation(rows), self.fidelity.limits.target
        run.tally.columns = self.columns
        run.offer(found, run.admitted(points))
        energy, violation = float(found.energies[found.leader]), found.violation(found.leader)
        best = min([run.tally.order(energy, violation), *(row[1] for row in self._history[-1:])])
        self._history.append((self.evaluator.evaluations, best, float(np.median(found.energies))))
        if target is not None and energy <= run.sign * target and violation <= run.tally.tolerance:
            # Until a repeat has shown that this was no luck, the objective counts as random.
            state, self._show = self.job.context.state, None
            known, state.random = state.random, True
            again = self.evaluation(self(points[found.leader, None], True)).energies[0]
            state.random = known or not math.isclose(again, energy, rel_tol=_SAME)
            raise Stopped

    def search(self, is_warm: bool = False) -> None:
        """Begin it, or go on with it."""
        job, fidelity, tally = self.job, self.fidelity, self.run.tally
        limits = replace(fidelity.limits, restarts=0) if is_warm else fidelity.limits
        if not fidelity.is_last:
            limits = replace(limits, evaluations=limits.evaluations - RESERVED)
        self._inherit_gain()
        job.context.limits, job.deadline = limits, time.monotonic() + fidelity.seconds_left()
        with fidelity.named_in_errors():
            result = job.run()
        self.evaluator.deadline, self.columns = fidelity.deadline, tally.columns or self.columns
        assert job.stop is not None
        self._conclude(result, job.stop)

    def end(self, stop: Stop) -> None:
        """At its best point so far, with no further search."""
        result = report(self.job.search, stop)
        self._conclude(replace(result, success=stop.ending is Ending.CONVERGED), stop)

    def _conclude(self, result: Result, stop: Stop) -> None:
        """The history begins with the batches that came before the search."""
        sign, searched = self.run.sign, result.history
        began = min(searched["evaluations"], default=math.inf)
        rows = [(n, sign * best[1], sign * m, 0.0) for n, best, m in self._history if n < began]
        history = {key: [row[k] for row in rows] + searched[key] for k, key in enumerate(searched)}
        self.result = replace(result, history=history, nit=result.nit + len(rows))
        self.stop, self.has_ended = stop, True
        if not self.run.tally.steps:
            self.fidelity.log(history)

    def _rows(self, points: Array, purpose: Purpose) -> Array:
        with self.fidelity.named_in_errors():
            found = self.run.evaluate(self.fidelity.model, self.run.admitted(points), purpose)
        if not found.all_failed:
            self.columns, self.eps = found.matching(self.columns).columns, found.eps
        elif self.columns is None:
            return np.full((len(points), 1), math.nan)
        found = found.matching(self.columns)
        rows = np.pad(found.table, ((0, 0), (1 - found.columns.energy, 0)))
        return np.where(np.isfinite(found.energies)[:, None], rows, math.nan)

    def _inherit_gain(self) -> None:
        """`tol` is a share of the gain from the start, also if the search knew a better point."""
        state, start = self.job.context.state, float(self.evaluation(self.first[None]).energies[0])
        began = next((energy for energy in state.best_energy if energy < math.inf), math.inf)
        if self.fidelity.number > 1 and math.isfinite(start - began):
            state.inherited_gain = start - began

    def _watch(self) -> Lesson | None:
        if self.run.tally.steps:
            self.lesson = watched(self.lesson, self.job.context)
        return self.lesson

    def _after_step(self, opt: Any) -> Any:
        self._inherit_gain()
        self._watch()
        callback = self.fidelity.options.get("callback")
        return callback and callback(opt)


def require_same_outputs(levels: list[LevelJob]) -> None:
    """Of those that have shown theirs."""
    known = [(one.fidelity.number, one.columns) for one in levels if one.columns is not None]
    for (lower, theirs), (number, columns) in pairwise(known):
        if columns.counts != theirs.counts:
            raise ValueError(
                f"Level {lower} gives {theirs}, but level {number} gives {columns}. All levels "
                "must give the same outputs: read them at the same sensors or points, and add up "
                "what depends on the mesh into the energy."
            )
