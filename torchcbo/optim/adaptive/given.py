"""The phase of a first swarm that the user gave."""

import math

import numpy as np

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.pairs import rank_weights, shared_ranks
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored


@stored("given")
class Given(Phase):
    """It only ranks the swarm. The cloud then goes on from the consensus.

    With `held`, that is the best particle, as in the swarm of an older release's drift.
    """

    held: bool = saved("held", default=False)

    def rows(self, known: Knowledge) -> Rows:
        return Rows(given=known.particles)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array:
        if self.held:
            return np.eye(1, known.particles, evaluation.leader)[0]
        return rank_weights(shared_ranks(evaluation.energies), evaluation.energies < math.inf)
