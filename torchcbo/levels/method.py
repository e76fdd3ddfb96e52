"""How `minimize` works on a corrected model: by the local method, with the coarse Hessian."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchcbo import local
from torchcbo.host import Array, Modes
from torchcbo.levels.correction import PROBES, Corrected, Model, distortion, signs
from torchcbo.local import Ending, Problem, State
from torchcbo.local.arrays import row_norms
from torchcbo.local.differences import LONGEST, derivatives, length_for, multiples
from torchcbo.local.scouts import bands_to_scout
from torchcbo.local.state import merit, unresolved

# The shares of what is allowed that a step may still promise, and that probes may find hidden.
_PROMISED, _HIDDEN = 0.1, 0.5
# The probes of the dormant modes come in sets of so many. After each set they may have found this
# share of what is allowed, and no more sets follow once they have found the last.
_OF_DORMANT, _DORMANT, _HOPELESS = 3, (0.5, 0.6, 0.7), 2.0
# With probes so long, a fine model that doesn't respond to them fails the test.
_REACH = 3.0
# The residuals' slope in any one direction may be off by this share, and so its curvature by 4.
_DISTORTION = 0.5
# An equality is as firm as an inequality whose multiplier is so many times what is allowed.
_FIRM = 1e6


def resumed(state: State, x: Array, y: Array) -> State:
    """With the same modes and curvature, on another objective that gives `y` at `x`."""
    anew = replace(state, x=x, y=y, measured_at=x, radius=max(state.radius, LONGEST))
    return replace(anew, ending=None, checking=False, brought=0.0, idle=0, gain=0.0)


@dataclass
class LocalMethod:
    """It opens no modes, since a coarse model can be exploited in those that it doesn't resolve.

    Attributes:
        allowed: the gain that may be left.
        may_buy: whether columns may still be bought. All active ones are, once at most.
        hidden: the gain that the last probes have found.
    """

    problem: Problem
    state: State
    allowed: float
    may_buy: bool
    hidden: float = 0.0
    _before: State = field(init=False)
    _length: float = field(init=False)

    def next_point(self, model: Corrected) -> Array | None:
        problem, gap = replace(self.problem, order=self.state.active), _PROMISED * self.allowed
        run = local.Run.of(problem, replace(resumed(self.state, model.x, model.y), gap=gap / 3))

        def is_worth_a_step() -> bool:
            gain = merit(problem, run.start, model.y) - merit(problem, run.start, run.start.y)
            is_needed = not problem.parts.is_feasible(model.y) and run.start.x is not model.x
            return is_needed or gain > max(gap, unresolved(problem, run.start))

        while run.asked is not None:
            is_near = run.start.checking and problem.parts.is_feasible(run.start.y)
            if is_near and is_worth_a_step():  # only the last minimum needs the method's check
                break
            run.tell(model(run.asked))
        self._before, self.state = self.state, run.start
        return self.state.x if is_worth_a_step() else None

    def accepts(self, model: Corrected, x: Array, y: Array) -> bool:
        if merit(self.problem, self.state, y) < merit(self.problem, self.state, model.y):
            return True
        self.state = self._before  # what it has learned on the way there is false
        return False

    def probes(self, model: Corrected) -> Array | None:
        problem, state = self.problem, self.state
        if state.matrix is None or len(state.matrix) != len(state.active):
            return None
        random = np.random.default_rng([problem.seed, state.iteration, len(model.duals)])
        values, axes = np.linalg.eigh(state.matrix + self._holds())
        root = axes / np.sqrt(values.clip(self.allowed)) @ axes.T
        draws = np.zeros((PROBES, len(model.x)))
        draws[:, state.active] = signs(random, PROBES, len(root)) @ root
        self._length = self._length_for(draws)
        points = model.x + self._length * draws * problem.units(model.x)
        return problem.inside(2 * problem.inside(points) - points) - model.x  # mirrored in bounds

    def doubt(self, errors: Array) -> float:
        slopes = errors / self._length
        self.hidden = float(np.nanmean(np.square(slopes @ self.state.weights))) / 2
        off = distortion(slopes[:, self.problem.parts.fits])
        return max(self.hidden / (_HIDDEN * self.allowed), (off / _DISTORTION) ** 2)

    def columns(self, model: Corrected) -> tuple[Modes, Array]:
        problem, modes = self.problem, self.state.active[: None if self.may_buy else 0]
        self.may_buy = False
        lengths = length_for(self.state, 2) * problem.units(model.x)
        inwards = np.where(problem.upper - model.x < model.x - problem.lower, -lengths, lengths)
        return modes, inwards[modes]

    def confirms(self, model: Corrected) -> bool:
        """Whether a point that the probes have passed is a minimum, in the dormant modes too.

        The coarse model may alias those, so it only says how far to go in each band.
        """
        state, everyone = replace(self.state, checking=True), np.arange(len(model.x))
        has_converged = state.ending in (Ending.CONVERGED, Ending.UNSURE)
        if not (has_converged and (bands := bands_to_scout(self.problem, state))):
            return has_converged
        random = np.random.default_rng([self.problem.seed, state.iteration])
        members = np.array([np.isin(everyone, band) for band in bands])
        scouts = members * signs(random, *members.shape) * length_for(state, 2)
        curvatures = self._derivatives(model, model, scouts)[1] / row_norms(scouts) ** 2
        widths = np.maximum(curvatures, self.allowed) ** -0.5 @ members / members.sum(0).clip(1)
        gains: list[float] = []
        for share in _DORMANT:
            draws = widths * signs(random, _OF_DORMANT, len(widths))
            slopes, bends = self._derivatives(model, model.fine, self._length_for(draws) * draws)
            gains += (slopes**2 / np.where(bends > 0, 2 * bends, math.nan)).tolist()
            gain = self.state.dormant_gain = float(np.count_nonzero(widths) * np.mean(gains))
            if not share * self.allowed < gain < _HOPELESS * self.allowed:
                break
        return gain <= share * self.allowed

    def _derivatives(self, model: Corrected, of: Model, moves: Array) -> tuple[Array, Array]:
        """The Lagrangian's (N,) slopes and curvatures along (N, M) `moves`."""
        a, b = multiples(self.problem, model.x, moves := moves * self.problem.units(model.x))
        rises = np.split(of(model.x + np.vstack([a * moves, b * moves])) - model.y, 2)
        slopes, bends = derivatives(a, rises[0], b, rises[1])
        weights, fits = self.state.weights, self.problem.parts.fits
        return slopes @ weights, row_norms(slopes[:, fits]) ** 2 + bends @ weights

    def _length_for(self, draws: Array) -> float:
        length = _REACH * math.sqrt(2 * self.allowed) / np.count_nonzero(draws[0])
        return min(length, LONGEST / np.abs(draws).max())

    def _holds(self) -> Array:
        """(A, A) a curvature across each constraint, kink and bound that holds x.

        It is such that a slope which is too small to pull x free hides less than is allowed.
        """
        problem, state, parts = self.problem, self.state, self.problem.parts
        unit, active = problem.units(state.x)[state.active], state.active
        jacobian, forces = state.jacobian * unit, np.zeros(parts.total)
        forces[parts.kinks] = 1 - np.abs(state.weights[parts.kinks])
        forces[parts.limits] = state.weights[parts.limits]
        firm = _FIRM * math.sqrt(self.allowed * state.stiffness.max()) / state.steepness
        forces[parts.limits][: parts.zero] = firm[: parts.zero]
        room = np.minimum(problem.upper - state.x, state.x - problem.lower)[active] / unit
        pressed = state.weights @ jacobian * (room < state.length)
        rows = np.vstack([forces[:, None] * jacobian, np.diag(pressed)])
        return rows.T @ rows / (2 * self.allowed)
