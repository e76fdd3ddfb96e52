"""What a search knows besides the optimizer's state. Energies are signed: lower is better."""

import math
import statistics

import numpy as np
from torch import Tensor

from torchcbo.interrupts import uninterrupted
from torchcbo.optim.handle import Run
from torchcbo.schema import saved, stored

# How many of the last steps speak for a random objective's run.
RECENT = 10


@stored("search")
class Record:
    """
    Attributes:
        evaluations, best_energy, median_energy, variance: the history, an entry for each step.
        medians: the median energies of the current run.
        recent: of its last swarms, the mean or the median, whichever is worse: rare failures
            escape a median.
        extra: evaluations outside the optimizer's steps.
        varied: whether two energies ever differed.
        random: whether a repeated evaluation came out otherwise.
        kept_energy, kept_consensus: of the runs that have ended, the one whose last swarms were
            best.
        witness: the best point of the first swarm, by which a checkpoint knows its objective.
    """

    evaluations: list[int] = saved("evaluations", "s", default_factory=list)
    best_energy: list[float] = saved("best_energy", "s", default_factory=list)
    median_energy: list[float] = saved("median_energy", "s", default_factory=list)
    variance: list[float] = saved("variance", "s", default_factory=list)
    medians: list[float] = saved("medians", "_", default_factory=list)
    recent: list[float] = saved("recent", "_", default_factory=list)
    restarts: int = saved("restarts", default=0)
    extra: int = saved("extra", default=0)
    varied: bool = saved("varied", default=False)
    converged: bool = saved("converged", default=False)
    random: bool = saved("random", default=False)
    kept_energy: float = saved("kept_energy", default=math.inf)
    kept_consensus: Tensor | None = saved("kept_consensus", "M", default=None)
    witness: Tensor | None = saved("witness", "M", default=None)

    def note_step(self, run: Run, evaluations: int) -> None:
        """Enter the optimizer's last step, unless it is here already."""
        tally = run.tally
        if len(self.evaluations) == tally.steps:
            return
        finite = np.sort(tally.energies[tally.energies < math.inf])
        median, variance = float(finite[len(finite) // 2]), float(run.opt.variance)
        mean = float((finite / len(finite)).sum())
        with uninterrupted():
            if self.witness is None:
                self.witness = run.opt.best
            first = self.best_energy[0] if self.best_energy else finite[0]
            self.varied |= bool(finite[0] != first or finite[-1] != first)
            self.evaluations.append(evaluations)
            self.best_energy.append(tally.best_energy)
            self.median_energy.append(median)
            self.variance.append(variance)
            self.medians.append(median)
            self.recent = [*self.recent, max(median, mean)][-RECENT:]

    def best_run(self, run: Run) -> tuple[float, Tensor]:
        """The typical energy and the consensus of the run whose last swarms were best."""
        energy = statistics.median(self.medians[-RECENT:]) if self.medians else math.inf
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
