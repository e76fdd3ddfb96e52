"""`AdaptiveCBO`'s scheme: one phase at a time has the swarm, and `following` says which."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, is_small, offset_blocks
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.drift import handover
from torchcbo.optim.adaptive.drift.gauss_newton import GaussNewton
from torchcbo.optim.adaptive.drift.phase import Drift
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.given import Given, Resumed
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.linear import finest_width, row_norms
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.survey import Survey
from torchcbo.optim.merit import Merit
from torchcbo.optim.scheme import PATIENCE, Scheme, Setup, Status, variance_about
from torchcbo.optim.start import Start
from torchcbo.optim.weights import effective_size, weighted_mean
from torchcbo.schema import saved, stored

# Learning a spectrum takes about this many evaluations for each mode, but not for ever.
_LEARNING, _LONGEST_PATIENCE = 30, 2000


def following(
    phase: Phase, known: Knowledge, merit: Merit | None, consensus: Tensor, setup: Setup
) -> Phase:
    """The phase that follows one that is done."""
    match phase:
        case Gibbs():
            drift = handover.depart(phase, known, consensus, setup)
            return drift or (known.has_dormant and _grow(phase, known, setup)) or Gibbs()
        case Drift():
            handover.land(phase, known, merit, consensus, setup)
            known.curvatures = _curvatures(phase)
        case Resumed():
            phase.land(known, setup)
        case Given():
            known.cloud.recentre(known.unfold(consensus, setup))
    return Gibbs()


def _curvatures(drift: Drift) -> Array | None:
    """(M,) the residuals' part of the Hessian's diagonal, if the model's steps have held."""
    frame, model = drift.frame, drift.model
    if not isinstance(model, GaussNewton) or not model.successes or model.gain == math.inf:
        return None
    residuals = model.linear.columns.split(model.linear.jacobian)[1]
    curvatures = np.zeros(len(frame.centre))
    curvatures[frame.active] = (row_norms(residuals) / frame.prior[frame.active]) ** 2
    return curvatures


