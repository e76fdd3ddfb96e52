"""The lookout: Gibbs steps that make sure a hasty drift has not settled in a poor basin."""

from dataclasses import field

import numpy as np
import torch
from torch import Tensor

from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.drift.gauss_newton import GaussNewton
from torchcbo.optim.adaptive.drift.phase import Drift
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored

# About as many steps as the cloud needs to contract into the deepest basin that it spans.
_STEPS = 8


@stored("lookout")
class Lookout(Gibbs):
    """The cloud goes on from where the `drift` left it, while the consensus stays at the solution.

    It ends early if a particle is better than that: number `rival` of the last swarm.
    """

    drift: Drift = saved("drift")
    steps: int = saved("steps", default=0)
    rival: int | None = field(default=None, init=False)

    @property
    def done(self) -> bool:
        return self.rival is not None or self.steps >= _STEPS

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Tensor:
        super().observe(known, evaluation, setup)
        frame, model = self.drift.frame, self.drift.model
        assert isinstance(model, GaussNewton)
        gains, self.steps = model.improves(frame, evaluation.table), self.steps + 1
        if gains.max() > 0:
            self.rival = int(np.argmax(gains))
        return torch.from_numpy(frame.centre.copy())

    def active_modes(self, known: Knowledge) -> int:
        return self.drift.active_modes(known)

    def expected_gain(self, known: Knowledge) -> float:
        return 0.0

    def damage_beside(self, known: Knowledge) -> str | None:
        whole = isinstance(self.drift.model, GaussNewton) and self.drift.frame.here is not None
        return super().damage_beside(known) if whole else "the lookout has no solution to guard"
