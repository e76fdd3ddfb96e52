"""Do differences see the same slope as the swarm did? Among ripples or kinks they don't, and a
local method would only find the nearest dip."""

import numpy as np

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

    offsets: Array = saved("offsets", "p M")
    rises: Array = saved("rises", "p")
    bend: float = saved("bend")

    @staticmethod
    def of(gibbs: Gibbs) -> "Chords":
        rows, evaluation = gibbs.reading.rows, gibbs.evaluation
        points, values = as_array(gibbs.particles), evaluation.columns.values(evaluation.table)
        plus, minus = values[rows["plus"]], values[rows["minus"]]
        alive = np.isfinite(plus - minus)
        bends = ((plus + minus) / 2 - values[rows["centre"]][0])[alive]
        return Chords(
            offsets=(points[rows["plus"]] - points[rows["minus"]])[alive] / 2,
            rises=(plus - minus)[alive] / 2,
            bend=float(np.linalg.norm(bends)),
        )

    def agree_with(self, problem: Problem, state: State) -> bool:
        """Whether a Jacobian at the swarm's centre foresees the rises."""
        value, changes = problem.parts.value, self.offsets[:, state.active] @ state.jacobian.T
        foreseen = [(value(state.y + change) - value(state.y - change)) / 2 for change in changes]
        miss = np.linalg.norm(foreseen - self.rises)
        return bool(miss <= _ALIKE * (np.linalg.norm(self.rises) + self.bend))
