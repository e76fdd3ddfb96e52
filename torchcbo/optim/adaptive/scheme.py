"""`AdaptiveCBO`'s scheme: one phase at a time has the swarm, and `following` says which."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo import local
from torchcbo.host import Array, is_small
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.cloud import patience_for
from torchcbo.optim.adaptive.covariance import FULL_LIMIT
from torchcbo.optim.adaptive.drift import Drift, can_model
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.given import Given, Resumed
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.linear import finest_width
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.ripples import Chords
from torchcbo.optim.adaptive.survey import Survey
from torchcbo.optim.merit import Merit
from torchcbo.optim.scheme import Scheme, Setup, Status, variance_about
from torchcbo.optim.start import Start
from torchcbo.optim.weights import effective_size, weighted_mean
from torchcbo.schema import saved, stored

# On one number, the drift starts once this many probes in a row have found a parabola.
_PARABOLAS = 2
# It may start where the constraints are missed this many times more than at the centre.
_FURTHER = 3


def following(phase: Phase, known: Knowledge, consensus: Tensor, setup: Setup) -> Phase:
    """The phase that follows one that is done."""
    match phase:
        case Gibbs() if _is_drift_due(phase, known, setup):
            return _depart(phase, known, setup)
        case Gibbs():
            return (known.has_dormant and _grow(phase, known, setup)) or Gibbs()
        case Drift():
            phase.land(known, consensus, setup)
        case Resumed():
            phase.land(known, setup)
        case Given():
            known.cloud.recentre(known.unfold(consensus, setup))
    return Gibbs()


def may_drift(known: Knowledge, setup: Setup) -> bool:
    return bool(setup.settings["lr"]) and not known.drift_pause


def _is_drift_due(gibbs: Gibbs, known: Knowledge, setup: Setup) -> bool:
    cloud, control, columns = known.cloud, known.control, gibbs.evaluation.columns
    if not may_drift(known, setup) or known.active_status().converged:
        return False
    if not can_model(cloud.size, columns.summed()):
        return False
    on_terms = not columns.is_plain and can_model(cloud.size, columns)
    if on_terms and known.may_skip_probe:
        # Terms repay a drift at once, unless the swarm has yet to find the problem's scale.
        return not (control.plateau.reached or 0 < control.width.depth < math.inf)
    # A Jacobian stands still for longer than this, so a shorter run is better off without.
    worked = control.steps * known.particles >= cloud.size
    if control.parabolas < _PARABOLAS or not worked:
        return False
    if on_terms:  # under randomness a new Jacobian would only undo the averaging so far
        return not (control.randomness.seen and control.randomness.averaged > 0)
    return control.is_steady(gibbs.reading)


def _depart(gibbs: Gibbs, known: Knowledge, setup: Setup) -> Drift:
    """A first drift on `Terms` starts from the best particle. Any other starts from the centre,
    where its slopes can be compared with the swarm's."""
    columns, centre = gibbs.evaluation.columns, gibbs.particles[gibbs.reading.rows["centre"]]
    if (known.may_skip_probe and not columns.is_plain) or not len(centre):
        return Drift.at(_best_particle(gibbs), known, columns, setup)
    drift = Drift.at(centre[0], known, columns, setup)
    drift.chords = Chords.of(gibbs)
    return drift


def _best_particle(gibbs: Gibbs) -> Tensor:
    """Of the swarm just evaluated. A young merit can't be trusted far from the constraints."""
    evaluation, best = gibbs.evaluation, gibbs.evaluation.leader
    if evaluation.violations is not None:
        misses = np.maximum(evaluation.violations, evaluation.columns.tolerance)
        allowed = _FURTHER * misses[gibbs.reading.rows["centre"]].min(initial=math.inf)
        best = int(np.where(misses <= allowed, evaluation.energies, math.inf).argmin())
    return gibbs.particles[best]


def _grow(phase: Gibbs, known: Knowledge, setup: Setup) -> Survey | None:
    """Open the next modes if the last ones mattered; else perhaps send out scouts."""
    cloud, growth, deviations = known.cloud, known.growth, known.cloud.deviations()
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
    def begin(start: Start, particles: int, setup: Setup, width: float = 1.0) -> "AdaptiveScheme":
        known = Knowledge.at(start, particles, setup, width)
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
        return isinstance(self.phase, Drift | Resumed)

    @property
    def active_modes(self) -> int:
        return self.phase.active_modes(self.known)

    @property
    def modelled(self) -> bool:
        return isinstance(self.phase, Drift) or self.known.solved

    @property
    def local(self) -> local.Run | None:
        return self.phase.run if isinstance(self.phase, Drift) else self.known.local

    def hasten(self, setup: Setup) -> None:
        known = self.known
        # A network may be on minibatches, and a wide cloud's first Jacobian is a long wait.
        suits = known.headroom is None and known.cloud.size <= FULL_LIMIT
        if suits and known.may_skip_probe and type(self.phase) is Gibbs and may_drift(known, setup):
            self.phase = Drift.at(self.consensus, known, None, setup)
            self.propose(setup)

    def observe(self, evaluation: Evaluation, setup: Setup) -> None:
        # Failed particles bring inf and NaN, which the parts let through their comparisons.
        with np.errstate(all="ignore"):
            phase, known = self.phase, self.known
            ranked = evaluation if isinstance(phase, Drift) else self.ranked(evaluation)
            if isinstance(phase, Gibbs):
                phase.particles, self.consensus_rows = self.swarm, phase.rows(known)["centre"]
            else:
                self.consensus_rows = slice(0)
            consensus = phase.observe(known, ranked, setup)
            if isinstance(phase, Gibbs):
                phase.particles = self.swarm.clone()  # forming the consensus spends the swarm
                self._adapt_merit(phase, evaluation)
            self._form_consensus(consensus, setup)
            if phase.done:
                self.phase = following(phase, known, self.consensus, setup)
                if isinstance(phase, Drift) and known.solved and evaluation.columns.constraints:
                    self.merit = Merit.at_solution(phase.run.problem, phase.run.state)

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
        return patience_for(self.known.saved_cloud.size, self.known.particles)

    @property
    def random(self) -> bool:
        averaged = self.local is not None and self.local.state.repeats > 0
        return averaged or self.known.control.randomness.seen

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
        return variance_about(centre, swarm)
    offsets = (swarm.numpy() - centre.numpy()).ravel()
    return torch.from_numpy(np.asarray(offsets.dot(offsets) / len(swarm), offsets.dtype))
