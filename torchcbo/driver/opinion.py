"""A second opinion on a consensus, from a search that doesn't stop on slopes.

`HilbertCBO`'s swarm collapses wherever it is, so another of its runs would prove nothing. Instead
`AdaptiveCBO` searches from the best point, on the side: what it finds is never the answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchcbo.bases import EuclideanBasis
from torchcbo.driver.check import Verdict
from torchcbo.driver.record import Record
from torchcbo.driver.stopping import Ending, Stop
from torchcbo.host import as_array
from torchcbo.noise import TraceClassNoise
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.handle import Run

if TYPE_CHECKING:
    from torchcbo.driver.search import Search

# A consensus is as good as a minimum if it lacks less than these shares of its fall from the first
# swarm's median energy, which may be wild, and from its least, which may be lucky.
_OF_MEDIAN, _OF_LEAST = 1e-6, 1e-4
# The side search's first widths, beside those of the first swarm.
_NARROW = 1e-3
# It may take as many evaluations as the runs have, or so many.
_LEAST_BUDGET = 10_000


@dataclass(frozen=True)
class Opinion:
    """`search` runs on the side of `run`. A fall within `margin` doesn't count.

    It is not saved: a resumed search forms its opinion anew, in the same way.
    """

    run: Run
    search: "Search"
    margin: float

    def decide(self) -> Verdict | None:
        """The verdict on the run's best point, or None if the search is to advance."""
        run, side = self.run, self.search.run
        margin = self.margin + side.slack()
        fall = run.tally.best_energy - side.tally.best_energy if side.tally.feasible else 0.0
        # In the wrong units, even a long way down can be nothing beside the first swarm's fall.
        if fall > margin or (fall > 0 and self._is_far()):
            return Verdict.SLOPE
        if (stop := self.search.decide()) is None:
            spent = self.search.evaluations > max(run.tally.evaluations, _LEAST_BUDGET)
            return Verdict.UNCONFIRMED if spent else None
        return Verdict.MINIMUM if self._is_sure(stop) else Verdict.UNCONFIRMED

    def _is_far(self) -> bool:
        run, tally = self.run, self.search.run.tally
        if math.isclose(tally.best_energy, run.tally.best_energy, rel_tol=tally.eps**0.5):
            return False
        point = run.admitted(as_array(tally.best)[None])[0]
        return bool(((point - run.tally.best).abs() > run.start.spread).any())

    def _is_sure(self, stop: Stop) -> bool:
        stalled_in_noise = stop.ending is Ending.STAGNATED and self.search.run.random
        return stop.ending is Ending.CONVERGED or stalled_in_noise


def margin_for(record: Record, tol: float | None) -> float:
    """How far above a minimum the best point may be."""
    if tol is not None:
        return tol * record.gained()
    fall = abs(record.median_energy[0] - record.best_energy[-1])
    return min(_OF_MEDIAN * fall, _OF_LEAST * record.gained())


def beside(run: Run, objective: Callable[..., Any]) -> tuple[Run, Callable[[Tensor], Any]]:
    """A run of `AdaptiveCBO` from `run`'s best point, and the objective as it is to see it."""

    def seen(points: Tensor) -> Any:
        evaluation = run.evaluate(objective, run.admitted(as_array(points)))
        table = torch.from_numpy(evaluation.table).to(evaluation.dtype)
        return evaluation.columns.as_returned(table)

    best, prior = run.tally.best, run.eigenvalues / run.eigenvalues.max()
    opt = AdaptiveCBO(
        EuclideanBasis(len(best)).to(best.device, best.dtype),
        TraceClassNoise(prior),
        init=best,
        scale=(_NARROW * run.start.spread / prior.sqrt()).where(prior > 0, 0),
        bounds=run.box and SimpleNamespace(lb=as_array(run.box.lower), ub=as_array(run.box.upper)),
        seed=run.tally.steps,
    )
    return Run(opt), seen
