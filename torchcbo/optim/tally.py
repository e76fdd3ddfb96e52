"""The best point and the counts, which outlast a run."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.schema import saved, stored


@stored("tally")
class Tally:
    """Energies are signed so that lower is better.

    Attributes:
        energies: of the last swarm.
        eps: their precision.
        double: whether the swarm or any energy was in float64.
        advised: whether the user was warned of the settings.
    """

    best: Tensor = saved("best", "M", finite=True)
    best_energy: float = saved("best_energy", default=math.inf)
    energies: Array = saved("energies", "_", default_factory=lambda: np.empty(0))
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

    def enter(self, evaluation: Evaluation, swarm: Tensor) -> float:
        """Count a step. Returns the energy of the swarm's best particle."""
        lowest = float(evaluation.energies[evaluation.leader])
        if lowest < self.best_energy:
            self.best, self.best_energy = swarm[evaluation.leader].clone(), lowest
        self.energies, self.eps = evaluation.energies, evaluation.eps
        self.double |= evaluation.dtype == torch.float64
        self.steps += 1
        self.evaluations += len(evaluation.energies)
        self.failures += evaluation.failures
        return lowest
