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

# Slopes within this many deviations of the objective's randomness promise nothing.
_DOUBT = 3


@stored("survey")
class Survey(Phase):
    """A band is worth opening if a direction in it promises a fall in energy above `bar`.

    Its modes then get the deviation at which they bend the objective by `bend`, as the active ones
    do, of which the finest have the deviation `width`.
    """

    scouts: Scouts = saved("scouts")
    bar: float = saved("bar")
    bend: float = saved("bend")
    width: float = saved("width")
    reported: bool = saved("reported", default=False)

    @staticmethod
    def after(reading: Reading, known: Knowledge, final: bool, setup: Setup) -> "Survey":
        """A survey that compares the bands with the Gibbs swarm of `reading`.

        A `final` one opens whatever promises more than rounding.
        """
        cloud, growth = known.cloud, known.growth
        width = finest_width(cloud.deviations())
        growth.unscouted, growth.width_at_survey = 0, width
        if known.control.zoom > 1:
            width *= float(cloud.room_for(known.control.zoom).min())
        radius, seed = width * math.sqrt(cloud.size), known.seed_for(setup)
        return Survey(
            scouts=Scouts.over(cloud.size, len(cloud.dormant), reading.pairs, radius, seed),
            bar=0.0 if final else growth.fussiness * float(reading.promises().mean()),
            bend=median(reading.curvatures) / cloud.size,
            width=width,
        )

    @property
    def done(self) -> bool:
        return self.reported

    def rows(self, known: Knowledge) -> Rows:
        return mirrored_rows(known.particles)

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        cloud, rows = known.cloud, self.rows(known)
        points = np.tile(cloud.centre, (len(swarm), 1))
        for pair, (modes, offset) in enumerate(self.scouts.directions(cloud.dormant, cloud.prior)):
            points[rows["plus"]][pair, modes] += offset
            points[rows["minus"]][pair, modes] -= offset
        known.fold_(swarm.copy_(torch.from_numpy(points)), setup)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array:
        cloud, scouts, growth = known.cloud, self.scouts, known.growth
        reading = Reading(evaluation.energies, self.rows(known), evaluation.eps)
        doubt = _DOUBT * known.control.randomness.within_step + reading.rounding
        promises = reading.promises(doubt)
        worthy = scouts.worthy(promises, max(self.bar, reading.rounding))
        if scouts.covers(len(cloud.dormant)):
            known.dormant_gain = scouts.total(promises)
        if narrowed := scouts.narrowed(worthy, cloud.size, reading.pairs):
            self.scouts = narrowed
            return reading.centre_weights()
        self.reported = True
        if worthy:
            bends = scouts.by_band(reading.curvatures) * (self.width / scouts.radius) ** 2
            known.open(*scouts.opening(worthy, cloud.size, cloud.dormant, self.bend / bends), setup)
        else:
            growth.fussiness /= 2
            growth.settled = known.active_status().converged
        return reading.centre_weights()

    def damage_beside(self, known: Knowledge) -> str | None:
        whole = known.has_dormant and self.scouts.edges[-1] <= len(known.cloud.dormant)
        whole &= self.scouts.count == self.rows(known).count("plus")
        return None if whole else "the scouts don't fit the dormant modes and the swarm"
