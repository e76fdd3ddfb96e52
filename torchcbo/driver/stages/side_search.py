"""The check of a consensus, by a search that doesn't stop on slopes.

`HilbertCBO`'s swarm collapses wherever it is, so another of its runs would prove nothing. Instead
`AdaptiveCBO` searches from the best point, on the side: what it finds is never the answer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Protocol

import torch
from torch import Tensor

from torchcbo.bases import EuclideanBasis
from torchcbo.driver.check import Verdict
from torchcbo.driver.limits import Ending, Limits, Stop
from torchcbo.driver.stages.stage import Context, Stage
from torchcbo.host import as_array
from torchcbo.noise import TraceClassNoise
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.terms import Terms
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.handle import Run

# A consensus is as good as a minimum if it lacks less than these shares of its fall from the first
# swarm's median energy, which may be wild, and from its least, which may be lucky.
_OF_MEDIAN, _OF_LEAST = 1e-6, 1e-4
# The side search's first widths, beside those of the first swarm.
_NARROW = 1e-3
# The side search may take as many evaluations as the runs have, or so many.
_LEAST_BUDGET = 10_000


class InnerSearch(Protocol):
    """A `Search`, which can't be imported here, since it is made of stages."""

    context: Context
    stage: Stage

    def decide(self) -> Stop | None: ...
    def advance(self) -> None: ...


@dataclass
class SideSearch(Stage):
    """A fall within `margin` doesn't count. It is not saved: a resumed search begins it anew."""

    search: InnerSearch
    margin: float
    verdict: Verdict | None = None

    @staticmethod
    def beside(context: Context, new_search: Callable[..., InnerSearch]) -> "SideSearch":
        run, state, tol = context.run, context.state, context.limits.tol

        def objective(points: Tensor) -> Tensor | Terms:
            evaluation = context.evaluate(run.admitted(as_array(points)), Purpose.SIDE_SEARCH)
            table = torch.from_numpy(evaluation.table).to(evaluation.dtype)
            return evaluation.columns.as_returned(table)

        fall = abs(state.median_energy[0] - state.best_energy[-1])
        margin = min(_OF_MEDIAN * fall, _OF_LEAST * state.gained())
        state.check.verdict = Verdict.UNDER_WAY
        search = new_search(_narrow_run(run), objective, Limits(math.inf, math.inf, None, tol, 0))
        return SideSearch(search, margin if tol is None else tol * state.gained())

    def rows(self, context: Context) -> int:
        return self.search.stage.rows(self.search.context)

    def advance(self, context: Context) -> None:
        self.search.advance()

    def is_over(self, context: Context) -> bool:
        self.verdict = self._verdict(context.run)
        return self.verdict is not None

    def finish(self, context: Context) -> None:
        assert self.verdict is not None
        counts, state = context.evaluator.counts, context.state
        counts.add(Purpose.CHECK, *counts.remove(Purpose.SIDE_SEARCH))
        if not (self.finds_lower() and state.course.may_tighten):
            margin = self.margin if self.verdict is Verdict.MINIMUM else 0.0
            state.check.conclude(self.verdict, context.run, margin)

    def finds_lower(self) -> bool:
        return self.verdict is Verdict.SLOPE

    def _verdict(self, run: Run) -> Verdict | None:
        side = self.search.context.run
        fall = run.tally.best_energy - side.tally.best_energy if side.tally.feasible else 0.0
        # In the wrong units, even a long way down can be nothing beside the first swarm's fall.
        if fall > self.margin + side.slack() or (fall > 0 and _is_far(side, run)):
            return Verdict.SLOPE
        if (stop := self.search.decide()) is None:
            spent = side.evaluator.evaluations > max(run.tally.evaluations, _LEAST_BUDGET)
            return Verdict.UNCONFIRMED if spent else None
        stalled_in_noise = stop.ending is Ending.STAGNATED and side.random
        if stop.ending is Ending.CONVERGED or stalled_in_noise:
            return Verdict.MINIMUM
        verdict = self.search.context.state.verdict(side)
        return verdict if verdict is Verdict.STUCK else Verdict.UNCONFIRMED


def _is_far(side: Run, run: Run) -> bool:
    """Whether the two best points are further apart than the first swarm was wide."""
    tally = side.tally
    if math.isclose(tally.best_energy, run.tally.best_energy, rel_tol=tally.eps**0.5):
        return False
    point = run.admitted(as_array(tally.best)[None])[0]
    return bool(((point - run.tally.best).abs() > run.start.spread).any())


def _narrow_run(run: Run) -> Run:
    """A run of `AdaptiveCBO` from `run`'s best point."""
    best, prior = run.tally.best, run.eigenvalues / run.eigenvalues.max()
    opt = AdaptiveCBO(
        EuclideanBasis(len(best)).to(best.device, best.dtype),
        TraceClassNoise(prior),
        init=best,
        scale=(_NARROW * run.start.spread / prior.sqrt()).where(prior > 0, 0),
        bounds=run.box and SimpleNamespace(lb=as_array(run.box.lower), ub=as_array(run.box.upper)),
        seed=run.tally.steps,
    )
    return Run(opt)
