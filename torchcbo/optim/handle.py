"""A run's handle: all that `minimize` and the monitor may touch, beyond what users can."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.bases import Basis
from torchcbo.host import Array, Mask, as_array, on_host
from torchcbo.interrupts import uninterrupted
from torchcbo.local import verdict
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.objectives.layout import Layout
from torchcbo.optim import ambient
from torchcbo.optim.base import SwarmOptimizer
from torchcbo.optim.box import Box
from torchcbo.optim.scheme import Guide, Scheme, Settings, Setup, Status
from torchcbo.optim.start import Start
from torchcbo.optim.tally import Tally

# A point within so many times the first swarm's reach has not run away.
_NEAR = 1e3


@dataclass(frozen=True)
class Run:
    """A view of an optimizer. It owns nothing, so it stays valid across restarts and loads.

    Energies are signed so that lower is better.
    """

    opt: SwarmOptimizer

    # The problem.

    @property
    def method(self) -> str:
        return self.opt._KIND

    @property
    def basis(self) -> Basis | None:
        """None if the space is made of parameters."""
        return self.opt._basis

    @property
    def layout(self) -> Layout:
        return self.opt._layout

    @property
    def box(self) -> Box | None:
        return self.opt._setup.box

    @property
    def start(self) -> Start:
        return self.opt._start.dense()

    @property
    def eigenvalues(self) -> Tensor:
        """(M,) of the noise."""
        return self.opt._setup.noise.eigenvalues

    @property
    def sign(self) -> float:
        """What turns an energy into the user's, and back."""
        return -1.0 if self.opt._maximize else 1.0

    @property
    def seed(self) -> int:
        return self.opt._setup.generator.initial_seed()

    @property
    def settings(self) -> Settings:
        return self.opt._settings()

    @property
    def collapses_anywhere(self) -> bool:
        """Whether the swarm contracts on a slope just as it does at a minimum."""
        return self.opt._COLLAPSES_ANYWHERE

    # How it is going.

    @property
    def tally(self) -> Tally:
        """The best point and the counts, to be read only."""
        return self.opt._tally

    @property
    def evaluator(self) -> Evaluator:
        """It makes and counts every call of the objective, in a step or on the side."""
        return self.opt._evaluator

    def far_out(self) -> Mask:
        """(M,) the modes in which the best point is far beyond the first swarm's reach."""
        start = self.start
        return as_array(self.tally.best.abs() - _NEAR * (start.centre.abs() + start.spread)) > 0

    def is_best_near(self, limit: float = math.inf) -> bool:
        """Whether the best point is of the start's size, and below `limit`."""
        return float(self.tally.best.abs().max()) < min(limit, _NEAR * self.start.reach())

    @property
    def particles(self) -> int:
        """The size of a full swarm."""
        return self.opt._scheme.particles

    @property
    def asked(self) -> int:
        """How many evaluations the next step takes."""
        return len(self.opt._asked())

    @property
    def modelled(self) -> bool:
        """Whether the scheme is following a model of the objective that has held so far."""
        return self.opt._scheme.modelled

    @property
    def on_terms(self) -> bool:
        """Whether the objective gives more than an energy."""
        return self.tally.columns is not None and not self.tally.columns.is_plain

    def expected_gain(self) -> float:
        """How much lower the energy can still go in this run, as far as it can tell."""
        if self.collapses_anywhere and len(energies := self.tally.energies):
            return float(np.sort(energies)[len(energies) // 2] - energies.min())
        return self.opt._scheme.expected_gain()

    def slack(self) -> float:
        """How much lower the energy can be at points that are only feasible to the tolerance."""
        merit, columns = self.opt._scheme.merit, self.tally.columns
        return 0.0 if merit is None or columns is None else 2 * merit.slack(columns)

    def status(self) -> Status:
        return self.opt._scheme.status(self.opt._current_setup())

    def patience(self) -> float:
        """How many steps without progress mean that the run has stagnated."""
        return self.opt._scheme.patience(self.opt._current_setup())

    @property
    def random(self) -> bool:
        """Whether the objective was seen to be random."""
        return self.opt._scheme.random

    @property
    def noise(self) -> float:
        """How far the best energy may be off by the noise measured where this run has ended."""
        ended = self.scheme.local
        return 0.0 if ended is None else verdict.excused(ended.problem, ended.state)

    @property
    def knows_curvature(self) -> bool:
        """Whether the run's model has its Hessian from residuals or by measurement."""
        ended = self.scheme.local
        measured = ended is not None and len(ended.state.y) > 0
        return bool(ended and measured and verdict.knows_curvature(ended.problem, ended.state))

    def proven_floor(self) -> float:
        """The energy below which nothing lies near this run's end, if its model can vouch so."""
        ended = self.scheme.local
        if ended is None or self.status() is not Status.SOLVED or self.far_out().any():
            return math.inf
        return verdict.proven_floor(ended.problem, ended.state) - self.slack()

    def consensus_samples(self) -> Array:
        """The energies of those rows of the last swarm that held the consensus before it."""
        return self.tally.energies[self.opt._scheme.consensus_rows]

    def diagnostics(self) -> dict[str, float]:
        """Scalars about the last step, by tag."""
        scheme = self.opt._scheme
        return {
            "swarm/effective_size": scheme.effective_size,
            "swarm/distance_moved": float(on_host(scheme.consensus.dist(self.opt._start.centre))),
            **scheme.diagnostics(),
        }

    # What can be done to it.

    def use(self, evaluator: Evaluator) -> None:
        self.opt._evaluator = evaluator

    def guide(self, gap: float = 0.0) -> None:
        """Say that a search makes the steps, to which a gain below `gap` is of no interest."""
        self.opt._setup.guide = Guide(self.start, gap)

    def hasten(self) -> None:
        """Have a run that has made no step yet begin with a local model, if its scheme can."""
        self.guide()
        with uninterrupted(), ambient.suspended():
            self.scheme.hasten(self.opt._current_setup())
            self.opt._adopt(self.scheme)

    def evaluate(self, closure: Callable[..., Any], points: Tensor, purpose: Purpose) -> Evaluation:
        """Evaluate (N, M) points, and leave the optimizer as it is."""
        return self.opt._evaluate(closure, points, purpose)[0]

    def admitted(self, points: Array) -> Tensor:
        """(N, M) points from the host as the swarm would hold them, inside the admissible set."""
        like = self.scheme.swarm
        admitted = torch.from_numpy(points).to(like.dtype, copy=True).to(like.device)
        return self.opt._scheme.confine(admitted if self.box is None else self.box.clamp_(admitted))

    def offer(self, evaluation: Evaluation, points: Tensor) -> None:
        """Let the best of points that were evaluated on the side become the tally's best."""
        self.tally.consider(evaluation, points)

    @property
    def scheme(self) -> Scheme:
        """That of the present run. A restart leaves it as it is, and makes another."""
        return self.opt._scheme

    def adopt(self, scheme: Scheme, prepare: Callable[[Setup], None]) -> None:
        """Go on with another optimizer's `scheme`, once `prepare` has made it ready to propose."""
        with uninterrupted(), ambient.suspended():
            prepare(self.opt._setup)
            scheme.propose(self.opt._setup)
            self.opt._adopt(scheme)

    def restart(self, particles: int, start: Start | None = None) -> None:
        """Begin a new run, by default from the same start. The tally carries on."""
        with uninterrupted():
            self.opt._launch(start or self.start, particles)
            self.hasten()
