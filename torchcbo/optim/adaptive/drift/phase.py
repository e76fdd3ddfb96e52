"""The drift as a phase: it lends the swarm to a model, and moves as the model says."""

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.drift.conjugate import ConjugateAxes, Stage
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.linear import finest_width, geometric_mean
from torchcbo.optim.adaptive.nested import NestedCloud
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import Rows, mirrored_rows
from torchcbo.optim.adaptive.scouts import Scouts
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored

# The line search shares a swarm with scouts, and needs this many particles.
_LEAST_PARTICLES = 12


@stored("drift")
class Drift(Phase):
    model: ConjugateAxes = saved("model")
    scouts: Scouts | None = saved("scouts", default=None)
    over: bool = saved("over", default=False)

    @staticmethod
    def is_possible(known: Knowledge) -> bool:
        cloud = known.cloud
        full = isinstance(cloud, NestedCloud) and cloud.covariance.factor is not None
        return full and known.particles >= _LEAST_PARTICLES

    @staticmethod
    def after(reading: Reading, known: Knowledge) -> "Drift":
        cloud = known.nested
        axes = cloud.covariance.axes()
        assert axes is not None
        bend = reading.curvatures.sum() / np.square(cloud.normals).sum() * cloud.last_stretch**2
        return Drift(model=ConjugateAxes.on(axes, known.particles, float(bend)))

    @property
    def done(self) -> bool:
        return self.over

    def step_size(self, known: Knowledge) -> float:
        return geometric_mean(self.model.deviations())

    def rows(self, known: Knowledge) -> Rows:
        line = self.model.stage is Stage.LINE
        return mirrored_rows(known.particles, min(known.particles // 4, 8) if line else None)

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        cloud, model, rows = known.nested, self.model, self.rows(known)
        line = model.stage is Stage.LINE
        if self.scouts is None:
            cloud.write(swarm, cloud.points(model.line(len(rows)) if line else model.stencil()))
        else:
            points, first = np.tile(cloud.centre, (len(rows), 1)), rows["centre"].start
            self.scouts.place(points, rows, cloud, known.rng(setup))
            if line:
                points[first:, cloud.active] = cloud.points(model.line(len(rows) - first))
            swarm.copy_(torch.from_numpy(points))
        known.fold_(swarm, setup)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array:
        cloud, model, scouts, energies = known.nested, self.model, self.scouts, evaluation.energies
        reading = Reading(energies, self.rows(known), evaluation.eps)
        if model.stage is Stage.LINE:
            bend, first = model.bend * model.unit, reading.rows["centre"].start if scouts else 0
            offset, fall = model.search(energies[first:], setup.settings["lr"])
            cloud.move(offset)
            if scouts is not None:
                scouts.bar, scouts.bend = fall / len(offset), bend
        elif scouts is None:
            model.measure(energies)
        if scouts is not None:
            pairs = mirrored_rows(known.particles).count("plus")
            found = scouts.report(reading, cloud, known.control.randomness.within_step, pairs)
            if found is not None:
                self.scouts = None
                if len(found[0]):
                    model.open(found[1])
                    known.open(*found, setup)
        if self.scouts is None:
            self._continue(known, setup)
        return reading.only(evaluation.leader)

    def _continue(self, known: Knowledge, setup: Setup) -> None:
        cloud, model = known.nested, self.model
        if model.stage is Stage.OVER or not self.is_possible(known):
            self._end(known, setup)
        elif model.stage is Stage.LINE and len(cloud.dormant):
            width, pairs = finest_width(model.deviations()), self.rows(known).count("plus")
            self.scouts = Scouts.over(cloud, pairs, width, model.radius * width)
        elif model.stage is Stage.AXES and not model.done and cloud.unresolved(model.deviations()):
            self._end(known, setup)

    def _end(self, known: Knowledge, setup: Setup) -> None:
        """Return to Gibbs steps, and wait twice as long each time that the drift did little."""
        if self.model.earned is not None:
            known.nested.covariance.reshape(self.model.earned, known.rng(setup, 2))
            known.nested.confine()
        known.drift_failures = 0 if self.model.successes > 3 else min(known.drift_failures + 1, 8)
        known.drift_pause, known.growth.age = 2 * 2**known.drift_failures, 0
        known.control.refresh()
        self.over = True
