"""What a search knows besides the optimizer's state. Energies are signed: lower is better."""

import math
import statistics
from enum import Enum

import numpy as np
from torch import Tensor

from torchcbo.driver.basins import Basins
from torchcbo.driver.check import Check, Verdict
from torchcbo.driver.truncation import of_local_model
from torchcbo.interrupts import uninterrupted
from torchcbo.optim.handle import Run
from torchcbo.optim.scheme import Status
from torchcbo.schema import saved, stored

# How many of the last steps speak for a random objective's run.
RECENT = 10
# A run that was too hopeful of its `tol` is held to this share of it, until it is below the second.
_STRICTER, _STRICTEST = 0.1, 0.02
# With no `tol`, a later run has found something new if it is this share of the gain lower.
_NEW = 1e-6


class Why(Enum):
    """Why a run is over."""

    STATUS = "status"  # its scheme has converged
    RETURNED = "returned"  # to the point that it was to confirm
    WITHIN_TOL = "within tol"
    GOAL = "goal"  # the caller's
    OUTRUN = "outrun"  # by the best point, which it was to beat
    SLOW = "slow"  # so that restarts come before its last digits
    STALLED = "stalled"
    FLAT = "flat"
    RAN_OFF = "ran off"  # it diverged, but its best point lies near the start
    ALL_FAILED = "all failed"
    DIVERGED = "diverged"

    @property
    def converged(self) -> bool:
        return self in (Why.STATUS, Why.RETURNED, Why.WITHIN_TOL)

    @property
    def failed(self) -> bool:
        return self in (Why.ALL_FAILED, Why.DIVERGED)


class Role(Enum):
    """What a run is for."""

    FIRST = "first"
    TRY = "try"  # a cheap restart, from the best point of a draw
    SWARM = "swarm"  # a restart with a larger swarm
    POLISH = "polish"  # to finish or to check the best point


@stored("course")
class Course:
    """The current run.

    Attributes:
        progress: after each step, its least feasible energy so far.
        medians, lows, violations: of each swarm that was drawn at random, and so shows the run's
            progress: the median energy, the least, and the median violation. A model's steps are
            left out, so a run can't stall while one leads it.
        recent: of its last swarms, the mean or the median, whichever is worse: rare failures
            escape a median.
        began: the search's evaluations before it, or when it was last charged for.
        creep_until: the search's evaluations up to which it may creep before restarts have a turn.
        rival: an energy that it is meant to beat, or else may be cut short.
        why: it is over, once it is.
        strictness: the share of `tol` that it is held to, which falls if it was too hopeful.
    """

    progress: list[float] = saved("progress", "_", default_factory=list)
    medians: list[float] = saved("medians", "d", default_factory=list)
    lows: list[float] = saved("lows", "d", default_factory=list)
    violations: list[float] = saved("violations", "d", default_factory=list)
    recent: list[float] = saved("recent", "_", default_factory=list)
    role: Role = saved("role", default=Role.FIRST, revisable=True)
    began: int = saved("began", default=0, revisable=True)
    creep_until: int = saved("creep_until", default=0, revisable=True)
    rival: float | None = saved("rival", default=None, revisable=True)
    why: Why | None = saved("why", default=None, revisable=True)
    strictness: float = saved("strictness", default=1.0, revisable=True)

    @property
    def lowest(self) -> float:
        return self.progress[-1] if self.progress else math.inf

    @property
    def may_tighten(self) -> bool:
        """Whether `tol` has ended it, and it may go on if that turns out too hopeful."""
        return self.why is Why.WITHIN_TOL and self.strictness > _STRICTEST

    def tighten(self) -> None:
        self.why, self.strictness = None, _STRICTER * self.strictness


