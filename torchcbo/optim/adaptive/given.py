"""The phases of a swarm that the scheme did not draw."""

import math

import numpy as np
from torch import Tensor

from torchcbo.host import Array, as_array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.pairs import rank_weights, shared_ranks
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored


@stored("given")
class Given(Phase):
    """The user's first swarm is ranked. The cloud then goes on from its consensus."""

    def rows(self, known: Knowledge) -> Rows:
        return Rows(given=known.particles)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array:
        return rank_weights(shared_ranks(evaluation.energies), evaluation.energies < math.inf)


@stored("resumed")
class Resumed(Phase):
    """The waiting swarm of a checkpoint from another revision, whose phase can't go on.

    Its `count` rows are evaluated and counted. The cloud then goes on from the saved consensus.
    """

    count: int = saved("count")
    point: Tensor = saved("point", "M", finite=True)

    def rows(self, known: Knowledge) -> Rows:
        return Rows(waiting=self.count)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Tensor:
        return self.point.clone()

    def land(self, known: Knowledge, setup: Setup) -> None:
        """Bring the cloud to the point, and open any modes in which a drift had moved."""
        active, dormant, _ = known.cloud.modes_and_prior()
        if known.has_dormant:
            centre = known.fold_(self.point.new_tensor(known.cloud.centre)[None], setup)[0]
            moved = (as_array(self.point) != as_array(centre))[dormant]
            active = np.concatenate([active, dormant[moved]])
        known.cloud.land(known.unfold(self.point, setup), active, None, known.rng(setup, 2))
