"""One level's objective, outside any search: counted, limited, journaled and remembered."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from torchcbo.driver.limits import Stop
from torchcbo.driver.result import Result
from torchcbo.host import Array, as_array
from torchcbo.levels.hierarchy import Fidelity
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.table import Columns
from torchcbo.optim.handle import Run


class Stopped(Exception):
    """A limit allows no further evaluation."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


@dataclass(frozen=True)
class Sample:
    """An (M,) `point`, and what the objective gave there. `energy` is infinite if it failed."""

    point: Array
    outputs: Array
    energy: float
    violation: float


class LevelObjective:
    """It evaluates through `run`, an optimizer that never steps.

    Attributes:
        columns, eps: what the objective returns, and its precision, once it has shown that.
        searched, failed: the evaluations of this level's searches, and their failures.
        best: of the samples so far.
    """

    def __init__(self, fidelity: Fidelity, run: Run) -> None:
        self.fidelity, self.run, self.evaluator = fidelity, run, run.evaluator
        self.columns: Columns | None = None
        self.eps = 0.0
        self.searched = self.failed = 0
        self.best: Sample | None = None
        self.show: Callable[[int], object] = lambda _: None
        self._journal = fidelity.journal(self.evaluator)
        self._parameters = run.layout.read()
        self._rows: list[tuple[int, float, float]] = []

    @property
    def evaluations(self) -> int:
        return self.evaluator.evaluations + self.searched

    @contextmanager
    def working(self) -> Iterator[None]:
        with self.evaluator.within(math.inf, self.fidelity.deadline), self._journal:
            yield

    def restore_parameters(self) -> None:
        """A search starts from their values, and leaves its answer in them."""
        self.run.layout.write(self._parameters)

    def evaluate_start(self) -> None:
        """To learn the `columns`, and the ranks, before any costly work."""
        self._table(as_array(self.run.start.centre)[None], Purpose.CHECK)

    def __call__(self, points: Array, urgent: bool = False) -> list[Sample]:
        """Evaluate (N, M) points. If that is `urgent`, it is done even when the time is up."""
        budget = self.fidelity.limits.evaluations
        if self.evaluations + len(points) > budget:
            raise Stopped(self.fidelity.limits.out_of_budget())
        points, size = as_array(self.run.admitted(points)), self.run.particles
        tables = [self._batch(points[i : i + size], urgent) for i in range(0, len(points), size)]
        columns = self.columns or Columns()
        # Points that all failed may have been one NaN each.
        table = np.vstack([np.broadcast_to(one, (len(one), columns.total)) for one in tables])
        evaluation = Evaluation.of_table(table, columns)
        samples = [
            Sample(point, table[i], float(evaluation.energies[i]), evaluation.violation(i))
            for i, point in enumerate(points)
        ]
        self.best = min(samples + ([self.best] if self.best else []), key=self.order)
        self._rows.append((self.evaluations, self.best.energy, np.median(evaluation.energies)))
        self.show(self.evaluator.evaluations)
        return samples

    def if_affordable(self, points: Array) -> list[Sample]:
        """For a finer level's work, which this one's limits don't end: the points fail instead."""
        try:
            return self(points, urgent=True)
        except Stopped:
            return [Sample(point, np.empty(0), math.inf, math.inf) for point in points]

    def rise(self, start: Sample, end: Sample, multipliers: Array) -> float:
        """That of the Lagrangian between two samples that worked."""
        assert self.columns is not None
        pushes = self.columns.split(end.outputs - start.outputs)[2] @ multipliers
        return end.energy - start.energy + float(pushes)

    def is_feasible(self, sample: Sample) -> bool:
        return sample.violation <= (self.columns.tolerance if self.columns else 0.0)

    def order(self, sample: Sample) -> tuple[float, float]:
        """A key that sorts feasible samples first, by energy, and then the others by violation."""
        return 0.0 if self.is_feasible(sample) else sample.violation, sample.energy

    def history(self) -> dict[str, list[float]]:
        """An entry for each call so far, as in a `Result`."""
        counts, best, medians = np.reshape(self._rows, (-1, 3)).T
        return {
            "evaluations": counts.astype(int).tolist(),
            "best_energy": (self.run.sign * best).tolist(),
            "median_energy": (self.run.sign * medians).tolist(),
            "variance": [0.0] * len(counts),
        }

    def result(self, stop: Stop, success: bool, point: Array) -> Result:
        """Of the best sample or, if there is none that worked, of the `point` with no value."""
        fun = violation = math.nan
        if self.best is not None and self.best.energy < math.inf:
            point, fun, violation = self.best.point, self.best.energy, self.best.violation
        return Result(
            x=self.run.admitted(point[None])[0],
            fun=self.run.sign * fun,
            nfev=self.evaluations,
            nit=len(self._rows),
            success=success,
            message=stop.message,
            history=self.history(),
            violation=violation,
        )

    def _batch(self, points: Array, urgent: bool) -> Array:
        def evaluate(points: Array) -> Array:
            if not urgent and self.evaluator.is_late():
                raise Stopped(self.fidelity.limits.out_of_time())
            return self._table(points, Purpose.ERROR_BARS)

        return self._journal.outputs(points, evaluate, self._again)

    def _again(self, points: Array) -> Array:
        return self._table(points, Purpose.RESUME)

    def _table(self, points: Array, purpose: Purpose) -> Array:
        """With NaN where a point failed."""
        with self.fidelity.named_in_errors():
            evaluation = self.run.evaluate(self.fidelity.model, self.run.admitted(points), purpose)
        if evaluation.all_failed:
            return np.full((len(points), 1), math.nan)
        self.columns, self.eps = evaluation.matching(self.columns).columns, evaluation.eps
        return np.where(np.isfinite(evaluation.table), evaluation.table, math.nan)


def require_same_outputs(objectives: list[LevelObjective]) -> None:
    """Of those that have shown theirs."""
    known = [(one.fidelity.number, one.columns) for one in objectives if one.columns is not None]
    for (lower, theirs), (number, columns) in pairwise(known):
        if columns.counts != theirs.counts:
            raise ValueError(
                f"Level {lower} gives {theirs}, but level {number} gives {columns}. All levels "
                "must give the same outputs: read them at the same sensors or points, and add up "
                "what depends on the mesh into the energy."
            )
