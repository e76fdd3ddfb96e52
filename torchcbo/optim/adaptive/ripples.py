"""Do differences see the same slope as the swarm did? Among ripples or kinks they don't, and a
local method would only find the nearest dip."""

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, as_array
from torchcbo.local import Problem, State
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.schema import saved, stored

# The two may differ by this share of the swarm's rises.
_ALIKE = 0.2


@stored("chords")
class Chords:
    """Of a Gibbs swarm's mirrored pairs: half of the `offsets` between them, and half of the
    `rises` over those. `bend` is their typical rise above the centre."""

    offsets: Tensor = saved("offsets", "p M")
    rises: Array = saved("rises", "p")
    bend: float = saved("bend")

    @staticmethod
    def of(gibbs: Gibbs) -> "Chords":
        rows, evaluation = gibbs.reading.rows, gibbs.evaluation
        points, values = gibbs.particles, evaluation.columns.values(evaluation.table)
        plus, minus = values[rows["plus"]], values[rows["minus"]]
        bends = (plus + minus) / 2 - values[rows["centre"]][0]
        return Chords(
            offsets=(points[rows["plus"]] - points[rows["minus"]]) / 2,
            rises=(plus - minus) / 2,
            bend=float(np.linalg.norm(bends[np.isfinite(bends)])),
        )

    def agree_with(self, problem: Problem, state: State) -> bool:
        """Whether a Jacobian at the swarm's centre foresees the rises."""
        like, value = self.offsets, problem.parts.value  # the offsets stay on their device
        offsets = like.index_select(1, torch.from_numpy(state.active).to(like.device))
        changes = as_array(
            offsets @ torch.from_numpy(state.jacobian.T).to(like.dtype).to(like.device)
        )
        foreseen = [(value(state.y + change) - value(state.y - change)) / 2 for change in changes]
        alive = np.isfinite(self.rises)
        miss = np.linalg.norm((foreseen - self.rises)[alive])
        return bool(miss <= _ALIKE * (np.linalg.norm(self.rises[alive]) + self.bend))
