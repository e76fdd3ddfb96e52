"""`invert` on a list of models.

The first level is searched. Each later one takes the first of these ways that is open to it:

1. Its values correct the level below, whose Jacobian probes then confirm.
2. It goes on from there with Jacobians of its own.
3. If that level is too unlike it, it is searched from the start, as if it were alone.
"""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from torchcbo.driver.limits import Limits
from torchcbo.driver.result import Level
from torchcbo.inverse.correction import NEAR, Correction
from torchcbo.inverse.estimate import Estimate, trouble_of
from torchcbo.inverse.fit import Fit
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.inverse.minima import Minima
from torchcbo.levels.extrapolation import discretization_error
from torchcbo.levels.hierarchy import Fidelity, did_not_help
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.scope import one_search

# A search with one model and its error bars, as `invert` makes it: of a `Forward`, within limits
# that count from a time, with the options of a `Job` and a title for its bar.
Search = Callable[[Forward, Limits, float, dict[str, Any], str], Estimate]


@dataclass
class _Level:
    """`forward` is for the work outside a search.

    Attributes:
        searched, failed: the evaluations of its search, and their failures.
    """

    fidelity: Fidelity
    forward: Forward
    estimate: Estimate = field(init=False)
    searched: int = 0
    failed: int = 0

    @property
    def evaluations(self) -> int:
        return self.forward.evaluations + self.searched


@dataclass(frozen=True)
class Ladder:
    """The inversion of one set of data, by `search`."""

    search: Search
    fit_error: bool

    def climb(
        self, fidelities: list[Fidelity], like: Forward
    ) -> tuple[Estimate, tuple[Level, ...], float]:
        """The last level's estimate, what each level gave, and the error of the discretization."""
        levels = [_Level(fidelity, like.sibling(fidelity.model)) for fidelity in fidelities]
        with one_search(), ExitStack() as working:
            for level in levels:
                fidelity, forward = level.fidelity, level.forward
                budget = fidelity.limits.evaluations
                with forward.within(Purpose.CHECK, budget), fidelity.named_in_errors():
                    forward(np.zeros((1, like.prior.dim)))  # a wrong shape shows before any work
                working.enter_context(forward.within(Purpose.ERROR_BARS, budget, fidelity.deadline))
                working.enter_context(forward.keeping(fidelity.journal(forward.evaluator)))
            if fidelities[0].file:
                fidelities[0].file.is_open = True
            self._search(levels[0])
            for below, level in pairwise(levels):
                self._refine(level, below)
            error = _discretization_error(levels)
        last = levels[-1]
        if not last.searched:
            last.fidelity.log(last.estimate.history)
        estimate = replace(
            last.estimate,
            nfev=last.evaluations,
            miss=max(levels, key=lambda level: not math.isnan(level.estimate.miss)).estimate.miss,
            failures=last.failed + last.forward.evaluator.failures,
            note=" ".join(filter(None, (level.estimate.note for level in levels))),
        )
        return estimate, tuple(map(_summary, levels)), error

    def _search(self, level: _Level) -> None:
        fidelity, forward = level.fidelity, level.forward
        if forward.prior.basis is None:  # the search would start where the last one has ended
            forward.prior.layout.write(forward.prior.points(np.zeros(forward.prior.dim)))
        limits = fidelity.limits_left(forward.evaluations)
        if not fidelity.is_last:
            limits = replace(limits, target=None)
        options = fidelity.options | {"checkpoint": fidelity.section("search")}
        with fidelity.named_in_errors():
            own = forward.sibling(fidelity.model)
            level.estimate = self.search(own, limits, time.monotonic(), options, fidelity.title)
        level.searched, level.failed = level.estimate.nfev, level.estimate.failures
        forward.evaluator.budget -= level.searched

    def _refine(self, level: _Level, below: _Level) -> None:
        """Go on from where the level `below` has ended."""
        lower, forward = below.estimate, level.forward
        correction = Correction.of(lower.minima.best, below.forward, forward, self.fit_error)
        minima, trouble, ended = Minima([correction.laplace]), "", None
        try:
            if lower.interrupted:
                raise KeyboardInterrupt
            with level.fidelity.bar() as forward.show, level.fidelity.named_in_errors():
                helped = self._go_on(correction, lower)
                if helped:
                    self._carry_rivals(minima, lower, below.forward)
                    minima.best.choose_logarithms()
            if not helped:
                self._search_alone(level)
                return
        except (Unfinished, KeyboardInterrupt) as stop:
            trouble, ended = trouble_of(stop, minima), stop
        finally:
            forward.show = None
        energy = minima.best.energy if minima.best.energy < math.inf else math.nan
        history: dict[str, list[float]] = {
            "evaluations": [forward.evaluations],
            "best_energy": [energy],
        }
        history |= {"median_energy": [energy], "variance": [0.0]}
        level.estimate = Estimate(
            minima, trouble, lower.random, history, math.nan, 0, 0, stop=ended
        )

    def _go_on(self, correction: Correction, lower: Estimate) -> bool:
        """Bring the `lower` minimum to this level. Returns whether that was of any use."""
        coarse, laplace = lower.minima.best, correction.laplace
        if coarse.tangent is None:
            laplace.residuals = laplace.forward(laplace.z[None])[0]  # should the budget end here
            return False
        correction.run(lower.random)
        # A poor fit may be a wrong basin, unless the coarse search has tried and found no better.
        if Fit.of(laplace).is_too_poor and not (
            correction.confirmed and Fit.of(coarse).is_too_poor
        ):
            return False
        if not correction.confirmed and correction.gap < NEAR:
            laplace.converge(lower.random)
        return correction.gap < NEAR

    def _carry_rivals(self, minima: Minima, lower: Estimate, helper: Forward) -> None:
        """Bring the other minima of the `lower` level along. One of them may be the best here."""
        best, coarse = minima.best, lower.minima
        rise = best.energy - coarse.best.energy
        minima.waiting = [(z, energy + rise) for z, energy in coarse.waiting]
        for rival in coarse.measured[1:]:
            correction = Correction.of(rival, helper, best.forward, fit_error=False)
            correction.laplace.likelihood = best.likelihood
            correction.run(lower.random)
            if correction.confirmed:
                minima.keep(correction.laplace)
            else:
                minima.offer(correction.laplace.z, rival.energy + rise)

    def _search_alone(self, level: _Level) -> None:
        if level.forward.evaluator.remaining < 2 * level.forward.batch:
            raise Unfinished(
                f"Budget used: level {level.fidelity.number - 1} didn't help, and max_evaluations "
                f"leaves too few for a search on {level.fidelity.title}."
            )
        self._search(level)
        level.estimate = replace(level.estimate, note=did_not_help(level.fidelity))


