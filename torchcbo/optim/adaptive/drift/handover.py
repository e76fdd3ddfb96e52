"""From Gibbs steps to the drift, and back."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, as_array
from torchcbo.objectives.accuracy import Accuracy
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.gate import Gate
from torchcbo.optim.adaptive.drift.gauss_newton import GaussNewton
from torchcbo.optim.adaptive.drift.model import Outcome
from torchcbo.optim.adaptive.drift.phase import Drift
from torchcbo.optim.adaptive.drift.quasi_newton import QuasiNewton
from torchcbo.optim.adaptive.fold import fold_slopes
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.linear import row_norms
from torchcbo.optim.merit import Merit
from torchcbo.optim.scheme import Setup

# A line search shares a swarm with scouts, and needs this many particles.
_LEAST_PARTICLES = 12
# The drift starts once this many probes in a row have found a parabola.
_PARABOLAS = 2
# A drift may start where the constraints are missed this many times more than at the centre.
_FURTHER = 3
# After a drift that did little the next waits twice as long, so many times at most.
_MOST_DOUBLINGS, _UNPROBED_DOUBLINGS = 8, 3


def depart(gibbs: Gibbs, known: Knowledge, consensus: Tensor, setup: Setup) -> Drift | None:
    """The drift that should follow this Gibbs step, if any."""
    cloud, control, evaluation = known.cloud, known.control, gibbs.evaluation
    probed = control.parabolas >= _PARABOLAS
    # A drift that started unprobed and found no parabola is no reason to distrust the probes.
    paused = known.drift_pause and not (probed and known.tried_unprobed)
    if paused or not (setup.settings["lr"] and cloud.is_free) or known.active_status().converged:
        return None
    linear = not evaluation.columns.is_plain and GaussNewton.fits(cloud.size, evaluation.columns)
    if linear and known.may_skip_probe:
        # Terms repay a drift at once, unless the swarm has yet to find the problem's scale.
        searching = control.plateau.reached or 0 < control.width.depth < math.inf
        return None if searching else _on_terms(gibbs, known, setup)
    # The fold bends a parabola, so beside a bound the probes can't tell, and the drift must try.
    blind = setup.box is not None and control.width.fitting >= 2 and not control.randomness.seen
    # A round stands still for longer than this, so a shorter run is better off without.
    worked = control.steps * known.particles >= cloud.size * gibbs.advantage(known)
    if not (probed or blind) or not worked or (known.particles < _LEAST_PARTICLES and not linear):
        return None
    if not (linear or control.is_steady(gibbs.reading)):
        return None
    frame = _frame(known, consensus, evaluation, known.particles - 1, setup)
    shape, curvature = cloud.shape(), cloud.bend(gibbs.reading)
    slopes = _fold_slopes(frame, shape, known, setup)
    if not (probed or slopes.min() < 1) or not 0 < curvature < math.inf:
        return None
    if linear:  # Under randomness a new Jacobian would only undo the averaging of the last.
        random = control.randomness.seen and control.randomness.averaged > 0
        return None if random else _on_terms(gibbs, known, setup)
    gate = Gate.PROBED if probed else Gate.UNPROBED
    model = QuasiNewton.begin(frame, (shape.T * slopes).T, curvature, gate)
    model.suspects_noise = probed and (known.tried_unprobed or not known.drift_failures)
    return Drift.of(frame, model)


def _on_terms(gibbs: Gibbs, known: Knowledge, setup: Setup) -> Drift:
    """A Gauss-Newton drift, from a particle of the swarm just evaluated."""
    evaluation, particle = gibbs.evaluation, gibbs.evaluation.leader
    if evaluation.violations is not None:  # A young merit can't be trusted far from feasible.
        misses = np.maximum(evaluation.violations, evaluation.columns.tolerance)
        allowed = _FURTHER * misses[gibbs.reading.rows["centre"]].min(initial=math.inf)
        particle = int(np.where(misses <= allowed, evaluation.energies, math.inf).argmin())
    room = 0 if setup.elastic else known.particles - 1
    frame = _frame(known, gibbs.particles[particle], evaluation, room, setup)
    frame.here = evaluation.table[particle].copy()
    # A first swarm that looked too wide is no reason for a short first step: a trial will tell.
    width = max(known.cloud.step_size(), 1.0 if known.control.steps == 1 else 0.0)
    return Drift.of(frame, GaussNewton.begin(frame, evaluation.columns, width))


def land(drift: Drift, known: Knowledge, merit: Merit | None, point: Tensor, setup: Setup) -> None:
    """Bring the cloud to the `point` where the drift ended."""
    frame, model = drift.frame, drift.model
    if model.outcome is not Outcome.FLAGGED:  # else the cloud knows the constraints better
        shape = None if model.outcome is Outcome.BROKEN else model.shape(frame, merit)
        if shape is not None:
            shape = (shape.T / _fold_slopes(frame, shape, known, setup)).T
            shape = shape if np.isfinite(shape).all() else None
        known.cloud.land(known.unfold(point, setup), frame.active, shape, known.rng(setup, 2))
        known.control.refresh()
    known.growth.age, known.dormant_gain, known.may_skip_probe = 0, frame.dormant_gain, False
    if isinstance(model, GaussNewton):
        known.control.randomness.averaged += model.averaging.rounds
    # A model of the merit has solved for one set of multipliers only.
    known.solved = model.outcome is Outcome.SOLVED and (merit is None or model.reads_terms)
    unprobed = isinstance(model, QuasiNewton) and model.gate is Gate.UNPROBED
    # An unprobed try costs a single step, so it is repeated more often, and counted apart.
    failures = known.drift_failures * (unprobed == known.tried_unprobed) + 1
    most = _UNPROBED_DOUBLINGS if unprobed else _MOST_DOUBLINGS
    little = model.outcome is Outcome.BROKEN or model.did_little
    known.drift_failures, known.tried_unprobed = min(failures, most) * little, unprobed
    round_steps = max(2, min(drift.steps, 2 * frame.size // known.particles))
    known.drift_pause = round_steps * 2**known.drift_failures


def _frame(
    known: Knowledge, point: Tensor, evaluation: Evaluation, room: int, setup: Setup
) -> Frame:
    box, (active, dormant, prior) = setup.box, known.cloud.modes_and_prior()
    return Frame(
        centre=as_array(point),
        prior=prior,
        active=active,
        dormant=dormant,
        lower=None if box is None else as_array(box.lower),
        upper=None if box is None else as_array(box.upper),
        single=point.dtype == torch.float32,
        accuracy=Accuracy(eps=evaluation.eps),
        room=room,
        lr=setup.settings["lr"],
        seed=known.seed_for(setup),
    )


def _fold_slopes(frame: Frame, shape: Array, known: Knowledge, setup: Setup) -> Array:
    """(A,) how much the fold shrinks a swarm of this shape at the frame's centre."""
    if setup.box is None or known.margin is None:
        return np.ones(1)
    widths = np.zeros(len(frame.centre))
    widths[frame.active] = shape if shape.ndim == 1 else row_norms(shape)
    return fold_slopes(frame.centre, widths * frame.prior, setup.box, known.margin)[frame.active]