def _grow(phase: Gibbs, known: Knowledge, setup: Setup) -> Survey | None:
    """Open the next modes if the last ones mattered; else perhaps send out scouts."""
    cloud, growth, deviations = known.nested, known.growth, known.nested.deviations()
    exhausted, on_plateau = known.active_status().converged, known.control.plateau.reached
    growth.age += 1
    growth.unscouted += 1
    if not (exhausted or on_plateau) and growth.should_open(cloud, deviations):
        modes = cloud.dormant[: max(1, cloud.size // 2)]
        known.open(modes, np.ones(len(modes)), setup)
    elif growth.should_survey(finest_width(deviations), exhausted, on_plateau):
        return Survey.after(phase.reading, known, exhausted and not growth.settled, setup)
    return None


@stored("adaptive")
class AdaptiveScheme(Scheme):
    known: Knowledge = saved("knowledge")
    phase: Phase = saved("phase", default_factory=Gibbs, revisable=True)

    @staticmethod
    def begin(start: Start, particles: int, setup: Setup) -> "AdaptiveScheme":
        known = Knowledge.at(start, particles, setup)
        phase, swarm = Gibbs() if start.swarm is None else Given(), start.swarm
        if swarm is None:
            swarm = start.centre.new_empty(particles, len(start.centre))
            phase.propose(known, swarm, setup)
        return AdaptiveScheme(
            swarm=swarm,
            consensus=start.centre.clone(),
            variance=variance_about(start.centre, swarm),
            effective_size=float(particles),
            known=known,
            phase=phase,
        )

    @property
    def particles(self) -> int:
        return self.known.particles

    @property
    def may_all_fail(self) -> bool:
        if isinstance(self.phase, Drift):
            return not self.phase.rows(self.known)["batch"].start
        return isinstance(self.phase, Resumed)

    @property
    def active_modes(self) -> int:
        return self.phase.active_modes(self.known)

    @property
    def modelled(self) -> bool:
        return isinstance(self.phase, Drift) or self.known.solved

    def curvatures(self) -> Array | None:
        return self.known.curvatures if self.known.solved else None

    def observe(self, evaluation: Evaluation, setup: Setup) -> None:
        # Failed particles bring inf and NaN, which the parts let through their comparisons.
        with np.errstate(all="ignore"):
            phase, known, ranked = self.phase, self.known, self.ranked(evaluation)
            if isinstance(phase, Gibbs):
                phase.particles, self.consensus_rows = self.swarm, phase.consensus_rows(known)
            else:
                self.consensus_rows = slice(0)
            consensus = phase.observe(known, ranked, setup)
            if isinstance(phase, Gibbs) and not evaluation.columns.is_plain:
                phase.particles = self.swarm.clone()
                self._adapt_merit(phase, evaluation)
            self._form_consensus(consensus, setup)
            if phase.done:
                self.phase = following(phase, known, self.merit, self.consensus, setup)

    def propose(self, setup: Setup) -> None:
        count = len(self.phase.rows(self.known))
        if count != len(self.swarm):
            self.swarm = self.swarm.new_empty(count, self.swarm.shape[1])
        with np.errstate(all="ignore"):
            self.phase.propose(self.known, self.swarm, setup)

    def status(self, setup: Setup) -> Status:
        known = self.known
        if known.solved:
            return Status.SOLVED
        surveyed = known.growth.settled or not known.has_dormant
        surveyed &= type(self.phase) is Gibbs
        return known.active_status() if surveyed else Status.RUNNING

    def expected_gain(self) -> float:
        return self.phase.expected_gain(self.known)

    def patience(self, setup: Setup) -> float:
        if isinstance(self.phase, Drift):
            return math.inf  # it stands still while it measures, and ends by itself
        learning = _LEARNING * self.known.cloud.size / self.known.particles
        return min(PATIENCE + learning, _LONGEST_PATIENCE)

    @property
    def random(self) -> bool:
        averaging = isinstance(self.phase, Drift) and self.phase.frame.accuracy.is_worth_averaging
        randomness = self.known.control.randomness  # which takes over what a drift has averaged
        return averaging or randomness.seen or randomness.averaged > 0

    @property
    def noise(self) -> float:
        return self.known.control.precision.noise

    def diagnostics(self) -> dict[str, float]:
        return {
            "swarm/active_dimension": self.active_modes,
            "swarm/step_size": self.phase.step_size(self.known),
        }

    def revised(self) -> None:
        self.phase = Resumed(count=len(self.swarm), point=self.consensus.clone())

    def damage(self) -> str | None:
        if self.known.particles < 2 or len(self.phase.rows(self.known)) != len(self.swarm):
            return "the swarm has not the rows that its phase claims"
        return self.phase.damage_beside(self.known)

    def _adapt_merit(self, gibbs: Gibbs, evaluation: Evaluation) -> None:
        if self.merit is None:
            return
        self.merit.learn(evaluation, gibbs.weights)
        for merit in self.merit.of(
            evaluation.table[gibbs.reading.rows["centre"]], evaluation.columns
        ):
            self.known.control.shift(merit - gibbs.reading.centre_energy)

    def _form_consensus(self, weights: Array | Tensor, setup: Setup) -> None:
        """Set the consensus and variance. It spends the swarm, to need no copy of that size."""
        swarm = self.swarm
        if isinstance(weights, Tensor):
            self.consensus, self.effective_size = weights.to(swarm.dtype).to(swarm.device), 1.0
            self.variance = _variance(swarm, self.consensus)
            return
        # Relative to one particle, so that a mode in which all agree keeps its value.
        consensus = swarm[int(weights.argmax())].clone()
        swarm.sub_(consensus)
        if weights.max() < 1:
            shift = weighted_mean(weights, swarm)
            swarm.sub_(shift)
            consensus.add_(shift)
            if setup.box is not None:
                setup.box.clamp_(consensus)
        self.consensus, self.variance = consensus, swarm.square_().sum() / len(swarm)
        self.effective_size = effective_size(weights)


def _variance(swarm: Tensor, centre: Tensor) -> Tensor:
    if not is_small(swarm):
        blocks = (offsets.ravel() for _, offsets in offset_blocks(swarm, centre))
        return sum((block @ block for block in blocks), swarm.new_zeros(())) / len(swarm)
    offsets = (swarm.numpy() - centre.numpy()).ravel()
    return torch.from_numpy(np.asarray(offsets.dot(offsets) / len(swarm), offsets.dtype))
