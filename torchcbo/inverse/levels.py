"""`invert` on a list of models.

The first level is searched. Each later one takes the first of these ways that is open to it:

1. Its values correct the level below, whose Jacobian probes then confirm.
2. It goes on from there with Jacobians of its own.
3. If that level is too unlike it, it is searched from the start, as if it were alone.
"""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from torchcbo.driver.result import Level
from torchcbo.inverse.estimate import Estimate, trouble_of
from torchcbo.inverse.fit import Fit
from torchcbo.inverse.forward import Forward, OutOfLimits, Unfinished
from torchcbo.inverse.helped import NEAR, Helped
from torchcbo.inverse.minima import Minima
from torchcbo.inverse.search import Search
from torchcbo.journal import Journal
from torchcbo.levels.extrapolation import discretization_error
from torchcbo.levels.hierarchy import Fidelity, did_not_help
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.scope import one_search


@dataclass
class _Level:
    """`forward` is for the work outside a search, and has the counts of all."""

    fidelity: Fidelity
    forward: Forward
    estimate: Estimate = field(init=False)


def climb(
    search: Search, fidelities: list[Fidelity], like: Forward
) -> tuple[Estimate, tuple[Level, ...], float]:
    """The last level's estimate, what each level gave, and the error of the discretization."""
    levels = [_Level(fidelity, like.sibling(fidelity.model)) for fidelity in fidelities]
    with one_search(), ExitStack() as working:
        for level in levels:
            fidelity, forward = level.fidelity, level.forward
            budget, section = fidelity.limits.evaluations, fidelity.section("journal")
            with forward.within(Purpose.CHECK, budget), fidelity.named_in_errors():
                forward(like.prior.start[None])  # a wrong shape shows before any work
            journal = Journal(section, forward.evaluator, witness=True, of_level=True)
            working.enter_context(forward.within(Purpose.ERROR_BARS, budget, fidelity.deadline))
            working.enter_context(forward.keeping(journal))
        if fidelities[0].file:
            fidelities[0].file.is_open = True
        _search(search, levels[0])
        for below, level in pairwise(levels):
            _refine(search, level, below)
        error = _discretization_error(levels)
    last = levels[-1]
    estimate = replace(
        last.estimate,
        nfev=last.forward.evaluations,
        failures=last.forward.evaluator.failures,
        note=" ".join(filter(None, (level.estimate.note for level in levels))),
    )
    return estimate, tuple(map(_summary, levels)), error


def _search(search: Search, level: _Level) -> None:
    """With counts of its own, which begin at the level's and are then added to those."""
    fidelity, forward, spent = level.fidelity, level.forward, level.forward.evaluations
    if forward.prior.basis is None:  # the search would start where the last one has ended
        forward.prior.layout.write(forward.prior.points(np.zeros(forward.prior.dim)))
    target = fidelity.limits.target if fidelity.is_last else None
    limits = replace(fidelity.limits, seconds=fidelity.seconds_left(), target=target)
    options = fidelity.options | {"checkpoint": fidelity.section("search")}
    own = forward.sibling(fidelity.model)
    own.evaluator.counts.add(Purpose.CHECK, spent)
    with fidelity.named_in_errors():
        found = level.estimate = search(own, limits, time.monotonic(), options, fidelity.title)
    forward.evaluator.counts.add(Purpose.STEP, found.nfev - spent, found.failures)


def _refine(search: Search, level: _Level, below: _Level) -> None:
    """Go on from where the level `below` has ended."""
    lower, forward, fidelity = below.estimate, level.forward, level.fidelity
    helped = Helped.of(lower.minima.best, below.forward, forward, lower.random, search.fit_error)
    minima, stop = Minima([helped.laplace]), None
    try:
        if lower.interrupted:
            raise KeyboardInterrupt
        with fidelity.bar() as forward.show, fidelity.named_in_errors():
            if is_of_use := _go_on(helped, lower):
                _carry_rivals(minima, lower, below.forward)
                minima.best.choose_logarithms()
        if not is_of_use:
            if forward.evaluator.remaining < 2 * forward.batch:
                raise OutOfLimits(
                    f"Budget used: level {fidelity.number - 1} didn't help, and max_evaluations "
                    f"leaves too few for a search on {fidelity.title}."
                )
            _search(search, level)
            level.estimate = replace(level.estimate, note=did_not_help(fidelity))
            if level.estimate.stop is None or level.estimate.energy <= minima.best.energy:
                return
            raise level.estimate.stop  # it has ended above the point that it was to improve on
    except (Unfinished, KeyboardInterrupt) as caught:
        stop = caught
    finally:
        forward.show = None
    energy = minima.best.energy if minima.best.energy < math.inf else math.nan
    history: dict[str, list[float]] = {"evaluations": [forward.evaluations], "variance": [0.0]}
    history |= {"best_energy": [energy], "median_energy": [energy]}
    trouble = "" if stop is None else trouble_of(stop, minima)
    level.estimate = replace(
        lower, minima=minima, trouble=trouble, history=history, fun=math.nan, note="", stop=stop
    )
    fidelity.log(history)


def _go_on(helped: Helped, lower: Estimate) -> bool:
    """Bring the `lower` minimum to this level. Returns whether that was of any use."""
    laplace, is_confirmed = helped.laplace, helped.run()
    left = helped.promise + helped.hidden
    if left == math.inf and laplace.tangent is not None and laplace.energy < math.inf:
        left = laplace.step().gain  # the level below has no budget left, but has its Jacobian
    if not left < NEAR:
        return False
    # A poor fit may be a wrong basin, unless the coarse search has tried and found no better.
    if Fit.of(laplace).is_too_poor and not (is_confirmed and Fit.of(lower.minima.best).is_too_poor):
        return False
    before = laplace.z, laplace.residuals
    try:
        if not is_confirmed:
            laplace.converge(lower.random)
    finally:  # on part of a Jacobian, steps may go uphill
        if not laplace.converged and laplace.likelihood.energies(*before) < laplace.energy:
            laplace.z, laplace.residuals = before
    return True


def _carry_rivals(minima: Minima, lower: Estimate, helper: Forward) -> None:
    """Bring the other minima of the `lower` level along. One of them may be the best here."""
    best, coarse = minima.best, lower.minima
    rise = best.energy - coarse.best.energy
    minima.waiting = [(z, energy + rise) for z, energy in coarse.waiting]
    for rival in coarse.measured[1:]:
        helped = Helped.of(rival, helper, best.forward, lower.random, fit_error=False)
        helped.laplace.likelihood = best.likelihood
        if helped.run():
            minima.keep(helped.laplace)
        else:
            minima.offer(helped.laplace.z, rival.energy + rise)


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
    return Level(point, level.estimate.energy, level.forward.evaluations)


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
