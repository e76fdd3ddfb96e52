"""All that the method carries from one iteration to the next."""

import math
from enum import Enum
from functools import partial

import numpy as np

from torchcbo.fields import saved, stored
from torchcbo.local.arrays import Array, Mask, Modes, known, norm
from torchcbo.local.problem import DOUBLE, Problem

# The length of the first differences, in units: long enough for outputs of six digits.
FIRST_LENGTH = 1e-3
# Outputs that need longer differences than this are inexact.
_EXACT_LENGTH = 1e-4
# Beyond this they are rough, and their noise is worth averaging if it is random.
_ROUGH_LENGTH = 1e-2
# A gain is negligible below this share of both the value and the gain so far,
_OF_VALUE = 1e-10
# A fit with zero residuals ends at this share of the gain so far,
_OF_GAIN = 1e-24
# once its softest mode is also known to this share of a unit. A far start alone excuses nothing.
_OF_UNIT = 1e-8
# Random noise hides this many times less from a model of many points than from one trial.
_AVERAGED = 30


class Ending(Enum):
    """How the method ended. Only the first says that x is a minimum."""

    CONVERGED = "converged"
    UNSURE = "unsure"  # next to nothing is promised, but the model has not been borne out
    STALLED = "stalled"  # there is more to gain, but its steps don't find it
    KINKED = "kinked"  # the outputs have a corner at x
    FLAT = "flat"  # nothing is promised, but an unknown moves no output
    NOISY = "noisy"  # random noise hides any further gain
    INFEASIBLE = "infeasible"  # no step lessens the constraints' miss
    FAILED = "failed"  # there are no outputs at the start, or the arithmetic overflowed


@stored("local scouts")
class Scouts:
    """For each scout, a band of dormant modes, and the outputs' first and second derivatives along
    one random direction in that band, in units."""

    bands: Mask = saved("bands", "n M")
    slopes: Array = saved("slopes", "n T")
    bends: Array = saved("bends", "n T")


@stored("local state")
class State:
    """M unknowns, of which A are active, and T outputs. Arrays are replaced and never changed, so
    a shallow copy keeps a state.

    Attributes:
        x, y: the iterate and its outputs. T is zero until the first measurement.
        first_value: the objective at the start.
        jacobian: of the outputs by the active modes, as measured at `measured_at`.
        bends: their second derivatives along those modes; NaN where unknown.
        hessians: their whole Hessians in the first h active modes, if ever measured.
        waited: rounds of the workers since then.
        moves, turns: the secants since then: moves between two Jacobians, and the changes of the
            Jacobian over them. A turn is NaN in the modes that were opened later.
        residuals_bend: whether the last secant showed much curvature that Gauss-Newton lacks.
        brought: if the last trial has brought the Jacobian at x along, its share of the step.
        matrix, stiffness: the last model's Hessian, in units, unless that is too large to form;
            and its diagonal.
        weights: of the outputs in the Lagrangian.
        steepness, misses: of each constraint, when the last model was built.
        penalty: the weight of the constraints' miss in the merit.
        radius: of the trust region, in units.
        noise: the deviation of each output from a smooth function.
        length: of a forward difference, in units, which suits that noise.
        varies: whether x has given other outputs when it was evaluated again.
        repeats: how often each point is evaluated; zero unless such noise is worth averaging.
        gain: the fall of the merit in the last iteration.
        promise, dormant_gain: what the last model and the last scouts expected to be left.
        solved: whether the last step's convex program was.
        checking: whether this iteration may end the run, and so measures with more care.
        idle: iterations in a row that have gained nothing.
        gap: the caller's: a gain that is of no interest.
        pace: the caller's: the share of each step that is taken.
    """

    x: Array = saved("x", "M", finite=True)
    active: Modes = saved("active", "A")
    y: Array = saved("y", "T")
    first_value: float = saved("first_value", default=0.0)
    jacobian: Array = saved("jacobian", "T A")
    measured_at: Array = saved("measured_at", "M", finite=True)
    bends: Array = saved("bends", "T A")
    hessians: Array | None = saved("hessians", "T h h", default=None)
    waited: int = saved("waited", default=0)
    moves: Array = saved("moves", "s A")
    turns: Array = saved("turns", "s T A")
    residuals_bend: bool = saved("residuals_bend", default=False)
    brought: float = saved("brought", default=0.0)
    matrix: Array | None = saved("matrix", "m m", default=None)
    stiffness: Array = saved("stiffness", "m", default_factory=partial(np.empty, 0))
    scouts: Scouts | None = saved("scouts", default=None)
    weights: Array = saved("weights", "T")
    steepness: Array = saved("steepness", "c", default_factory=partial(np.empty, 0))
    misses: Array = saved("misses", "c", default_factory=partial(np.empty, 0))
    penalty: float = saved("penalty", default=0.0)
    radius: float = saved("radius", default=1.0)
    noise: Array = saved("noise", "T")
    length: float = saved("length", finite=True, default=FIRST_LENGTH)
    varies: bool = saved("varies", default=False)
    repeats: int = saved("repeats", default=0)
    gain: float = saved("gain", default=math.inf)
    promise: float = saved("promise", default=math.inf)
    dormant_gain: float = saved("dormant_gain", default=0.0)
    solved: bool = saved("solved", default=True)
    checking: bool = saved("checking", default=False)
    iteration: int = saved("iteration", default=0)
    idle: int = saved("idle", default=0)
    ending: Ending | None = saved("ending", default=None)
    gap: float = saved("gap", default=0.0)
    pace: float = saved("pace", finite=True, default=1.0)

    @staticmethod
    def at(x: Array, active: Modes) -> "State":
        """Before anything is measured."""
        size, nothing = len(active), np.empty(0)
        return State(
            x=x,
            active=active,
            y=nothing,
            jacobian=np.empty((0, size)),
            measured_at=x,
            bends=np.empty((0, size)),
            moves=np.empty((0, size)),
            turns=np.empty((0, 0, size)),
            weights=nothing,
            noise=nothing,
        )

    def take_first_outputs(self, problem: Problem, y: Array) -> None:
        """Give the arrays their sizes. No slope is known yet."""
        parts, shape = problem.parts, (len(y), len(self.active))
        self.y, self.first_value, self.noise = y, parts.value(y), parts.eps * np.abs(y)
        self.jacobian, self.bends = np.zeros(shape), np.full(shape, np.nan)
        self.measured_at = self.x
        self.turns, self.weights = np.empty((0, *shape)), np.eye(1, len(y))[0]
        self.steepness = np.zeros(parts.constraints)
        self.misses = np.full(parts.constraints, math.inf)

    def open(self, modes: Modes, jacobian: Array, bends: Array) -> None:
        """Make dormant `modes` active, given their columns."""
        self.active = np.concatenate([self.active, modes])
        self.jacobian = np.hstack([self.jacobian, jacobian])
        self.bends = np.hstack([self.bends, bends])
        self.moves = np.hstack([self.moves, np.zeros((len(self.moves), len(modes)))])
        unknown = np.full((len(self.moves), *jacobian.shape), np.nan)
        self.turns = np.concatenate([self.turns, unknown], axis=2)

    @property
    def inexact(self) -> bool:
        """Whether the outputs have lost so many digits that differences are shaped for noise."""
        return self.length > _EXACT_LENGTH

    @property
    def rough(self) -> bool:
        return self.length > _ROUGH_LENGTH

    def damage(self) -> str | None:
        whole = 0 if self.hessians is None else self.hessians.shape[1]
        fits = max(len(self.stiffness), whole, 1) <= len(self.active)
        return None if fits else "a Hessian has more modes than are active"


