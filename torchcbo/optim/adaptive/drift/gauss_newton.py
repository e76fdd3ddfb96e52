"""A model of `Terms`: Gauss-Newton steps in a trust region, on a Jacobian from differences.

For residuals alone this is Levenberg and Marquardt's method (Moré, 1978). With an energy or
constraints it is sequential quadratic programming. One iteration takes these batches:

1. A round: differences along a `Stencil`, and scouts in the dormant modes. It renews the
   `Linearization`.
2. Trials of the step that solves the `Subproblem`, until the `TrustRegion` accepts one.
3. If the scouts must narrow a band down, more of them. Then the modes they chose are opened.

It is SOLVED once a new Jacobian promises no fall beyond rounding, and the scouts open nothing.
Under noise no trial can judge the last steps, and they are averaged (Robbins and Monro, 1951).
"""

import math

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.objectives.accuracy import noise_of_repeats, usual_rounding
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.difference_steps import DifferenceSteps
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.linearization import Linearization
from torchcbo.optim.adaptive.drift.model import Model, Outcome, finite_or
from torchcbo.optim.adaptive.drift.open_modes import ScoutedTerms
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.drift.trials import Trials
from torchcbo.optim.adaptive.drift.trust_region import FAIR, TrustRegion
from torchcbo.optim.adaptive.linear import inverse_root
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.optim.merit import Merit
from torchcbo.schema import saved, stored

# The Jacobian and the Hessian may hold this many numbers. Beyond, a scalar model takes over.
_LARGEST = 2**26
# A fall of this many roundings is real, however poor the differences.
_CLEAR_FALL = 1e3
# A model that still expects this many roundings has stopped at a kink.
_AT_KINK = 1e6
# A step that can't remove this share of the violation has found the least violating point.
_LEAST_RELIEF = 1e-9
# After a round in vain, the differences grow and the radius is reset, by these factors.
_RETRY_WIDENING, _RETRY_NARROWING = 30, 100
# Scouts in a round, and how many differences they go out if they must measure a curvature.
_SCOUTS, _CURVED_SCOUTS = 3, 10
# An energy or a constraint whose differences are this share noise can't be linearized.
_SHAPELESS = 0.1
# Under noise an axis changes the residuals by this many deviations, or by this share of a step.
_NOISY_SPAN, _NOISY_SHARE = 2.0, 0.2
# Under noise scouts go this many widths out, where their fine modes are still nearly linear.
_NOISY_SCOUTS = 3.0
# So many rounds are averaged, over at most so many Jacobians, before Gibbs steps go on.
_AVERAGED, _JACOBIANS = 24, 6
# Gibbs steps get each constraint this many times as stiff as the objective is across it.
_STIFFER = 10


