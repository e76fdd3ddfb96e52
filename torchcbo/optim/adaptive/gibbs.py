"""The Gibbs phase: draw from the cloud, and move it towards the particles of best rank."""

import math
from dataclasses import field

from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.detectors.control import Spare
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import Rows, mirrored_rows
from torchcbo.optim.merit import behind_flags
from torchcbo.optim.scheme import Setup
from torchcbo.schema import stored


@stored("gibbs")
class Gibbs(Phase):
    """One step long. What it observed is kept only for the choice of the next phase."""

    particles: Tensor = field(init=False)
    evaluation: Evaluation = field(init=False)
    reading: Reading = field(init=False)
    weights: Array = field(init=False)

    def rows(self, known: Knowledge) -> Rows:
        return mirrored_rows(known.particles)

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        known.cloud.draw(swarm, self.rows(known), known.control, known.rng(setup))
        known.fold_(swarm, setup)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array:
        cloud, control, growth = known.cloud, known.control, known.growth
        evaluation = behind_flags(evaluation)
        self.reading = reading = Reading(evaluation.energies, self.rows(known), evaluation.eps)
        self.evaluation, known.solved = evaluation, False
        move = control.judge(reading, cloud.size, setup.settings["lr"], cloud.narrow)
        cloud.adapt(move, reading, control)
        if move.stretch != 1 and not move.across_plateau:
            growth.rescale(move.stretch)
        growth.settled = growth.settled and known.active_status().converged
        known.drift_pause = max(0, known.drift_pause - 1)
        # A swarm that fits is about as far above its centre as that is above the minimum, for
        # each direction that it can resolve.
        fitting = move.selection is not None and not move.drowned
        known.active_gain = reading.scatter() * cloud.size if fitting else math.inf
        self.weights = move.weights
        return move.weights

    def damage_beside(self, known: Knowledge) -> str | None:
        cloud, pairs = known.cloud, self.rows(known).count("plus")
        whole = cloud.normals.shape == (pairs, cloud.size)
        whole &= known.control.spare is not Spare.ECHO or len(cloud.last_centre) == cloud.size
        return None if whole else "the cloud's draws don't fit the swarm"
