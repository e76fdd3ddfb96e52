"""`memory`: the consensus is formed from each particle's own best point so far."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, is_small
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.table import Columns
from torchcbo.optim.hilbert.batch import Selection
from torchcbo.schema import saved, stored


@stored("memory")
class Memory:
    """The best points, and what the objective gave there.

    Under constraints the merit changes from step to step. So no merit is kept: each comparison
    ranks the old point and the new one afresh.

    Attributes:
        energies: without any penalty; +inf for a particle that has had no usable one yet.
    """

    points: Tensor = saved("points", "n M", finite=True)
    energies: Array = saved("energies", "n")
    constraints: Array | None = saved("constraints", "n C", default=None)

    @staticmethod
    def empty(swarm: Tensor) -> "Memory":
        return Memory(points=swarm.clone(), energies=np.full(len(swarm), math.inf))

    def updated(
        self,
        swarm: Tensor,
        rows: Selection,
        fresh: Evaluation,
        rank: Callable[[Evaluation], Evaluation],
    ) -> "Memory":
        """The memory once the particles in `rows` gave `fresh`. In a tie the old point stays."""
        columns, constraints = fresh.columns, None
        old, new = self.energies[rows], fresh.energies
        if columns.constraints:
            constraints, values = self._constraints(columns).copy(), columns.split(fresh.table)[2]
            both = _evaluation(np.append(old, new), np.vstack([constraints[rows], values]), fresh)
            if not both.all_failed:
                old, new = np.split(rank(both).energies, 2)
        better = new < old
        improved = np.arange(len(self.energies))[rows][better]
        energies, points = self.energies.copy(), self.points.clone()
        energies[improved] = fresh.energies[better]
        if constraints is not None:
            constraints[improved] = values[better]
        if is_small(points):
            points.numpy()[improved] = swarm.numpy()[improved]
        else:
            index = torch.from_numpy(improved).to(swarm.device, non_blocking=True)
            points[index] = swarm[index]
        return Memory(points=points, energies=energies, constraints=constraints)

    def recalled(self, rows: Selection, like: Evaluation) -> Evaluation:
        """The evaluation of the points in `rows`, by the objective that gave `like`."""
        if not like.columns.constraints:
            return Evaluation.of(self.energies[rows].copy(), like.dtype)
        return _evaluation(self.energies[rows], self._constraints(like.columns)[rows], like)

    def _constraints(self, columns: Columns) -> Array:
        if self.constraints is None:
            return np.full((len(self.energies), columns.constraints), math.inf)
        return self.constraints

    def damage(self) -> str | None:
        if not (self.energies > -math.inf).all():
            return "an energy is NaN or infinitely good"
        usable = self.energies < math.inf
        if self.constraints is not None and not np.isfinite(self.constraints[usable]).all():
            return "a constraint is NaN or infinite"
        return None


def _evaluation(energies: Array, constraints: Array, like: Evaluation) -> Evaluation:
    """All but the constraints are summed into `energies` already."""
    columns = like.columns.summed()
    return Evaluation.of_table(np.column_stack([energies, constraints]), columns, like.dtype)