def too_coarse(error: float | None, levels: int) -> str:
    """What the user should be warned of, given the `error` of the discretization."""
    if error is None or not error > 1:
        return ""
    if levels == 2:
        return (
            f"The last level may be too coarse for these data: its answer is {error:.2g} "
            "deviations from the first one's, and the error bars leave that out. A third level "
            "would tell how much of it is the last one's error."
        )
    return (
        f"The last level is too coarse for these data: an infinitely fine model would move x by "
        f"about {error:.2g} deviations, which the error bars leave out. Add a finer level."
    )


def _summary(level: _Level) -> Level:
    point = level.forward.prior.points(level.estimate.minima.best.z)
    return Level(point, level.estimate.energy, level.evaluations)


def _discretization_error(levels: list[_Level]) -> float:
    """In deviations: the most that any linear function of x moves, in its own.

    How far x moves from one level to the next follows from their residuals at the last one's x.
    The levels' own answers would be less exact than their differences are small.
    """
    best = levels[-1].estimate.minima.best
    if best.tangent is None or levels[-1].estimate.trouble:
        return math.nan
    try:
        residuals = [level.forward(best.z[None])[0] for level in levels[-3:-1]] + [best.residuals]
    except (Unfinished, KeyboardInterrupt):
        return math.nan
    gaussian, origin = best.gaussian, np.zeros_like(best.z)
    moves = [gaussian.step(origin, best.weights * (b - a)) for a, b in pairwise(residuals)]
    return discretization_error([math.sqrt(gaussian.squared_lengths(move)) for move in moves])
