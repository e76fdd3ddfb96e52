"""The most probable point in one basin, and the Gaussian about it.

`converge` is the local method with another way of measuring: a `Survey` buys only the columns that
the next step, or in the end the error bars, need. Its gap is absolute, since a gain of 1/2 is a
deviation. It takes no step after the last survey, so the Jacobian is that at x.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.edges import Edges
from torchcbo.inverse.forward import OUT_OF_BUDGET, Forward, OutOfLimits, Unfinished
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.slopes import Noise
from torchcbo.inverse.steps import Descent
from torchcbo.inverse.survey import NEAR, Survey, units_at
from torchcbo.inverse.tangent import FittedError, Step, Tangent, typical_size

# A point from which no step succeeds is a minimum if it promises less than half a deviation.
_STALLED_GAP = 0.1
# A fitted error below so many times the model's own noise is that noise, and not the data's.
_ABOVE_NOISE = 10.0
# A descent may yet gain so many times what its next step promises.
_HOPE = 30
# The most surveys.
_ROUNDS = 100
# Noise that may move the answer by more than this squared number of deviations spoils it.
_MOST_BLUR = 0.5
# The spacing of the line on which noise is heard: at the start in units, and later in deviations.
_FIRST_SPACING, _SPACING = 1e-5, 0.02
# With fewer data than this, one line may hear far too little by chance. So if it hears so many
# errors, lines follow with these multiples of its spacing.
_FEW_DATA, _AUDIBLE, _FURTHER_LINES = 8, 0.003, (-1.0, 0.7, -0.7)
# Noise is heard anew once the residuals have fallen by this factor.
_FALLEN = 1e3
# A survey gets one of so many parts of the budget, unless that is too few for all its columns.
_PARTS = 3
# The evaluations that the last survey leaves, for steps and for the check of the Gaussian.
_RESERVE = 16

# Is told the count of earlier surveys, and the least energy that the descent may yet reach.
GivesUp = Callable[[int, float], bool]


@dataclass(eq=False)
class Laplace:
    """The best point so far, its residuals, and the last Jacobian measured on the way.

    The residuals are in units of the given error. With `fit_error`, the likelihood's factor is
    fitted along the way; `fitted` stays None if the data can't tell it. `helper` is a cheaper model
    whose residuals change much like these. `path` has the count of evaluations, and the energy for
    the given error, at each point.
    """

    forward: Forward
    likelihood: Likelihood
    z: Array
    fit_error: bool = False
    residuals: Array = field(default_factory=partial(np.empty, 0), kw_only=True)
    converged: bool = False
    fitted: FittedError | None = None
    tangent: Tangent | None = None
    helper: Forward | None = None
    path: list[tuple[int, float]] = field(default_factory=list)
    logarithms: list[int] = field(default_factory=list)  # for `edges`, also under other priors

    def __post_init__(self) -> None:
        if not len(self.residuals):
            self.residuals = np.full(self.forward.data.count, math.nan)

    @property
    def energy(self) -> float:
        return float(self.likelihood.energies(self.z, self.residuals))

    @property
    def weights(self) -> Array:
        """(D,) those of the residuals in `gaussian`."""
        return self.likelihood.curvature_weights(self.residuals)

    @property
    def linear(self) -> Tangent:
        """The `tangent`, where there must be one."""
        assert self.tangent is not None
        return self.tangent

    @cached_property
    def gaussian(self) -> Gaussian:
        """The Gaussian approximation about z. Read it only once `converge` is over."""
        return self.linear.gaussian(self.weights)

    @cached_property
    def edges(self) -> Edges:
        """What keeps the distributions of numbers exact in the draws. Read it as `gaussian`."""
        prior, step = self.forward.prior, self.step().move
        return Edges(prior, self.z, self.gaussian, self.linear.z, step, self.logarithms)

    def step(self) -> Step:
        """To the minimum of the linear model."""
        return self.linear.step(self.z, self.residuals, self.likelihood)

    def bends(self, offsets: Array, residuals: Array) -> Array:
        """What is not linear in the (N, D) `residuals` at (N, dim) `offsets`, in errors."""
        missed = residuals - self.residuals - self.linear.change(offsets)
        return self.linear.whitened(missed, self.weights)

    def choose_logarithms(self) -> None:
        """Spend an evaluation on each skewed distribution, if the budget allows."""
        with suppress(Unfinished):
            self.logarithms = self.edges.choose_logarithms(
                lambda z: self.linear.whitened(self.forward(z) - self.residuals, self.weights)
            )

    def converge(self, random: np.random.Generator, gives_up: GivesUp | None = None) -> None:
        """Return at a minimum, with the Jacobian there, or else raise `Unfinished`.

        The columns of a `tangent` that is given count as old ones. It also returns, but not
        `converged`, if the caller `gives_up`.
        """
        survey = self._begin(random)
        try:
            self._iterate(survey, random, gives_up)
        except (OutOfLimits, KeyboardInterrupt):
            if self.tangent is not None and self.tangent.unseen is None:
                self.tangent = replace(self.tangent, unseen=survey.unseen(self.step()))
            raise

    def _iterate(
        self, survey: Survey, random: np.random.Generator, gives_up: GivesUp | None
    ) -> None:
        """Survey, see whether that was the last, and step."""
        descent, stalled, heard_at = Descent(), False, np.linalg.norm(self.residuals)
        for count in range(_ROUNDS):
            is_last = self._allow(survey)
            step = self._linearize(survey, random, renew=stalled)
            blur, is_cut = survey.blur(step), self.linear.unseen is not None
            is_near = step.gain < NEAR + 2 * blur and not is_cut
            if gives_up and gives_up(count, self.energy - _HOPE * (step.gain + survey.hidden)):
                return
            if is_near and self.fit_error and self.fitted is None:  # the data can't tell it
                self.fit_error, self.likelihood = False, replace(self.likelihood, factor=1.0)
                continue
            if is_near and not survey.careful and not survey.is_exact(step):
                survey.careful, survey.noise = True, self._hear(step, random)
                continue
            if is_near and blur > _MOST_BLUR:
                raise Unfinished(_too_noisy(survey.noise.size(step.weights), len(self.residuals)))
            if is_near and step.gain <= survey.tolerance + 2 * blur:
                self.converged = True
                return

            for z, residuals in descent.points(survey, step, random):
                self._move(z, residuals)
            if is_cut and is_last:
                raise OutOfLimits(OUT_OF_BUDGET)
            if self.z is not self.linear.z or is_cut:
                stalled = False
            elif is_near and step.gain <= _STALLED_GAP + 2 * blur:
                self.converged = True
                return
            elif stalled:
                break
            else:  # suspect all that was taken on trust
                stalled, descent, survey.careful = True, Descent(), True
                survey.noise = survey.noise.or_louder(self._hear(step, random))
            if _FALLEN * np.linalg.norm(self.residuals) < heard_at and blur > survey.tolerance:
                survey.noise = self._hear_at_first(random)[0]
                heard_at = np.linalg.norm(self.residuals)
        raise Unfinished(
            f"Not converged: the slope at x promises a gain of {step.gain:.2g}, which steps don't "
            "reach. The model may have a kink there, or fail just beyond it."
        )

    def _begin(self, random: np.random.Generator) -> Survey:
        noise, z, residuals = self._hear_at_first(random)
        self._move(z, residuals)
        if self.fit_error and self.tangent is None and (guess := typical_size(residuals)):
            self.likelihood = replace(self.likelihood, factor=guess)
        nothing = np.empty(0, np.int64)
        tangent = self.tangent or Tangent(z, nothing, np.empty((0, len(residuals))), np.empty(0))
        return Survey(self.forward, replace(tangent, z=z), residuals, noise, nothing)

    def _move(self, z: Array, residuals: Array) -> None:
        self.z, self.residuals = z, residuals
        given = replace(self.likelihood, factor=1.0)
        self.path.append((self.forward.evaluations, float(given.energies(z, residuals))))

    def _allow(self, survey: Survey) -> bool:
        """Give the survey its part of the budget. Returns whether that is all that is left."""
        left, workers = self.forward.evaluator.remaining - _RESERVE, self.forward.workers
        part = left / _PARTS
        is_last = part < max(len(survey.tangent.modes), _RESERVE)
        if workers < part < math.inf:
            part -= part % workers
        survey.until = self.forward.evaluations + (left if is_last else part)
        return is_last

    def _linearize(self, survey: Survey, random: np.random.Generator, renew: bool) -> Step:
        """Measure at z, and fit the error, until the step is known well enough."""
        survey.move_to(self.z, self.residuals)
        survey.begin(survey.tangent.step(self.z, self.residuals, self.likelihood), random, renew)
        while True:
            self.tangent = survey.tangent
            if self.fit_error:
                self._refit_error(survey.noise)
            if not survey.improve(step := self.step()):
                break
        if self.tangent is survey.tangent:
            return step
        self.tangent = survey.tangent
        return self.step()

    def _refit_error(self, noise: Noise) -> None:
        least = _ABOVE_NOISE * math.sqrt(np.square(noise.deviations).mean())
        self.fitted = self.linear.fit_error(self.z, self.residuals, self.likelihood, least)
        if self.fitted is not None:
            self.likelihood = self.fitted.likelihood

    def _hear_at_first(self, random: np.random.Generator) -> tuple[Noise, Array, Array]:
        direction = sizes_of(self.forward) * random.uniform(0.5, 1.5, len(self.z))
        direction *= random.choice([-1, 1], len(self.z))
        return Noise.heard(self.forward, self.z, direction, _FIRST_SPACING)

    def _hear(self, step: Step, random: np.random.Generator) -> Noise:
        """Along a draw from the posterior. An input that the model reads with so few digits that
        its column is zero has its prior's deviation, and so its stairs show on this line."""
        draw = step.gaussian.shrunk(random.choice([-1.0, 1.0], len(self.z)))
        draw /= max(np.abs(draw / units_at(self.z)).max(), 1)
        noise = Noise.heard(self.forward, self.z, draw, _SPACING)[0]
        if len(self.residuals) < _FEW_DATA and noise.size(step.weights) > _AUDIBLE:
            for share in _FURTHER_LINES:
                noise = noise.or_louder(
                    Noise.heard(self.forward, self.z, draw, share * _SPACING)[0]
                )
        return noise


def sizes_of(forward: Forward) -> Array:
    """(dim,) a prior deviation; or less, for an unknown whose prior is wider than it is large."""
    prior = forward.prior
    sizes = np.abs(prior.centre[prior.free]) / prior.spread
    return np.where((sizes > 0) & (sizes < 1), sizes, 1)


def _too_noisy(noise: float, count: int) -> str:
    return (
        "The model is too noisy or rough for error bars: near x its predictions scatter by "
        f"{noise / math.sqrt(count):.2g} times error. Tighten its tolerances, use float64, or add "
        "that scatter to error."
    )
