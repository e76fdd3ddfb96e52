"""The choice of the answer: the best point or, under noise, the consensus."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchcbo.driver.check import Verdict
from torchcbo.driver.stages.final_sample import FinalSample
from torchcbo.driver.state import SearchState
from torchcbo.objectives.accuracy import beyond_luck
from torchcbo.optim.handle import Run

# One repeat is a poor measure of the noise, so a consensus must be worse by this many times that.
_ASTRAY = 30


@dataclass(frozen=True)
class Answer:
    """`note` is what the message must say of it."""

    point: Tensor
    energy: float
    violation: float
    note: str = ""


def choose(run: Run, state: SearchState, sample: FinalSample | None) -> Answer:
    tally = run.tally
    if tally.best_energy == math.inf:
        return Answer(run.opt.best, math.nan, math.nan, "x is the starting point.")
    typical, consensus = state.best_run(run)
    noisy = "The objective is noisy, so x is the consensus and fun"
    if sample is None:
        if state.is_random(run) and tally.violations is None:
            return Answer(
                consensus, typical, 0.0, f"{noisy} the median energy of the swarms around it."
            )
    elif math.isfinite(sample.at_consensus):
        fresh = sample.at_consensus, sample.violation
        if state.verdict(run) is Verdict.MINIMUM:
            margin = state.check.margin
        else:
            margin = _ASTRAY * beyond_luck(tally.best_energy, np.array([sample.at_best]))
        astray = sample.at_consensus > sample.at_best + margin
        # Parameters' consensus is an average, which one sample can't outweigh.
        if sample.random and astray and not run.collapses_anywhere and run.basis is not None:
            below = "The objective is noisy; x is the best sample, and fun one fresh sample there."
            return Answer(run.opt.best, sample.at_best, tally.best_violation, below)
        if sample.random and (sample.violation <= tally.tolerance or not tally.feasible):
            return Answer(consensus, *fresh, f"{noisy} one fresh sample there.")
        if sample.random:
            lucky = (
                "The objective is noisy and the consensus not feasible, so x is the best sample."
            )
            return Answer(run.opt.best, sample.at_best, tally.best_violation, lucky)
        if tally.order(*fresh) < tally.order(tally.best_energy, tally.best_violation):
            return Answer(consensus, *fresh)
    return Answer(run.opt.best, tally.best_energy, tally.best_violation)
