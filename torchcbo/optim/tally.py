"""The best point and the counts, which outlast a run."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.seeded import Points, unshared
from torchcbo.objectives.table import Columns
from torchcbo.schema import saved, stored


@stored("tally")
class Tally:
    """Energies are signed so that lower is better.

    Attributes:
        best_violation: the largest miss of a constraint at `best`, that of number `worst`.
        best_constraints: their values there. Only the checkpoint of `minimize` saves these.
        columns: what the objective returns, once that is known.
        energies, violations: of the last swarm.
        eps: their precision.
        double: whether the swarm or any energy was in float64.
        advised: whether the user was warned of the settings.
    """

    best: Tensor = saved("best", "M", finite=True)
    best_energy: float = saved("best_energy", default=math.inf)
    energies: Array = saved("energies", "n", default_factory=lambda: np.empty(0))
    best_violation: float = saved("best_violation", default=math.inf)
    worst: int = saved("worst", default=0)
    best_constraints: Array | None = None
    columns: Columns | None = saved("columns", default=None)
    violations: Array | None = saved("violations", "n", default=None)
    eps: float = saved("energy_eps", finite=True)
    double: bool = saved("double_energies")
    steps: int = saved("steps", default=0)
    evaluations: int = saved("evaluations", default=0)
    failures: int = saved("failures", default=0)
    advised: bool = saved("warned", default=False)

    @staticmethod
    def at(centre: Tensor) -> "Tally":
        """The tally before any step."""
        eps = torch.finfo(centre.dtype).eps
        return Tally(best=centre.clone(), eps=eps, double=centre.dtype == torch.float64)

    @property
    def tolerance(self) -> float:
        return 0.0 if self.columns is None else self.columns.tolerance

    @property
    def feasible(self) -> bool:
        """Whether `best` is."""
        return self.best_violation <= self.tolerance

    def order(self, energy: float, violation: float) -> tuple[float, float]:
        """A key that sorts feasible points first, by energy, and then the others by violation."""
        return max(violation, self.tolerance), energy

    def enter(self, evaluation: Evaluation, swarm: Points) -> float:
        """Count a step. Returns the energy of the swarm's best particle."""
        if not evaluation.all_failed:  # such a swarm may be plain NaNs, whatever the objective
            self.columns, self.eps = evaluation.columns, evaluation.eps
        lowest = self.consider(evaluation, swarm)
        self.energies, self.violations = evaluation.energies, evaluation.violations
        self.double |= evaluation.dtype == torch.float64
        self.steps += 1
        self.evaluations += len(evaluation.energies)
        self.failures += evaluation.failures
        return lowest

    def consider(self, evaluation: Evaluation, points: Points) -> float:
        """Keep the best of `points` if it beats `best`. Returns its energy."""
        leader, columns = evaluation.leader, evaluation.columns
        lowest, violation = float(evaluation.energies[leader]), evaluation.violation(leader)
        better = lowest < self.best_energy
        if violation != self.best_violation:
            better = self.order(lowest, violation) < self.order(
                self.best_energy, self.best_violation
            )
        if better and lowest > -math.inf:
            if isinstance(points, Tensor):
                self.best = points[leader].clone()
            else:
                self.best = unshared(self.best)
                points.write(leader, self.best.split(list(points.sizes)))
            self.best_energy, self.best_violation = lowest, violation
            if columns.constraints:
                self.best_constraints = columns.split(evaluation.table[leader])[2].copy()
                misses = columns.misses(self.best_constraints)
                self.worst = int(np.abs(misses).argmax())
        return lowest
