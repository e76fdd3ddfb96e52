"""The Gibbs phase: draw from the cloud, and move it towards the particles of best rank."""

import math
from dataclasses import field

from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.detectors.control import Spare
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.nested import NestedCloud
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import Rows, mirrored_rows
from torchcbo.optim.adaptive.wide import WideCloud
from torchcbo.optim.merit import behind_flags
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored

# The average weights step t by about t to this power, and so forgets the start.
_RECENCY = 5
# After so many evaluations for each weight, a drift's curvature outweighs any speed of ranks.
_MOST_ADVANTAGE = 10.0


@stored("gibbs")
class Gibbs(Phase):
    """One step long. What it observed is kept only for the choice of the next phase.

    Attributes:
        unfolded: a wide cloud's swarm, before it was folded into the bounds.
    """

    unfolded: Tensor | None = saved("unfolded", "_ M", finite=True, default=None)
    particles: Tensor = field(init=False)
    evaluation: Evaluation = field(init=False)
    reading: Reading = field(init=False)
    weights: Array = field(init=False)

    def rows(self, known: Knowledge) -> Rows:
        return mirrored_rows(known.particles)

    def consensus_rows(self, known: Knowledge) -> slice:
        """The rows that hold the last consensus, if any do."""
        if not known.averaging:
            return self.rows(known)["centre"]
        # Under noise no parabola can be found, so the probe's turns go to the average.
        return self.rows(known)["spare"] if known.control.spare is Spare.PROBE else slice(0)

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        known.cloud.draw(swarm, self.rows(known), known.control, known.rng(setup), setup.generator)
        if known.averaging and known.average is not None:
            swarm[self.consensus_rows(known)] = known.average
        if setup.box is not None and isinstance(known.cloud, WideCloud):
            self.unfolded = swarm.clone()
        known.fold_(swarm, setup)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array | Tensor:
        cloud, control, growth = known.cloud, known.control, known.growth
        evaluation = behind_flags(evaluation)
        self.reading = reading = Reading(evaluation.energies, self.rows(known), evaluation.eps)
        reading.points = self.particles if self.unfolded is None else self.unfolded
        self.evaluation, known.solved = evaluation, False
        lr, cautious = setup.settings["lr"], known.headroom is not None
        move = control.judge(reading, cloud.size, lr, cloud.mirrored, cloud.narrow, cautious)
        cloud.adapt(move, reading, control)
        if control.held and known.headroom is not None:
            cloud.cap(known.headroom)
        if control.held or known.averaging:
            control.parabolas = 0  # a minibatch's parabola is not the objective's
        if move.stretch != 1 and not move.across_plateau:
            growth.rescale(move.stretch)
        growth.settled = growth.settled and known.active_status().converged
        known.drift_pause = max(0, known.drift_pause - 1)
        # A swarm that fits is about as far above its centre as that is above the minimum, for
        # each direction that it can resolve.
        fitting = move.selection is not None and not move.drowned
        known.active_gain = reading.scatter() * cloud.size if fitting else math.inf
        self.weights = move.weights
        if not (known.averaging or isinstance(cloud, WideCloud)):
            return move.weights
        point = cloud.point().to(self.particles.dtype).to(self.particles.device, copy=True)
        if known.averaging:
            newest = (_RECENCY + 1) / (_RECENCY + control.noisy)
            known.average = point.clone() if known.average is None else known.average
            point.copy_(known.average.lerp_(point, newest))
        return known.fold_(point[None], setup)[0]

    def advantage(self, known: Knowledge) -> float:
        """How many times faster than by differences a network's slope is followed by ranks.

        That is its modes over its stiff directions, whose number the pairs' curvatures tell.
        """
        if known.headroom is None or not isinstance(known.cloud, WideCloud):
            return 1.0
        curvatures = self.reading.curvatures
        ratio = known.cloud.size * curvatures.var() / (2 * curvatures.mean() ** 2)
        return max(1.0, float(ratio)) if ratio < _MOST_ADVANTAGE else _MOST_ADVANTAGE

    def damage_beside(self, known: Knowledge) -> str | None:
        cloud, pairs = known.cloud, self.rows(known).count("plus")
        if isinstance(cloud, NestedCloud):
            echo = known.control.spare is Spare.ECHO
            whole = cloud.normals.shape == (pairs, cloud.size)
            whole &= not echo or len(cloud.last_centre) == cloud.size
        else:
            rows = 0 if self.unfolded is None else len(self.unfolded)
            whole = rows == (0 if known.margin is None else known.particles)
        return None if whole else "the cloud's draws don't fit the swarm"
