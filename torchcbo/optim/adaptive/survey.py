"""The survey phase: a whole swarm of scouts, until a band is opened or none is worth it."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.linear import finest_width, median
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import Rows, mirrored_rows
from torchcbo.optim.adaptive.scouts import Scouts
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored


@stored("survey")
class Survey(Phase):
    scouts: Scouts = saved("scouts")
    reported: bool = saved("reported", default=False)

    @staticmethod
    def after(reading: Reading, known: Knowledge, deviations: Array, final: bool) -> "Survey":
        """A survey that compares the bands with the Gibbs swarm of `reading`.

        A `final` one opens whatever promises more than rounding.
        """
        cloud, growth, width = known.nested, known.growth, finest_width(deviations)
        growth.unscouted, growth.width_at_survey = 0, width
        if known.control.zoom > 1:
            width *= float(cloud.room_for(known.control.zoom).min())
        scouts = Scouts.over(cloud, reading.pairs, width, width * math.sqrt(cloud.size))
        scouts.bar = 0.0 if final else growth.fussiness * float(reading.promises().mean())
        scouts.bend = median(reading.curvatures) / cloud.size
        return Survey(scouts=scouts)

    @property
    def done(self) -> bool:
        return self.reported

    def rows(self, known: Knowledge) -> Rows:
        return mirrored_rows(known.particles)

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        points = np.tile(known.nested.centre, (len(swarm), 1))
        self.scouts.place(points, self.rows(known), known.nested, known.rng(setup))
        known.fold_(swarm.copy_(torch.from_numpy(points)), setup)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array:
        reading = Reading(evaluation.energies, self.rows(known), evaluation.eps)
        randomness = known.control.randomness.within_step
        found = self.scouts.report(reading, known.nested, randomness, reading.pairs)
        if found is not None:
            self.reported = True
            if len(found[0]):
                known.open(*found, setup)
            else:
                known.growth.fussiness /= 2
                known.growth.settled = known.active_status().converged
        return reading.centre_weights()

    def damage_beside(self, known: Knowledge) -> str | None:
        edges = self.scouts.edges
        whole = known.has_dormant and len(edges) > 1 and edges[-1] <= len(known.nested.dormant)
        return None if whole else "the scouts' bands are not among the dormant modes"
