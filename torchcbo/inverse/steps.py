"""Steps of the local method, on the weighted residuals and the prior, with a given Jacobian."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.survey import Survey, units_at
from torchcbo.inverse.tangent import Step, Tangent
from torchcbo.local import Parts, Problem, State, measure
from torchcbo.local.arrays import Batches
from torchcbo.local.descent import descend
from torchcbo.local.model import build_model

# The most earlier Jacobians that tell of the curvature which Gauss-Newton's matrix lacks.
_MEMORY = 5
# Up to so many modes are spanned whole, however few the data, so that all that curvature counts.
_FEW = 64
# Trials have stalled once they are this share of the first one's length, over ten.
_SHORTEST = 1e-2
# Steps go on while they promise this share of the gain that is hidden or allowed.
_WORTHWHILE = 0.03


@dataclass
class Descent:
    """What one Jacobian's steps hand on to the next one's.

    Attributes:
        radius: of the trust region; at first the length of a draw from the prior.
        gain: of the last steps.
        earlier: the last Jacobians that were measured whole.
    """

    radius: float = math.nan
    gain: float = math.inf
    earlier: list[Tangent] = field(default_factory=list)

    def points(
        self, survey: Survey, step: Step, random: np.random.Generator
    ) -> Iterator[tuple[Array, Array]]:
        """Each lower point and its residuals, until the Jacobian is spent."""
        forward, tangent, weights = survey.forward, survey.tangent, step.weights
        pull = ~forward.prior.flat
        axes = _axes(tangent, step)  # (A, dim); the method's x is the move along them
        # The prior's residuals change only within the span of these.
        pulled = np.linalg.qr((axes * pull).T)[0]

        def outputs(z: Array, residuals: Array) -> Array:
            parts = 0 * residuals[..., :1], tangent.whitened(residuals, weights), z * pull @ pulled
            return np.concatenate(parts, axis=-1)

        y, size = outputs(tangent.z, survey.residuals), len(axes)
        zeros, free, modes = np.zeros(size), np.full(size, math.inf), np.arange(size)
        problem = Problem(
            origin=zeros,
            scale=zeros + 1,
            lower=-free,
            upper=free,
            order=modes,
            parts=Parts(residuals=len(y) - 1),
            workers=min(forward.workers, (size + 1) // 2),  # with more it would measure by itself
        )
        state = State.at(zeros, modes)
        state.take_first_outputs(problem, y)
        is_whole = len(survey.fresh) == len(tangent.modes) <= size
        earlier = [one for one in self.earlier if is_whole and len(one.modes) == len(tangent.modes)]
        known = [*(one for one in earlier if one.z is not tangent.z), tangent]
        self.earlier = known[-_MEMORY:] if is_whole else []
        for one in known:  # the local method takes its secants from them
            x = (one.z - tangent.z) / units_at(tangent.z) ** 2 @ axes.T
            jacobian = outputs(axes, one.change(axes)).T
            if one is known[0]:
                state.measured_at = x
            measure.adopt(problem, state, measure.Survey(x, y, y[:0], jacobian, state.bends))

        state.weights, state.gain = np.append(1, y[1:]), self.gain
        state.residuals_bend = len(known) > 1  # either way: a poor fit may be flatter too
        state.radius = math.sqrt(len(tangent.modes)) if math.isnan(self.radius) else self.radius
        newton = float(np.linalg.norm(step.move / units_at(tangent.z)))
        state.length = _SHORTEST * min(state.radius, newton)
        state.gap = _WORTHWHILE * max(survey.hidden, survey.tolerance)
        # With repeats, a step whose gain the noise may hide is taken on trust.
        noise = np.append(survey.noise.deviations * weights, zeros)
        state.repeats, state.noise = 1, np.append(0, noise)

        tried = {zeros.tobytes(): (tangent.z, survey.residuals)}
        trials, rows, x = (
            descend(problem, state, build_model(problem, state), True, random),
            None,
            zeros,
        )
        while True:
            with np.errstate(all="ignore"):
                moves = next(trials, None) if rows is None else _sent(trials, rows)
            self.radius, self.gain = state.radius, state.gain
            if state.x is not x:
                x = state.x
                yield tried[x.tobytes()]
                if forward.workers > 1:  # a new Jacobian takes no longer than another trial
                    return
            if moves is None:
                return
            z = tangent.z + moves @ axes
            residuals = forward(z)
            tried |= {
                move.tobytes(): found for move, *found in zip(moves, z, residuals, strict=True)
            }
            rows = outputs(z, residuals)


def _sent(trials: Batches[object], rows: Array) -> Array | None:
    try:
        return trials.send(rows)
    except StopIteration:
        return None


def _axes(tangent: Tangent, step: Step) -> Array:
    """Moves of one unit, at right angles, that span the step and all that changes the residuals.

    Gauss-Newton's matrix is nearly diagonal in them, so no digits are lost by forming it.
    """
    units, modes = units_at(tangent.z), tangent.modes
    columns = tangent.whitened(tangent.columns, step.weights) * units[modes, None]
    vectors = np.linalg.svd(columns, full_matrices=len(columns.T) < len(modes) <= _FEW)[0]
    axes = np.zeros((vectors.shape[1], len(units)))
    axes[:, modes] = vectors.T
    if len(axes) < len(units):
        axes = np.linalg.qr(np.vstack([axes, step.move / units]).T)[0].T
    return axes * units
