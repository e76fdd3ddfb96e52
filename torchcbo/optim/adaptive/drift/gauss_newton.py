"""A model of `Terms`: Gauss-Newton steps in a trust region, on a Jacobian from differences.

For residuals alone this is Levenberg and Marquardt's method (Moré, 1978). With an energy or
constraints it is sequential quadratic programming. One iteration takes these batches:

1. A round: differences along a `Stencil`, and scouts in the dormant modes. It renews the
   `Linearization`.
2. Trials of the step that solves the `Subproblem`, until the `TrustRegion` accepts one.
3. If the scouts must narrow a band down, more of them. Then the modes they chose are opened.

It is SOLVED once a new Jacobian promises no fall beyond rounding, and the scouts open nothing.
If the constraints can't be met, that is at the least violating point. It is FLAGGED at a constraint
that only says pass or fail, and STUCK at a kink or after rounds in vain.

The frame's `Accuracy` says what is rounding. It is measured at the start, and again with central
differences after a round in vain. Under random noise the last steps are left to `Averaging`,
and where rounding hides the gain of every short step, the `Watchdog` takes a long one.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.objectives.accuracy import CHANCE, EXPLAINED
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.averaging import Averaging
from torchcbo.optim.adaptive.drift.difference_steps import (
    DifferenceSteps,
    clear_curvature,
    has_conjugate_axes,
    merit_rounding,
)
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.linearization import Linearization
from torchcbo.optim.adaptive.drift.model import Model, Outcome
from torchcbo.optim.adaptive.drift.open_modes import ScoutedTerms
from torchcbo.optim.adaptive.drift.stencil import Stencil
from torchcbo.optim.adaptive.drift.subproblem import Step, Subproblem
from torchcbo.optim.adaptive.drift.trials import Trials
from torchcbo.optim.adaptive.drift.trust_region import FAIR, TrustRegion
from torchcbo.optim.adaptive.drift.watchdog import Watchdog
from torchcbo.optim.adaptive.linear import inverse_root
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.optim.merit import Merit, flagged
from torchcbo.schema import saved, stored

# The Jacobian and the Hessian may hold this many numbers. Beyond, a scalar model takes over.
_LARGEST = 2**26
# A fall of this many roundings is real, however poor the differences.
_CLEAR_FALL = 1e3
# A model that still expects this many roundings has stopped at a kink.
_AT_KINK = 1e6
# A step that can't remove this share of the violation has found the least violating point.
_LEAST_RELIEF = 1e-9
# After a round in vain, the radius is at least the Gibbs swarm's width over this.
_RETRY_NARROWING = 100
# After the watchdog's step, it is at least the width over this, to reach the valley's floor again.
_WATCHED_NARROWING = 10
# So many rounds in vain may be repeated with better differences, if the outputs are inexact.
_RETRIES = 3
# A new Jacobian of inexact outputs is tried so many differences far: noise judges a shorter step.
_LEAST_RADIUS = 10
# So many steps may be taken blindly, to learn whether a steep slope hides a gain.
_MOST_BLIND = 6
# Scouts in a round.
_SCOUTS = 3
# Gibbs steps get each constraint this many times as stiff as the objective is across it.
_STIFFER = 10


@dataclass(frozen=True)
class _Offer:
    """A step, the fall of the merit that it promises, and a change of that which means nothing.

    The `first` on a Jacobian has had no trial rejected before it.
    """

    problem: Subproblem
    step: Step
    promise: float
    rounding: float
    first: bool

    def is_too_short(self, frame: Frame) -> bool:
        """For the swarm's precision."""
        return bool((np.abs(self.step.offset) <= 2 * frame.grain()).all())