@stored("search")
class SearchState:
    """
    Attributes:
        evaluations, best_energy, median_energy, variance: the history, an entry for each step.
        swarm_particles: of the first run, and then of the last larger swarm.
        tol: under which the check was made.
        setbacks: runs in a row that ended in an error or an infeasible point.
        diverged: whether any run has.
        varied: whether two energies ever differed.
        random: whether a repeated evaluation came out otherwise.
        kept_energy, kept_consensus: of the runs that have ended, the one whose last swarms were
            best.
        inherited_gain: the fall to its start, if a coarser level has found that.
        witness: the best point of the first swarm, by which a checkpoint knows its objective.
        truncation, truncated_at: the error from cutting off modes, and that minimum's energy.
    """

    evaluations: list[int] = saved("evaluations", "s", default_factory=list)
    best_energy: list[float] = saved("best_energy", "s", default_factory=list)
    median_energy: list[float] = saved("median_energy", "s", default_factory=list)
    variance: list[float] = saved("variance", "s", default_factory=list)
    course: Course = saved("course", default_factory=Course)
    check: Check = saved("check", default_factory=Check, revisable=True)
    restarts: int = saved("restarts", default=0)
    swarm_particles: int | None = saved("particles", default=None)
    basins: Basins = saved("basins", default_factory=Basins, revisable=True)
    tol: float | None = saved("tol", default=None, revisable=True)
    setbacks: int = saved("setbacks", default=0, revisable=True)
    diverged: bool = saved("diverged", default=False, revisable=True)
    varied: bool = saved("varied", default=False)
    random: bool = saved("random", default=False)
    kept_energy: float = saved("kept_energy", default=math.inf)
    kept_consensus: Tensor | None = saved("kept_consensus", "M", default=None)
    inherited_gain: float = saved("inherited_gain", default=0.0, since=3)
    witness: Tensor | None = saved("witness", "M", default=None)
    witness_violation: float = saved("witness_violation", default=0.0)
    truncation: float | None = saved("truncation", default=None, revisable=True)
    truncated_at: float = saved("truncated_at", default=math.inf, revisable=True)

    def note_step(self, run: Run, evaluations: int) -> None:
        """Enter the optimizer's last step, unless it is here already."""
        tally, course = run.tally, self.course
        if len(self.evaluations) == tally.steps:
            return
        alive = tally.energies < math.inf
        finite = np.sort(tally.energies[alive]) if alive.any() else tally.energies
        median, variance = float(finite[len(finite) // 2]), float(run.opt.variance)
        mean, low, violation = float((finite / len(finite)).sum()), float(finite[0]), 0.0
        feasible = low
        if tally.violations is not None and alive.any():
            violation = float(np.median(tally.violations[alive]))
            feasible = tally.energies[tally.violations <= tally.tolerance].min(initial=math.inf)
        with uninterrupted():
            if self.witness is None:
                self.witness, self.witness_violation = run.opt.best, tally.best_violation
            first = self.best_energy[0] if self.best_energy else low
            self.varied |= low < math.inf and bool(low != first or finite[-1] != first or violation)
            self.evaluations.append(evaluations)
            self.best_energy.append(tally.best_energy)
            self.median_energy.append(median)
            self.variance.append(variance)
            course.progress.append(min(course.lowest, float(feasible)))
            if low < math.inf:
                course.recent = [*course.recent, max(median, mean)][-RECENT:]
            if low < math.inf and not (run.modelled and course.medians):
                course.medians.append(median)
                course.lows.append(low)
                course.violations.append(violation)

    def begin_run(self, run: Run, course: Course) -> None:
        """Call this before the optimizer restarts."""
        self.kept_energy, self.kept_consensus = self.best_run(run)
        self.course = course

    def is_random(self, run: Run) -> bool:
        """Whether the search or its current run has seen the objective to be random."""
        return self.random or run.random

    def gained(self) -> float:
        """How far the best energy is from the first swarm's. Under constraints it may be above."""
        first = next(energy for energy in self.best_energy if energy < math.inf)
        return abs(self.inherited_gain + first - self.best_energy[-1])

    def is_clearly_below(self, energy: float, other: float) -> bool:
        """Whether it is lower by more than a run that checks the `other` one might gain."""
        return energy + (self.tol or _NEW) * self.gained() < other

    def note_truncation(self, run: Run) -> None:
        """At the end of a run. Of those that end in one basin, the first knows most of it."""
        ended, lowest = run.scheme.local, self.course.lowest
        if ended is None or run.status() is not Status.SOLVED:
            return
        if self.is_clearly_below(lowest, self.truncated_at):
            self.truncation = of_local_model(run.basis, ended.problem, ended.state)
            self.truncated_at = lowest - run.slack()

    def verdict(self, run: Run) -> Verdict:
        """On the best point."""
        return self.check.verdict_on(run.tally.best_energy)

    def best_run(self, run: Run) -> tuple[float, Tensor]:
        """The typical energy and the consensus of the run whose last swarms were best."""
        medians = self.course.medians
        energy = statistics.median(medians[-RECENT:]) if medians else math.inf
        if self.kept_consensus is not None and self.kept_energy <= energy:
            return self.kept_energy, self.kept_consensus
        return energy, run.opt.consensus

    def history(self, sign: float) -> dict[str, list[float]]:
        return {
            "evaluations": list(self.evaluations),
            "best_energy": [sign * energy for energy in self.best_energy],
            "median_energy": [sign * energy for energy in self.median_energy],
            "variance": list(self.variance),
        }
