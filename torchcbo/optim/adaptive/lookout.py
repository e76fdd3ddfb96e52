"""The lookout: Gibbs steps that make sure a hasty drift has not settled in a poor basin."""

from dataclasses import field

import torch
from torch import Tensor

from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.drift.gauss_newton import GaussNewton
from torchcbo.optim.adaptive.drift.model import Outcome
from torchcbo.optim.adaptive.drift.phase import Drift
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored

# About as many steps as the cloud needs to contract into the deepest basin that it spans.
_STEPS = 8
# A drift that needs more rounds is slow, and has settled once it expects this share of its value.
_SLOW_ROUNDS, _SETTLED = 10, 1e-3


def wants_lookout(phase: Phase, known: Knowledge) -> bool:
    """Whether `phase` is a hasty drift that has found its minimum, or slowly closes in on it."""
    if not (known.hasty and isinstance(phase, Drift) and isinstance(phase.model, GaussNewton)):
        return False
    model, here, columns = phase.model, phase.frame.here, phase.model.linear.columns
    if model.outcome is not Outcome.GOING or here is None:
        return model.outcome is Outcome.SOLVED and not columns.zero  # no draw meets an equality
    settled = model.gain < _SETTLED * abs(columns.values(here))
    return model.rounds >= _SLOW_ROUNDS and bool(settled) and not columns.constraints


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
        # The merit has ranked the particles, but a rival must be better in fact.
        plain = Evaluation.of_table(evaluation.table, evaluation.columns, evaluation.dtype)
        self.steps += 1
        if model.improves(frame, plain):
            self.rival = plain.leader
        return torch.from_numpy(frame.centre.copy())

    def active_modes(self, known: Knowledge) -> int:
        return self.drift.active_modes(known)

    def expected_gain(self, known: Knowledge) -> float:
        return self.drift.expected_gain(known) if not self.drift.done else 0.0

    def damage_beside(self, known: Knowledge) -> str | None:
        whole = isinstance(self.drift.model, GaussNewton) and self.drift.frame.here is not None
        return super().damage_beside(known) if whole else "the lookout has no solution to guard"