@stored("gauss-newton")
class GaussNewton(Model):
    """A batch is a round if there is a `stencil`, else `trials`, else the scouts alone.

    Attributes:
        scouted: each scout's first and second derivatives of the outputs.
        pace: the length of the last step, by the Hessian.
        successes: steps that kept a fair share of their promise.
        failures: rounds in a row after which no step gained anything.
        averaged: rounds whose step promised no more than the noise.
        infeasible: whether the linearized constraints can't be met.
        done: whether the active modes have nothing more to give.
    """

    reads_terms = True

    linear: Linearization = saved("linearization")
    steps: DifferenceSteps = saved("steps")
    region: TrustRegion = saved("region")
    stencil: Stencil | None = saved("stencil", default=None)
    trials: Trials | None = saved("trials", default=None)
    scouted: Array | None = saved("scouted", "_ _ T", default=None)
    pace: float = saved("pace", default=0.0)
    rounds: int = saved("rounds", default=0)
    successes: int = saved("successes", default=0)
    failures: int = saved("failures", default=0)
    averaged: int = saved("averaged", default=0)
    infeasible: bool = saved("infeasible", default=False)
    done: bool = saved("done", default=False)

    @staticmethod
    def fits(modes: int, columns: Columns) -> bool:
        return modes * (modes + columns.total) <= _LARGEST

    @staticmethod
    def begin(frame: Frame, columns: Columns, width: float) -> "GaussNewton":
        """`width` is that of the Gibbs swarm, in units of the prior."""
        model = GaussNewton(
            linear=Linearization.blank(frame.size, columns),
            steps=DifferenceSteps(width=width, noise=np.zeros(columns.total)),
            region=TrustRegion(radius=width * math.sqrt(frame.size)),
        )
        model._plan_round(frame)
        return model

    @property
    def did_little(self) -> bool:
        return self.outcome is Outcome.STUCK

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
        mirrored = self.linear.curved or self.steps.noisy or frame.lower is not None
        scouts = frame.scout_rows(mirrored)
        if self.stencil is None:
            return Rows(**scouts)
        repeats = (frame.size + 1) // 2 if self.steps.noisy else 0
        return Rows(base=repeats, **self.stencil.counts(), **scouts)

    def offsets(self, frame: Frame, name: str, which: Modes) -> Array:
        if self.trials is not None:
            return self.trials.steps[which]
        if self.stencil is None:
            return np.zeros((len(which), frame.size))
        return self.stencil.offsets(name, which)

    def wants_centre(self) -> bool:
        return not self.steps.settled

    def retries(self, frame: Frame, failed: Mask) -> Mask:
        if self.trials is not None and not failed.all():
            return np.zeros_like(failed)  # the other trials will do
        return failed

    def learn(self, frame: Frame, here: Array, table: Array) -> None:
        if self.trials is not None:
            self._learn_trials(frame, here, self.trials, table)
        elif self.stencil is not None:
            self._learn_round(frame, here, self.stencil, table)
        else:
            self._measure_scouts(frame, here, table)
            self._go_on(frame, here)

    def improves(self, frame: Frame, evaluation: Evaluation) -> bool:
        """Whether an evaluation's best point is feasible, and clearly better than the centre."""
        assert frame.here is not None
        columns, leader = self.linear.columns, evaluation.leader
        if not evaluation.violation(leader) <= columns.tolerance:
            return False
        slack = np.abs(self.linear.multipliers).sum() * columns.tolerance
        bar = columns.values(frame.here) - self._rounding(frame, frame.here) - slack
        return self.infeasible or bool(evaluation.energies[leader] < bar)

    # A round.

    def _plan_round(self, frame: Frame) -> None:
        linear, steps = self.linear, self.steps
        self.trials, self.done = None, False
        longest = np.maximum(steps.width, frame.sizes())
        if steps.noisy:
            self.stencil, reach = self._noisy_stencil(frame, longest), _NOISY_SCOUTS * steps.width
        else:
            lengths, base = steps.lengths(frame, linear.curved), np.zeros(frame.size)
            self.stencil = Stencil.fitted(frame, base, np.eye(0), (1 / lengths) ** 2, 1.0, longest)
            reach = float(np.median(lengths)) * (_CURVED_SCOUTS if linear.curved else 1)
        central = np.full(frame.size, self.failures > 0 or steps.widening > 1)
        if linear.curved:
            central |= linear.unmeasured | (self.rounds % 2 == 0 and not linear.steady)
        if not steps.settled:
            central[0], self.stencil.probes = True, 1
        self.stencil.measure_twice(central)
        frame.send_scouts(_SCOUTS, reach)

    def _noisy_stencil(self, frame: Frame, longest: Array) -> Stencil:
        """Conjugate axes give the weakly measured directions the long differences they need."""
        old = np.count_nonzero(~self.linear.unmeasured)
        span = max(_NOISY_SPAN * float(np.linalg.norm(self.steps.noise)), _NOISY_SHARE * self.pace)
        stiffness = self.linear.hessian + np.diag((span / longest) ** 2)
        lengths = span / np.sqrt(stiffness.diagonal()[old:])
        if not old:
            lengths *= _NOISY_SHARE
        matrix, base = stiffness[:old, :old], np.zeros(frame.size)
        return Stencil.fitted(frame, base, matrix, (span / lengths) ** 2, span, longest)

    def _learn_round(self, frame: Frame, here: Array, stencil: Stencil, table: Array) -> None:
        linear, steps, rows = self.linear, self.steps, self.rows(frame)
        repeats = table[rows["base"]]
        if len(repeats := np.vstack([repeats[repeats[:, 0] < math.inf], here])) > 1:
            frame.here = here = repeats.mean(axis=0)
            steps.noise = noise_of_repeats(repeats, steps.noise)
        found = stencil.differences(table - here, rows, linear.expected_bends(stencil))
        if np.isfinite(found.slopes[:, 0]).mean() < 0.5:
            self.outcome = Outcome.STUCK
            return
        if not steps.settled:
            miss = stencil.roughness(table - here, rows, found)[0]
            if not self._test_steps(frame, here, found, miss):
                return
        share = 1 / min(1 + self.averaged, _JACOBIANS) if steps.noisy else None
        linear.take(frame, here, stencil, found, self.region.radius, share)
        self._measure_scouts(frame, here, table)
        self.stencil, self.rounds = None, self.rounds + 1
        if np.isfinite(linear.hessian).all():
            self._plan_trials(frame, here, first=True)
        else:
            self.outcome = Outcome.STUCK

    def _test_steps(self, frame: Frame, here: Array, found: Derivatives, miss: Array) -> bool:
        """Whether the round's differences stand clear of noise. If not, plan a longer one."""
        steps, columns = self.steps, self.linear.columns
        signal = np.nanmean(np.abs(found.slopes), axis=0)
        signal += finite_or(np.abs(found.curvatures[0]), 0.0)
        if steps.accepts(frame, here, miss, signal, columns, self.linear.curved):
            return True
        # Only residuals keep enough of their shape under noise to be worth linearizing.
        energy, residuals, constraints = steps.shares(signal, columns)
        if steps.noisy and (energy > _SHAPELESS or constraints > _SHAPELESS or not residuals > 0):
            self.outcome = Outcome.STUCK
        else:
            self._plan_round(frame)
        return False

    def _rounding(self, frame: Frame, here: Array) -> float:
        """The change of the merit that means nothing."""
        linear = self.linear
        sizes = np.abs(here) + frame.sizes() @ np.abs(linear.jacobian)  # of what an output sums
        noise = np.maximum(self.steps.noise, frame.eps * sizes)
        deviation = linear.columns.deviation(here, noise, linear.multipliers)
        return 2 * deviation + usual_rounding(float(linear.columns.values(here)), frame.eps)

    def _difference_error(self, frame: Frame, offset: Array, rounding: float) -> float:
        """The fall that a step would promise from the errors of short differences alone."""
        if self.steps.noisy:
            return 0.0
        slopes = rounding / 2 / self.steps.lengths(frame, self.linear.curved)
        fall = float((slopes**2 / (self.linear.hessian.diagonal() + 1e-300)).sum())
        return min(fall, float(slopes @ np.abs(offset)), _CLEAR_FALL * rounding)

    # Trials.

    def _plan_trials(self, frame: Frame, here: Array, first: bool) -> None:
        """Plan trials of the step, if it is worth any. `first` says that the Jacobian is new."""
        region, problem = self.region, self.linear.subproblem(frame)
        step, rounding = problem.solve(here, region.radius), self._rounding(frame, here)
        if self.linear.columns.constraints:
            self.infeasible = step.infeasible
            if first:
                self.linear.multipliers = step.multipliers
                region.relax_penalty()
            region.raise_penalty(problem, here, step, rounding)
        promise, least = problem.fall(here, here, step.offset, region.penalty), rounding
        if first:
            self.linear.signs = step.signs
            self.gain = math.inf if step.limited else promise
            least += self._difference_error(frame, step.offset, rounding)
        too_short = bool((np.abs(step.offset) <= 2 * frame.grain()).all())
        stalled = step.infeasible and not (
            problem.relief(here, here, step.offset) > _LEAST_RELIEF * problem.violation(here)
        )
        if least < promise < math.inf and not (too_short or stalled):
            self.trials = Trials.around(step, problem, frame, here, region.penalty, not first)
        elif first and step.limited and region.radius < self.steps.width:
            region.widen_to(self.steps.width)  # it may be the radius that promises so little
            self._plan_trials(frame, here, first)
        elif self.steps.noisy and math.isfinite(promise):
            self._average(frame, here, step.offset, promise)
        elif first and math.isfinite(promise):
            self.left, self.done = 0.0, True
            self._go_on(frame, here)
        else:
            self._fail(frame, here)

    def _learn_trials(self, frame: Frame, here: Array, trials: Trials, table: Array) -> None:
        region, rounding = self.region, self._rounding(frame, here)
        if trials.learn(self.linear.subproblem(frame), frame, here, table, rounding):
            return  # it has corrected steps to try
        self.trials, difference = None, 0.0
        if not self.steps.noisy:
            difference = float(np.linalg.norm(self.steps.lengths(frame, self.linear.curved)))
        if region.accepts(trials):
            region.after_step(trials, self.gain == math.inf, difference)
            self._take_step(frame, trials, rounding)
            return
        region.after_rejection(trials)
        if region.has_collapsed(difference):
            self._fail(frame, here)
        else:
            self._plan_trials(frame, here, first=False)

    def _take_step(self, frame: Frame, trials: Trials, rounding: float) -> None:
        assert trials.step is not None and trials.outputs is not None
        ratio = trials.fall / trials.promise
        if ratio > FAIR:
            self.successes += 1
        if trials.fall > _CLEAR_FALL * rounding:
            self.failures = 0
        self.averaged //= 2
        self.pace = math.sqrt(2 * trials.promise)
        self.left = trials.fall
        if self.gain < math.inf:  # A whole step that kept its promise leaves little to gain.
            self.left *= min(1.0, 3 * abs(1 - ratio))
        self.gain = max(self.left, self.gain - trials.fall)
        self.linear.moved = trials.step
        frame.move(trials.step, trials.outputs)
        if self.region.is_crawling:
            self.outcome = Outcome.STUCK
        else:
            self._go_on(frame, trials.outputs)

    def _average(self, frame: Frame, here: Array, offset: Array, promise: float) -> None:
        """Take a share of a step that no trial could judge, as in Robbins-Monro."""
        offset = frame.reached(frame.lr * offset / (1 + self.averaged / 2))
        self.averaged += 1
        self.left, self.pace, self.gain = promise / self.averaged, 0.0, math.inf
        self.region.widen_to(self.steps.width)
        there = here + offset @ self.linear.jacobian
        frame.move(offset, None)
        if self.averaged > _AVERAGED:
            frame.here, self.outcome = there, Outcome.STUCK
        else:
            self._go_on(frame, there)

    def _fail(self, frame: Frame, here: Array) -> None:
        """No step gained anything. Try once more, with better differences."""
        self.failures, self.left = self.failures + 1, 0.0
        if self.failures > 1:
            self.outcome = Outcome.STUCK
            return
        self.region.widen_to(self.steps.width / _RETRY_NARROWING)
        if not self.linear.curved:
            self.steps.widening *= _RETRY_WIDENING
        self._go_on(frame, here)

    # The dormant modes.

    def _measure_scouts(self, frame: Frame, here: Array, table: Array) -> None:
        if frame.scouts is not None:
            rows, radius = self.rows(frame), frame.scouts.radius
            plus, minus = table[rows["scouts"]] - here, table[rows["mirrored scouts"]] - here
            minus = minus if len(minus) else -plus
            self.scouted = np.stack([(plus - minus) / (2 * radius), (plus + minus) / radius**2])

    def _go_on(self, frame: Frame, here: Array) -> None:
        """Open what the scouts found worthy from `here`, then plan a round, or end."""
        opened = self._hear_scouts(frame, here)
        if frame.scouts is not None or self.outcome is not Outcome.GOING:
            return
        if self.done and not opened:
            if not self.infeasible or self.linear.own_units:
                kinked = self.linear.curved and self.region.suspects_kink
                self.outcome = Outcome.STUCK if kinked else Outcome.SOLVED
                return
            # The least violating point is the one of least miss in the user's units.
            self.linear.own_units, self.linear.units[:] = True, self.linear.units.max()
            self.region.widen_to(self.steps.width)
        self._plan_round(frame)

    def _hear_scouts(self, frame: Frame, here: Array) -> bool:
        """Returns whether they opened any modes."""
        scouts, scouted, linear = frame.scouts, self.scouted, self.linear
        if scouts is None or scouted is None:
            return False
        self.scouted, rounding = None, self._rounding(frame, here)
        found = ScoutedTerms(scouted[0], scouted[1], here, linear, self.steps)
        if not found.open(frame, self.left, rounding, self.infeasible):
            return False
        self.region.widen_to(self.steps.width)
        self.region.crawls = 0.0
        if not self.fits(frame.size, linear.columns):
            self.outcome = Outcome.STUCK
        return True

    # What Gibbs steps get.

    def deviations(self, frame: Frame) -> Array:
        return np.full(
            frame.size, min(self.region.radius / math.sqrt(frame.size), self.steps.width)
        )

    def shape(self, frame: Frame, merit: Merit | None) -> Array | None:
        linear, solved = self.linear, self.outcome is Outcome.SOLVED
        if frame.here is None or not (solved or self.successes or self.averaged):
            return None
        rounding = self._rounding(frame, frame.here)
        gain = 0.0 if solved else min(self.gain, self.pace**2)
        if not self.steps.noisy and gain > _AT_KINK * rounding:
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
