"""A search: runs of one optimizer, with ever larger swarms, and the choice of the answer."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.result import Result
from torchcbo.driver.stopping import RECENT, Limits, Stop, stagnant, surely_below
from torchcbo.interrupts import uninterrupted
from torchcbo.optim.base import SwarmOptimizer

# How often the best point is evaluated again, if the objective has few values.
_REPEATS = 24


@dataclass
class Record:
    """What a search knows besides the optimizer's state. It is saved: its names are a format.

    Energies are signed so that lower is better.
    """

    evaluations: list[float] = field(default_factory=list)
    best_energy: list[float] = field(default_factory=list)
    median_energy: list[float] = field(default_factory=list)
    variance: list[float] = field(default_factory=list)
    # The median energies of the current run.
    levels: list[float] = field(default_factory=list)
    # Of its last swarms, the mean or the median, whichever is worse: rare failures escape a median.
    recent: list[float] = field(default_factory=list)
    restarts: int = 0
    # Evaluations outside the optimizer's steps.
    extra: int = 0
    # Whether two energies ever differed; a run converged; a repeated evaluation came out otherwise.
    varied: bool = False
    converged: bool = False
    noisy: bool = False
    # Of the runs that have ended, the one whose last swarms were best.
    kept_level: float = math.inf
    kept_consensus: Tensor | None = None
    # The best point of the first swarm, by which a checkpoint knows its objective.
    witness: Tensor | None = None


@dataclass(frozen=True)
class Look:
    """Fresh energies: of the best point; of the best run's consensus; and of a point twice as far
    from the start, which exposes a swarm that collapsed on a slope."""

    evaluations: int
    noisy: bool
    at_best: float
    at_consensus: float
    beyond: float = math.inf


class Search:
    def __init__(self, opt: SwarmOptimizer, objective: Callable[..., Any], limits: Limits) -> None:
        self.opt, self.objective, self.limits = opt, objective, limits
        self.sign = -1.0 if opt._maximize else 1.0
        self.record = Record()
        self.look: Look | None = None
        # Evaluations kept back for the look, which may evaluate its points twice.
        self.reserve = 2 * (3 if opt._COLLAPSES_ANYWHERE else 2)
        if limits.evaluations < len(opt.swarm):
            raise ValueError(
                f"max_evaluations is {limits.evaluations}, less than one swarm of "
                f"{len(opt.swarm)} particles. Raise it, or use fewer particles."
            )

    @property
    def evaluations(self) -> int:
        # The look is not in the record, so that a finished search resumes like an unbroken one.
        return (
            self.opt.evaluations + self.record.extra + (self.look.evaluations if self.look else 0)
        )

    def note_step(self) -> None:
        """Enter the optimizer's last step in the record, unless it is there already."""
        record, state = self.record, self.opt._state
        if len(record.evaluations) == self.opt.steps:
            return
        finite = np.sort(state["energies"][state["energies"] < math.inf])
        median, variance = float(finite[len(finite) // 2]), float(state["variance"])
        mean = float((finite / len(finite)).sum())
        with uninterrupted():
            if record.witness is None:
                record.witness = self.opt.best
            first = record.best_energy[0] if record.best_energy else finite[0]
            record.varied |= bool(finite[0] != first or finite[-1] != first)
            record.evaluations.append(self.evaluations)
            record.best_energy.append(state["best_energy"])
            record.median_energy.append(median)
            record.variance.append(variance)
            record.levels.append(median)
            record.recent = [*record.recent, max(median, mean)][-RECENT:]

    def decide(self) -> Stop | None:
        """Say why the search is over, or get ready for another step, by a restart if need be."""
        if not self.opt.steps:
            return None
        if self._target_reached():
            return Stop(
                f"Target reached: the objective is at {self.limits.target:g} or better.", True
            )
        particles, ending = len(self.opt.swarm), self._run_ending()
        if ending is not None:
            self.record.converged |= ending.success
            if self.record.restarts >= self.limits.restarts:
                return self.stop(ending.message)
            particles = _grown(particles, self.record.restarts + 1)
        if self.evaluations + particles + self.reserve > self.limits.evaluations:
            return self.stop(
                f"Budget used: another step would pass max_evaluations={self.limits.evaluations}."
            )
        if ending is not None:
            self._restart(particles)
        return None

    def stop(self, message: str) -> Stop:
        """An orderly end short of the target: a success if there was none, and a run converged."""
        if self.limits.target is not None:
            return Stop(f"{message} The target was not reached.")
        if self.record.converged and not message.startswith("Converged"):
            message += " A run had converged before."
        return Stop(message, self.record.converged)

    def take_look(self) -> None:
        """Evaluate the points of a `Look`, once, if the budget allows."""
        if self.look or self.evaluations + self.reserve > self.limits.evaluations:
            return
        opt, best = self.opt, self.opt.best
        beyond = 2 * best - opt._state["centre"]
        if opt._box is not None:
            opt._box.clamp_(beyond)
        points = torch.stack([best, self._best_run()[1], beyond][: self.reserve // 2])
        energies = self.energies_at(points)
        lowest, swarm = opt._state["best_energy"], opt._state["energies"]
        evaluations, slack = len(points), self.batch_effect(lowest)
        noisy = self.record.noisy or self._differ(energies[0], lowest, slack)
        if not noisy and (opt._noisy or energies[0] != lowest):
            # The size of a batch can change the rounding, so compare two that are the same.
            evaluations *= 2
            noisy = any(map(self._differ, energies, self.energies_at(points)))
        # An objective with few values, such as a pass or a fail, often repeats by chance.
        coarse = len(np.unique(swarm)) <= len(swarm) // 4
        repeats = int(min(_REPEATS, self.limits.evaluations - self.evaluations - evaluations))
        if coarse and not noisy and repeats > 0:
            evaluations += repeats
            again = self.energies_at(best.repeat(repeats, 1))
            noisy = any(self._differ(energy, lowest, slack) for energy in again)
        self.look = Look(evaluations, noisy, *energies)

    def batch_effect(self, energy: float) -> float:
        """How much `energy` may depend on the rest of its batch, as an iterative solver's does."""
        return 1e-4 * (self.record.median_energy[0] - energy)

    def _differ(self, a: float, b: float, slack: float = 0.0) -> bool:
        return math.isfinite(a - b) and not self.agree(a, b, slack)

    def energies_at(self, points: Tensor) -> list[float]:
        return (self.sign * self.opt._evaluate(self.objective, points)).tolist()

    def agree(self, a: float, b: float, slack: float = 0.0) -> bool:
        """Whether two energies are the same but for their last digits and `slack`."""
        eps = min(self.opt._state["energy_eps"], torch.finfo(torch.float32).eps)
        return abs(a - b) <= 4 * eps * abs(b) + slack

    def result(self, stop: Stop) -> Result:
        x, fun, note = self._answer()
        if (
            stop.success
            and self.limits.target is None
            and self.look
            and self._fell_short(self.look)
        ):
            stop = Stop(
                "Stagnated: the swarm reached consensus on a slope, and the objective is better "
                "twice as far from the start. It may be unbounded; if not, raise scale or sigma."
            )
        record = self.record
        history = {
            "evaluations": list(record.evaluations),
            "best_energy": [self.sign * energy for energy in record.best_energy],
            "median_energy": [self.sign * energy for energy in record.median_energy],
            "variance": list(record.variance),
        }
        message = f"{stop.message} {note}".strip()
        return Result(
            x, self.sign * fun, self.evaluations, self.opt.steps, stop.success, message, history
        )

    def _answer(self) -> tuple[Tensor, float, str]:
        best, lowest, look = self.opt.best, self.opt._state["best_energy"], self.look
        if not self.opt.steps:
            return best, math.nan, "x is the starting point."
        level, consensus = self._best_run()
        noisy = "The objective is noisy, so x is the consensus and fun"
        if look is None:
            if self.record.noisy or self.opt._noisy:
                return consensus, level, f"{noisy} the median energy of the swarms around it."
            return best, lowest, ""
        if math.isfinite(look.at_consensus):
            if look.noisy:
                return consensus, look.at_consensus, f"{noisy} one fresh sample there."
            if look.at_consensus < lowest:
                return consensus, look.at_consensus, ""
        return best, lowest, ""

    def _fell_short(self, look: Look) -> bool:
        better = look.beyond < look.at_best and not self.agree(look.beyond, look.at_best)
        return better and not look.noisy

    def _target_reached(self) -> bool:
        if self.limits.target is None:
            return False
        target = self.sign * self.limits.target
        if not self.record.noisy:
            if self.opt._state["best_energy"] > target:
                return False
            self.take_look()
            if self.look is None or not self.look.noisy:
                return True
            with uninterrupted():  # a lucky sample: from now on, judge whole swarms
                self.record.extra += self.look.evaluations
                self.record.noisy, self.look = True, None
        return surely_below(self.record.recent, target)

    def _run_ending(self) -> Stop | None:
        opt, levels = self.opt, self.record.levels
        if not levels:
            return None
        converged = opt._converged()
        # Against noise, a run that goes on averaging gains more than a new one.
        averaging = opt._noisy and self.limits.budgeted
        if not converged and (averaging or not stagnant(levels, opt._patience())):
            return None
        if not self.record.varied:
            return Stop(
                "Stagnated: all energies were equal, so the objective is flat wherever it was "
                "evaluated. Check that it depends on the particle, or change init or scale."
            )
        if converged:
            return Stop(f"Converged: {converged}.", True)
        return Stop("Stagnated: the energies have stopped improving.")

    def _best_run(self) -> tuple[float, Tensor]:
        """The level and the consensus of the run whose last swarms were best."""
        record = self.record
        level = statistics.median(record.levels[-RECENT:]) if record.levels else math.inf
        if record.kept_consensus is not None and record.kept_level <= level:
            return record.kept_level, record.kept_consensus
        return level, self.opt.consensus

    def _restart(self, particles: int) -> None:
        record, kept = self.record, self._best_run()
        with uninterrupted():
            try:
                self.opt._restart(particles)
            except MemoryError:
                self.opt._restart(len(self.opt.swarm))
            record.kept_level, record.kept_consensus = kept
            record.levels, record.recent = [], []
            record.restarts += 1


def _grown(particles: int, restart: int) -> int:
    """The swarm size for restart number `restart`.

    It grows slowly at first, since many small runs find a narrow basin soonest, then doubles,
    since only a large swarm sees past ripples. It stops at some 600 times the first size.
    """
    if restart > 14:
        return particles
    return particles + math.ceil(particles * min(restart / 12, 1))