def dormant_modes(problem: Problem, state: State) -> Modes:
    """Those that may move and are not active, in the problem's order."""
    if len(state.active) == len(problem.order):
        return problem.order[:0]
    active = np.zeros(len(state.x), dtype=bool)
    active[state.active] = True
    return problem.order[~active[problem.order]]


def are_misfits(problem: Problem, state: State) -> bool:
    """Whether there are only residuals and absolute values, whose slopes tell their curvature."""
    parts = problem.parts
    measured = len(state.y) > 0 and parts.total > 1
    return measured and not (state.y[0] or parts.constraints)


def violation(problem: Problem, state: State, y: Array) -> float:
    """How far the outputs `y` are from meeting the constraints, in units."""
    return norm(problem.parts.misses(y) / state.steepness) if problem.parts.constraints else 0.0


def merit(problem: Problem, state: State, y: Array) -> float:
    """The objective and a penalty, by which trials are judged; infinite for a failure."""
    value = problem.parts.value(y) + state.penalty * violation(problem, state, y)
    return value if math.isfinite(value) else math.inf


def noise_in_value(problem: Problem, state: State) -> float:
    """How far the noise moves the merit at x."""
    parts, weights = problem.parts, state.weights.copy()
    weights[parts.fits] = state.y[parts.fits]
    if parts.constraints and state.penalty:
        close = state.y[parts.limits] > -state.noise[parts.limits]
        close[: parts.zero] = True
        weights[parts.limits] = np.where(
            close, state.penalty / state.steepness, weights[parts.limits]
        )
    return norm(weights * state.noise)


def unresolved(problem: Problem, state: State) -> float:
    """A gain that is lost in the noise, or in the last digits of the value."""
    value = problem.parts.value(state.y)
    gained = abs(state.first_value - value)
    noise = noise_in_value(problem, state) / (_AVERAGED if state.repeats else 1)
    softest = state.stiffness[state.stiffness > 0].min(initial=math.inf)
    floor = min(_OF_GAIN * gained, _OF_UNIT**2 * softest)
    return max(noise, _OF_VALUE * min(abs(value), gained), floor)


def blurred(problem: Problem, state: State) -> float:
    """A gain that steps may fail to find: what is unresolved, or lies in the eighth digit of x."""
    sizes = problem.units(state.x)[state.active]
    digits = DOUBLE * float(np.abs(known(state.bends[0])) @ sizes**2)
    return max(unresolved(problem, state), digits)


def negligible(problem: Problem, state: State) -> float:
    """A gain that is not worth a step."""
    return max(unresolved(problem, state), state.gap)