@stored("gauss-newton")
class GaussNewton(Model):
    """A batch is a round if there is a `stencil`, else `trials` or an averaged step, else scouts.

    Attributes:
        scouted: each scout's first and second derivatives of the outputs.
        limited: whether the radius cut the last Jacobian's first step short. The `gain` that is
            left is then unknown, and infinite.
        promised: by that step; infinite if it was a small radius that cut it short.
        pace: the length of the last step, by the Hessian.
        successes: steps that kept a fair share of their promise.
        failures: rounds in a row after which no step gained anything.
        steep: whether the slopes are too large to end on, whatever the step promises.
        blind: steps taken for that reason, since the last clear fall.
        infeasible: whether the linearized constraints can't be met.
        done: whether the active modes have nothing more to give.
    """

    reads_terms = True

    linear: Linearization = saved("linearization")
    steps: DifferenceSteps = saved("steps")
    region: TrustRegion = saved("region")
    stencil: Stencil | None = saved("stencil", default=None)
    trials: Trials | None = saved("trials", default=None)
    averaging: Averaging = saved("averaging", default_factory=Averaging)
    watchdog: Watchdog = saved("watchdog", default_factory=Watchdog)
    scouted: Array | None = saved("scouted", "_ _ T", default=None)
    limited: bool = saved("limited", default=False)
    promised: float = saved("promised", default=math.inf)
    pace: float = saved("pace", default=0.0)
    successes: int = saved("successes", default=0)
    failures: int = saved("failures", default=0)
    steep: bool = saved("steep", default=False)
    blind: int = saved("blind", default=0)
    infeasible: bool = saved("infeasible", default=False)
    done: bool = saved("done", default=False)

    @staticmethod
    def fits(modes: int, columns: Columns) -> bool:
        return modes * (modes + columns.total) <= _LARGEST

    @staticmethod
    def begin(frame: Frame, columns: Columns, width: float) -> "GaussNewton":
        """`width` is that of the Gibbs swarm, in units of the prior."""
        return GaussNewton.on(frame, Linearization.blank(frame.size, columns), width)

    @staticmethod
    def on(frame: Frame, linear: Linearization, width: float) -> "GaussNewton":
        columns = linear.columns
        model = GaussNewton(
            linear=linear,
            steps=DifferenceSteps(width=width, responsive=np.zeros(columns.total, bool)),
            region=TrustRegion(radius=width * math.sqrt(frame.size)),
        )
        model._plan_round(frame)
        frame.measure_noise(width, list(columns.counts), glance=True)
        return model

    @property
    def did_little(self) -> bool:
        return self.outcome is not Outcome.SOLVED

    @property
    def outputs(self) -> int:
        return self.linear.columns.total

    def damage_beside(self, frame: Frame) -> str | None:
        if self.infeasible and not self.linear.columns.constraints:
            return "the model is infeasible, but has no constraints"
        if self.scouted is None or frame.scouts is None:
            return None
        whole = self.scouted.shape[:2] == (2, frame.scouts.count)
        return None if whole else "the scouts' derivatives are not those of the scouts"

    def rows(self, frame: Frame) -> Rows:
        if self.trials is not None:
            return Rows(trials=len(self.trials.steps))
        if self.averaging.step is not None:
            return Rows(trials=1)
        mirrored = self.linear.curved or self.steps.central or frame.lower is not None
        scouts = frame.scout_rows(mirrored)
        if self.stencil is None:
            return Rows(**scouts)
        repeats = self.averaging.repeats(frame)
        return Rows(base=repeats, **self.stencil.counts(), **scouts)

    def offsets(self, frame: Frame, name: str, which: Modes) -> Array:
        if self.trials is not None:
            return self.trials.steps[which]
        if self.averaging.step is not None:
            return self.averaging.step[None][which]
        if self.stencil is None:
            return np.zeros((len(which), frame.size))
        return self.stencil.offsets(name, which)

    def replan(self, frame: Frame) -> None:
        if (accuracy := frame.accuracy).noise is None:
            if self.steps.central:  # or else the round was planned for exact outputs
                self._plan_round(frame)
            return
        if accuracy.is_shapeless:
            # Only residuals keep enough of their shape under noise to be worth linearizing.
            energy, _, constraints = self.linear.columns.split(accuracy.noise)
            if energy or constraints.any():
                self.outcome = Outcome.STUCK
        if accuracy.is_worth_averaging:
            self.steps.central = True
        self._plan_round(frame)

    def retries(self, frame: Frame, failed: Mask) -> Mask:
        if self.trials is not None and not failed.all():
            return np.zeros_like(failed)  # the other trials will do
        return failed

    def learn(self, frame: Frame, here: Array, table: Array) -> None:
        if self.trials is not None:
            self._learn_trials(frame, here, self.trials, table)
        elif self.averaging.step is not None:
            self._learn_averaged_step(frame, here, table[0])
        elif self.stencil is not None:
            self._learn_round(frame, here, self.stencil, table)
        else:
            self._measure_scouts(frame, here, table, self.rows(frame))
            self._go_on(frame, here)

    # A round.

    def _plan_round(self, frame: Frame) -> None:
        linear, steps = self.linear, self.steps
        self.trials, self.done = None, False
        self.stencil = steps.stencil(frame, linear)
        self.stencil.measure_twice(linear.wants_curvatures(self.stencil) | steps.central)
        frame.send_scouts(_SCOUTS, steps.scout_radius(frame, linear))

    def _learn_round(self, frame: Frame, here: Array, stencil: Stencil, table: Array) -> None:
        linear, rows, share = self.linear, self.rows(frame), None
        if frame.accuracy.is_worth_averaging:
            here = self.averaging.enter_repeats(frame, here, table[rows["base"]])
            share = self.averaging.share
        found = stencil.differences(table - here, rows, linear.expected_curvatures(stencil))
        if stencil.twice == frame.size and flagged(linear.columns, np.vstack([here, table])).any():
            self.outcome = Outcome.FLAGGED
            return
        if np.isfinite(found.slopes[:, 0]).mean() < 0.5:
            self.outcome = Outcome.STUCK
            return
        if shows_curvature := self.steps.central and has_conjugate_axes(frame, linear):
            found = self.steps.screen(frame, stencil, found)
        change = linear.take(stencil, found, self._slope_errors(frame), share)
        if not frame.accuracy.exact:
            self.region.widen_to(min(_LEAST_RADIUS * stencil.reach(), self.steps.width))
        linear.form_hessian(frame, here, change, self.region.radius)
        rounding = merit_rounding(frame, self.linear, here)
        if shows_curvature and (linear.curvature is None or share is not None):
            linear.curvature = clear_curvature(stencil, found, here, rounding)
            linear.hessian = linear.columns.gauss_newton(linear.jacobian) + linear.curvature
        self._measure_scouts(frame, here, table, rows)
        self.stencil = None
        if np.isfinite(linear.hessian).all():
            self.steps.review(frame, linear, stencil, rounding)
            self._plan_trials(frame, here, first=True)
            if self.averaging.step is not None and not linear.columns.constraints:
                falls = linear.columns.values(here) - linear.columns.values(table[rows["pairs"]])
                self.averaging.prefer_lower(stencil, falls, rounding)
        else:
            self.outcome = Outcome.STUCK

    # Trials.

    def _plan_trials(self, frame: Frame, here: Array, first: bool) -> None:
        """Plan trials of the step, if it is worth any. `first` says that the Jacobian is new."""
        linear, region, problem = self.linear, self.region, self.linear.subproblem(frame)
        step, rounding = problem.solve(here, region.radius), merit_rounding(frame, linear, here)
        if first:
            linear.multipliers, linear.signs = step.multipliers, step.signs
        if linear.columns.constraints:
            self.infeasible = step.infeasible
            region.set_penalty(problem, here, step, rounding, relax=first)
        promise = problem.fall(here, here, step.offset, region.penalty)
        level = not linear.jacobian[:, : linear.columns.total - linear.columns.constraints].any()
        if level and not problem.is_infeasible(here):
            promise = 0.0  # With nothing to minimize, any feasible point will do.
        offer = _Offer(problem, step, promise, rounding, first)
        if first:
            self._assess_jacobian(frame, offer)
        if self._is_worth_a_trial(frame, here, offer):
            self.trials = Trials.around(step, problem, frame, here, region.penalty, not first)
        else:
            self._fall_back(frame, here, offer)

    def _assess_jacobian(self, frame: Frame, offer: _Offer) -> None:
        """Note what its first step says of the gain that is left."""
        self.limited = offer.step.limited
        self.gain = math.inf if self.limited else offer.promise
        self.promised = offer.promise if self.region.radius >= self.steps.width else self.gain
        self.steep = frame.accuracy.exact and self.linear.is_steep(
            frame, offer.step.offset, self._slope_errors(frame)
        )

    def _is_worth_a_trial(self, frame: Frame, here: Array, offer: _Offer) -> bool:
        problem, offset, least = offer.problem, offer.step.offset, offer.rounding
        if offer.first and frame.accuracy.exact:  # or else each digit counts, and is worth a trial
            error = self.steps.error_along(frame, self.linear, offset)
            least += min(error, _CLEAR_FALL * offer.rounding)
        if not least < offer.promise < math.inf or offer.is_too_short(frame):
            return False
        if offer.step.infeasible and not (
            problem.relief(here, here, offset) > _LEAST_RELIEF * problem.violation(here)
        ):
            return False
        # A negligible gain is worth a few steps for the answer's last digits, but no rejection.
        last_try = self.region.is_idle or not offer.first
        return not (last_try and self._is_nearly_solved(frame, here))

    def _fall_back(self, frame: Frame, here: Array, offer: _Offer) -> None:
        """No trial could show a gain. In this order: widen a small radius; under random noise,
        average; in a curved valley, let the watchdog step; on a steep slope, step blindly; end."""
        region, step, finite = self.region, offer.step, math.isfinite(offer.promise)
        if offer.first and step.limited and region.radius < self.steps.width:
            region.widen_to(self.steps.width)
            self._plan_trials(frame, here, first=True)
        elif frame.accuracy.is_worth_averaging and finite:
            self.averaging.plan(frame, step.offset)
            self.left, self.pace, self.gain = offer.promise / self.averaging.rounds, 0.0, math.inf
            region.widen_to(self.steps.width)
        elif self.watchdog.moves(frame, self.linear, self.steps, offer.rounding):
            region.widen_to(self.steps.width / _WATCHED_NARROWING)
            self.scouted = None
            self._plan_round(frame)
        elif self.steep and not (offer.is_too_short(frame) or step.infeasible):
            if offer.first and self.blind < _MOST_BLIND:
                self.trials = Trials.around(step, offer.problem, frame, here, region.penalty, False)
                self.trials.blind, self.blind = True, self.blind + 1
            else:
                self._fail(frame, here)
        elif finite and self._is_converged(frame, here, offer):
            self.left, self.done = 0.0, True
            self._go_on(frame, here)
        else:
            self._fail(frame, here)

    def _slope_errors(self, frame: Frame) -> Array:
        return EXPLAINED * self.steps.slope_errors(frame, self.linear)

    def _is_nearly_solved(self, frame: Frame, here: Array) -> bool:
        negligible = self.promised <= self.linear.negligible_gain(here)
        return negligible and frame.accuracy.exact and not self.steep

    def _is_converged(self, frame: Frame, here: Array, offer: _Offer) -> bool:
        """No step is worth a trial. Whether that is no fault of the model."""
        if not self.steps.believed:
            return False
        if offer.first:
            return True
        # Trials were rejected, which only a promise that meant nothing excuses.
        if frame.accuracy.exact:
            return self._is_nearly_solved(frame, here)
        return self.promised < EXPLAINED * (offer.rounding + self.steps.error)

    def _learn_trials(self, frame: Frame, here: Array, trials: Trials, table: Array) -> None:
        region, rounding = self.region, merit_rounding(frame, self.linear, here)
        if trials.blind:
            self._learn_blind_step(frame, here, trials.steps[0], table[0], rounding)
            return
        if trials.learn(self.linear.subproblem(frame), frame, here, table, rounding):
            return  # it has corrected steps to try
        self.trials, difference = None, 0.0
        if frame.accuracy.exact:
            difference = float(np.linalg.norm(self.steps.lengths(frame, self.linear)))
        if region.accepts(trials):
            region.after_step(trials, self.limited)
            region.count_step(trials, difference, self._is_nearly_solved(frame, here))
            self._take_step(frame, trials, rounding)
            return
        region.after_rejection(trials)
        if not frame.accuracy.exact and region.radius < self.steps.reach:
            self.steps.central = True  # forward differences are no guide to so short a step
        if region.has_collapsed(difference):
            self._fail(frame, here)
        else:
            self._plan_trials(frame, here, first=False)

    def _learn_blind_step(
        self, frame: Frame, here: Array, step: Array, there: Array, rounding: float
    ) -> None:
        """Its fall is lost in rounding, but the slopes at its end will correct the Hessian."""
        merits = self.linear.subproblem(frame).merit(np.stack([here, there]), self.region.penalty)
        self.trials = None
        if merits[1] <= merits[0] + rounding + self.linear.negligible_gain(here):
            self.linear.moved = step
            frame.move(step, there.copy())
            self._go_on(frame, there)
        else:
            self._fail(frame, here)

    def _take_step(self, frame: Frame, trials: Trials, rounding: float) -> None:
        assert trials.step is not None and trials.outputs is not None
        if trials.ratio > FAIR:
            self.successes += 1
            if not frame.accuracy.exact:  # the model holds that far, so differences may go as far
                self.steps.width = max(self.steps.width, float(np.sqrt(np.mean(trials.step**2))))
        if trials.fall > _CLEAR_FALL * rounding:
            self.blind = 0
            self.failures, self.steps.central = 0, frame.accuracy.is_worth_averaging
        elif trials.fall > EXPLAINED * rounding and not frame.accuracy.exact:
            self.failures = 0
        self.averaging.rounds //= 2
        self.pace = math.sqrt(2 * trials.promise)
        self.left = trials.fall
        if not self.limited:  # A model that kept its promise leaves little to gain.
            self.left *= min(1.0, 3 * abs(1 - trials.ratio))
        self.gain = max(self.left, self.gain - trials.fall)
        self.linear.moved = trials.step
        frame.move(trials.step, trials.outputs)
        if self.region.is_crawling:
            self.outcome = Outcome.STUCK
        else:
            self._go_on(frame, trials.outputs)

    def _learn_averaged_step(self, frame: Frame, here: Array, there: Array) -> None:
        merits = self.linear.subproblem(frame).merit(np.stack([here, there]), self.region.penalty)
        harmless = merits[1] <= merits[0] + CHANCE * merit_rounding(frame, self.linear, here)
        self.averaging.judge(frame, there, harmless)
        if self.averaging.is_over:
            self.outcome = Outcome.STUCK
        elif self.averaging.step is None:
            self._go_on(frame, there if harmless else here)

    def _fail(self, frame: Frame, here: Array) -> None:
        """No step gained anything. Try once more, with better differences."""
        self.failures, self.left = self.failures + 1, 0.0
        if self.failures > (1 if frame.accuracy.exact else _RETRIES):
            self.outcome = Outcome.STUCK
            return
        self.region.widen_to(self.steps.width / _RETRY_NARROWING)
        self.steps.central = True
        self._go_on(frame, here)

    # The dormant modes.

    def _measure_scouts(self, frame: Frame, here: Array, table: Array, rows: Rows) -> None:
        if frame.scouts is not None:
            radius = frame.scouts.radius
            plus, minus = table[rows["scouts"]] - here, table[rows["mirrored scouts"]] - here
            minus = minus if len(minus) else -plus
            self.scouted = np.stack([(plus - minus) / (2 * radius), (plus + minus) / radius**2])

    def _go_on(self, frame: Frame, here: Array) -> None:
        """Open what the scouts found worthy from `here`, then plan a round, or end."""
        opened = self._hear_scouts(frame, here)
        if frame.scouts is not None or self.outcome is not Outcome.GOING:
            return
        if self.done and not opened and self.linear.is_current:
            if not self.infeasible or self.linear.own_units:
                self.outcome = Outcome.SOLVED if self._is_smooth(frame) else Outcome.STUCK
                return
            # The least violating point is the one of least miss in the user's units.
            self.linear.turn_to_own_units()
            self.region.widen_to(self.steps.width)
        self._plan_round(frame)
        fresh = frame.accuracy.is_worth_averaging or frame.accuracy.holds_at(here)
        if self.steps.central and not fresh:
            frame.measure_noise(self.steps.width, list(self.linear.columns.counts))

    def _is_smooth(self, frame: Frame) -> bool:
        """Whether the outputs are smooth enough for the model's minimum to be one of theirs."""
        if self.linear.curved and (self.region.suspects_kink or frame.accuracy.kinked):
            return False
        if self.infeasible and not frame.accuracy.exact:
            return False  # the slope that leads off a saddle may have been rounded away
        return bool(self.steps.responsive.any()) and not frame.accuracy.is_shapeless

    def _hear_scouts(self, frame: Frame, here: Array) -> bool:
        """Returns whether they opened any modes."""
        scouts, scouted, linear = frame.scouts, self.scouted, self.linear
        if scouts is None or scouted is None:
            return False
        self.scouted, rounding = None, merit_rounding(frame, self.linear, here)
        found = ScoutedTerms(scouted[0], scouted[1], here, linear, self.steps)
        if not found.open(frame, self.left, rounding, self.infeasible):
            return False
        self.region.widen_to(self.steps.width)
        self.region.crawls = 0.0
        if not self.fits(frame.size, linear.columns):
            self.outcome = Outcome.STUCK
        return True

    # What Gibbs steps get.

    def answer(self, frame: Frame) -> Array:
        return self.watchdog.lowest(frame, self.linear.columns)

    def noise(self, frame: Frame) -> float:
        if frame.here is None or not frame.accuracy.is_like_rounding(frame.here):
            return 0.0
        return merit_rounding(frame, self.linear, frame.here)

    def deviations(self, frame: Frame) -> Array:
        return np.full(
            frame.size, min(self.region.radius / math.sqrt(frame.size), self.steps.width)
        )

    def shape(self, frame: Frame, merit: Merit | None) -> Array | None:
        linear, solved = self.linear, self.outcome is Outcome.SOLVED
        if frame.here is None or not (solved or self.successes or self.averaging.rounds):
            return None
        rounding = merit_rounding(frame, self.linear, frame.here)
        gain = 0.0 if solved else min(self.gain, self.pace**2)
        if frame.accuracy.exact and gain > _AT_KINK * rounding:
            return None  # it stopped at a kink, of which its Hessian knows nothing
        size = math.sqrt(max(3 * rounding, gain, 1e-200) / frame.size)
        matrix = linear.hessian + np.eye(frame.size) * (size / self.steps.width) ** 2
        if merit is not None and not self.infeasible:
            rows = linear.columns.split(linear.jacobian)[2]
            binding = linear.multipliers != 0
            binding[: linear.columns.zero] = True
            give = np.square(inverse_root(matrix).T @ rows).sum(axis=0)
            merit.adopt(linear.multipliers, _STIFFER / give)
            matrix = matrix + (rows * merit.weights * binding) @ rows.T
        return size * inverse_root(matrix)
