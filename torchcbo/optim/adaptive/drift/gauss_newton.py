"""A model of `Terms`: a round linearizes every output, and trials follow its Gauss-Newton step."""

import math

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.detectors.precision import usual_rounding
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.gauge import Gauge
from torchcbo.optim.adaptive.drift.linearization import Linearization
from torchcbo.optim.adaptive.drift.model import Model, Outcome, finite_or
from torchcbo.optim.adaptive.drift.outlook import open_for_terms
from torchcbo.optim.adaptive.drift.stencil import Stencil
from torchcbo.optim.adaptive.drift.subproblem import Step, Subproblem
from torchcbo.optim.adaptive.drift.trials import Trials
from torchcbo.optim.adaptive.linear import inverse_root
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.optim.merit import Merit
from torchcbo.schema import saved, stored

# The Jacobian and the Hessian may hold this many numbers. Beyond, a scalar model takes over.
_LARGEST = 2**26
# A step is taken if it gains this share of its promise; it is fair above the second, good above
# the third.
_ACCEPTED, _FAIR, _GOOD = 0.01, 0.3, 0.7
# The next radius, beside the step's length: after a good, a fair, a poor and a rejected one.
_RADII = 3.0, 1.5, 0.5, 0.25
# The penalty is this many times the multipliers, and keeps this share of its last value.
_PENALTY, _PENALTY_MEMORY = 1.5, 0.8
# Steps no longer than a few differences are what a kink allows; so many in a row end the drift,
# or five times as many good ones.
_CRAWL = 6
# A promise of more than this many roundings is worth a trial, however poor the differences.
_MIRAGE = 1e3
# Scouts in a round.
_SCOUTS = 3
# An energy or a constraint whose differences are this share noise can't be linearized.
_SHAPELESS = 0.1
# Under noise an axis changes the residuals by this many deviations, or by this share of a step,
_NOISY_SPAN, _NOISY_SHARE = 2.0, 0.2
# and scouts go this many widths out, where their fine modes are still nearly linear.
_NOISY_SCOUTS = 3.0
# So many rounds are averaged, over at most so many Jacobians, before Gibbs steps go on.
_AVERAGED, _JACOBIANS = 24, 6


@stored("gauss-newton")
class GaussNewton(Model):
    """A batch is a round if there is a `stencil`, else `trials`, else the scouts alone.

    Attributes:
        scouted: each scout's first and second derivatives of the outputs.
        pace: the length of the last step, by the Hessian.
        failures: rounds in a row after which no step gained anything.
        averaged: rounds whose step promised no more than the noise.
        infeasible: whether the linearized constraints can't be met.
        done: whether the active modes have nothing more to give.
    """

    reads_terms = True

    linear: Linearization = saved("linearization")
    gauge: Gauge = saved("gauge")
    stencil: Stencil | None = saved("stencil", default=None)
    trials: Trials | None = saved("trials", default=None)
    scouted: Array | None = saved("scouted", "_ _ T", default=None)
    radius: float = saved("radius")
    penalty: float = saved("penalty", default=0.0)
    pace: float = saved("pace", default=0.0)
    rounds: int = saved("rounds", default=0)
    successes: int = saved("successes", default=0)
    failures: int = saved("failures", default=0)
    crawling: float = saved("crawling", default=0.0)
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
            gauge=Gauge(width=width, noise=np.zeros(columns.total)),
            radius=width * math.sqrt(frame.size),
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
        scouts = frame.scout_rows(self.linear.curved or self.gauge.wide or frame.lower is not None)
        if self.stencil is None:
            return Rows(**scouts)
        return Rows(base=(frame.size + 1) // 2 * self.gauge.wide, **self.stencil.counts(), **scouts)

    def offsets(self, frame: Frame, name: str, which: Modes) -> Array:
        if self.trials is not None:
            return self.trials.steps[which]
        if self.stencil is None:
            return np.zeros((len(which), frame.size))
        return self.stencil.offsets(name, which)

    def wants_centre(self) -> bool:
        return not self.gauge.settled

    def retries(self, frame: Frame, failed: Mask) -> Mask:
        return failed & (self.trials is None or failed.all())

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
        linear, gauge, modes = self.linear, self.gauge, frame.size
        lengths = gauge.lengths(frame, linear.curved)
        longest, radius = np.maximum(gauge.width, frame.sizes()), float(np.median(lengths))
        matrix, span = np.eye(0), 1.0
        if gauge.wide:
            # Conjugate axes give the weakly measured directions the long differences they need.
            old, radius = np.count_nonzero(~linear.unmeasured), _NOISY_SCOUTS * gauge.width
            span = max(_NOISY_SPAN * float(np.linalg.norm(gauge.noise)), _NOISY_SHARE * self.pace)
            stiffness = linear.hessian + np.diag((span / longest) ** 2)
            matrix, lengths = stiffness[:old, :old], span / np.sqrt(stiffness.diagonal()[old:])
            lengths *= 1 if old else _NOISY_SHARE
        self.trials, self.done = None, False
        self.stencil = Stencil.fitted(
            frame, np.zeros(modes), matrix, (span / lengths) ** 2, span, longest
        )
        twice = np.full(modes, self.failures > 0 or gauge.widening > 1)
        if linear.curved:
            twice |= linear.unmeasured | (self.rounds % 2 == 0 and not linear.steady)
        if not gauge.settled:
            twice[0], self.stencil.probes = True, 1
        self.stencil.measure_twice(twice)
        frame.send_scouts(_SCOUTS, radius * (10 if linear.curved and not gauge.wide else 1))

    def _learn_round(self, frame: Frame, here: Array, stencil: Stencil, table: Array) -> None:
        linear, gauge, rows = self.linear, self.gauge, self.rows(frame)
        again = table[rows["base"]]
        if len(again := np.vstack([again[again[:, 0] < math.inf], here])) > 1:
            frame.here = here = again.mean(axis=0)
            gauge.noise = np.maximum(again.std(axis=0, ddof=1), gauge.noise * (again == here).all())
        found = stencil.differences(table - here, rows, linear.expected_bends(stencil))
        if np.isfinite(found.slopes[:, 0]).mean() < 0.5:
            self.outcome = Outcome.STUCK
            return
        if not gauge.settled:
            miss = stencil.roughness(table - here, rows, found)[0]
            signal = np.nanmean(np.abs(found.slopes), axis=0) + finite_or(
                np.abs(found.bends[0]), 0.0
            )
            if not gauge.accepts(frame, here, miss, signal, linear.columns, linear.curved):
                # Only residuals keep enough of their shape under noise to be worth linearizing.
                energy, residuals, constraints = gauge.shares(signal, linear.columns)
                if gauge.wide and (
                    energy > _SHAPELESS or constraints > _SHAPELESS or not residuals > 0
                ):
                    self.outcome = Outcome.STUCK
                else:
                    self._plan_round(frame)
                return
        share = 1 / min(1 + self.averaged, _JACOBIANS) if gauge.wide else None
        linear.take(frame, here, stencil, found, self.radius, share)
        self._measure_scouts(frame, here, table)
        self.stencil, self.rounds = None, self.rounds + 1
        if np.isfinite(linear.hessian).all():
            self._plan_trials(frame, here, first=True)
        else:
            self.outcome = Outcome.STUCK

    def _rounding(self, frame: Frame, here: Array) -> float:
        """The change of the merit that means nothing."""
        linear = self.linear
        sizes = np.abs(here) + frame.sizes() @ np.abs(linear.jacobian)  # of what an output sums
        noise = np.maximum(self.gauge.noise, frame.eps * sizes)
        residuals = linear.columns.split(noise)[1]
        deviation = np.linalg.norm(noise * linear.weights(here)) + residuals @ residuals / 2
        return 2 * float(deviation) + usual_rounding(float(linear.columns.values(here)), frame.eps)

    def _mirage(self, frame: Frame, rounding: float) -> float:
        """The fall that a step would promise from the errors of short differences alone."""
        if self.gauge.wide:
            return 0.0
        slopes = rounding / 2 / self.gauge.lengths(frame, self.linear.curved)
        return min(
            float((slopes**2 / (self.linear.hessian.diagonal() + 1e-300)).sum()), _MIRAGE * rounding
        )

    # Trials.

    def _plan_trials(self, frame: Frame, here: Array, first: bool) -> None:
        problem, rounding = self.linear.subproblem(frame), self._rounding(frame, here)
        step = problem.solve(here, self.radius)
        if self.linear.columns.constraints:
            self._set_penalty(problem, here, step, rounding, first)
        promise = problem.fall(here, here, step.offset, self.penalty)
        if first:
            self.gain = math.inf if step.limited else promise
        lost = bool((np.abs(step.offset) <= 2 * frame.grain()).all())
        stalled = step.infeasible and not problem.relief(
            here, here, step.offset
        ) > 1e-9 * problem.violation(here)
        if rounding + self._mirage(frame, rounding) * first < promise < math.inf and not (
            lost or stalled
        ):
            self.trials = Trials.around(step, problem, frame, here, self.penalty, not first)
        elif first and step.limited and self.radius < self.gauge.width:
            self.radius = self.gauge.width
            self._plan_trials(frame, here, first)
        elif self.gauge.wide and math.isfinite(promise):
            self._average(frame, here, step.offset, promise)
        elif first and math.isfinite(promise):
            self.left, self.done = 0.0, True
            self._go_on(frame, here)
        else:
            self._fail(frame, here)

    def _set_penalty(
        self, problem: Subproblem, here: Array, step: Step, rounding: float, first: bool
    ) -> None:
        """Make it large enough that the step, which lowers the violation, lowers the merit."""
        self.infeasible, needed = (
            step.infeasible,
            _PENALTY * float(np.abs(step.multipliers) @ problem.units),
        )
        if (relief := problem.relief(here, here, step.offset)) > 0:
            cost = -problem.fall(here, here, step.offset, 0.0)
            needed = max(
                needed, 2 * cost / relief, 1e3 * rounding / relief * problem.is_infeasible(here)
            )
        if first:
            self.linear.multipliers, self.penalty = step.multipliers, _PENALTY_MEMORY * self.penalty
        self.penalty = max(self.penalty, needed)

    def _learn_trials(self, frame: Frame, here: Array, trials: Trials, table: Array) -> None:
        rounding = self._rounding(frame, here)
        if trials.learn(self.linear.subproblem(frame), frame, here, table, rounding):
            return
        self.trials = None
        difference = float(np.linalg.norm(self.gauge.lengths(frame, self.linear.curved)))
        difference *= not self.gauge.wide
        if (
            trials.step is None
            or trials.outputs is None
            or trials.fall < _ACCEPTED * trials.promise
        ):
            self.radius = _RADII[-1] * trials.shortest
            if self.radius < difference / 100:
                self._fail(frame, here)
            else:
                self._plan_trials(frame, here, first=False)
            return
        ratio, length = trials.fall / trials.promise, float(np.linalg.norm(trials.step))
        inside = ratio > _GOOD and self.gain < math.inf and trials.radius >= trials.radii.max()
        self.radius = max(
            _RADII[(ratio <= _GOOD) + (ratio <= _FAIR)] * length, self.radius * inside
        )
        self.successes += ratio > _FAIR
        self.failures *= trials.fall <= 1e3 * rounding
        self.crawling = self.crawling + (0.2 if inside else 1.0) if length < 3 * difference else 0.0
        self.averaged //= 2
        self.pace = math.sqrt(2 * trials.promise)
        # A step that kept its promise leaves little to gain in the active modes.
        self.left = trials.fall * min(1.0, 3 * abs(1 - ratio) + (self.gain == math.inf))
        self.gain = max(self.left, self.gain - trials.fall)
        self.linear.moved = trials.step
        frame.move(trials.step, trials.outputs)
        if self.crawling > _CRAWL:
            self.outcome = Outcome.STUCK
        else:
            self._go_on(frame, trials.outputs)

    def _average(self, frame: Frame, here: Array, offset: Array, promise: float) -> None:
        """Take a share of a step that no trial could judge, as in Robbins-Monro."""
        offset = frame.reached(frame.lr * offset / (1 + self.averaged / 2))
        self.averaged += 1
        self.left, self.pace, self.gain = promise / self.averaged, 0.0, math.inf
        self.radius = max(self.radius, self.gauge.width)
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
        self.radius = max(self.radius, self.gauge.width / 100)
        self.gauge.widening *= 1 if self.linear.curved else 30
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
                kinked = self.linear.curved and self.crawling > _CRAWL // 2
                self.outcome = Outcome.STUCK if kinked else Outcome.SOLVED
                return
            # The least violating point is the one of least miss in the user's units.
            self.linear.own_units, self.linear.units[:] = True, self.linear.units.max()
            self.radius = max(self.radius, self.gauge.width)
        self._plan_round(frame)

    def _hear_scouts(self, frame: Frame, here: Array) -> bool:
        """Returns whether they opened any modes."""
        scouts, scouted, linear = frame.scouts, self.scouted, self.linear
        if scouts is None or scouted is None:
            return False
        self.scouted, rounding = None, self._rounding(frame, here)
        if not open_for_terms(
            frame, scouts, scouted, linear, self.gauge, here, self.left, rounding, self.infeasible
        ):
            return False
        self.radius, self.crawling = max(self.radius, self.gauge.width), 0.0
        if not self.fits(frame.size, linear.columns):
            self.outcome = Outcome.STUCK
        return True

    # What Gibbs steps get.

    def deviations(self, frame: Frame) -> Array:
        return np.full(frame.size, min(self.radius / math.sqrt(frame.size), self.gauge.width))

    def shape(self, frame: Frame, merit: Merit | None) -> Array | None:
        linear, solved = self.linear, self.outcome is Outcome.SOLVED
        if frame.here is None or not (solved or self.successes or self.averaged):
            return None
        rounding = self._rounding(frame, frame.here)
        gain = 0.0 if solved else min(self.gain, self.pace**2)
        if not self.gauge.wide and gain > 1e6 * rounding:
            return None  # it stopped at a kink, of which its Hessian knows nothing
        size = math.sqrt(max(3 * rounding, gain, 1e-200) / frame.size)
        matrix = linear.hessian + np.eye(frame.size) * (size / self.gauge.width) ** 2
        if merit is not None and not self.infeasible:
            rows = linear.columns.split(linear.jacobian)[2]
            binding = linear.multipliers != 0
            binding[: linear.columns.zero] = True
            # Each constraint is made ten times as stiff as the objective is across it.
            give = np.square(inverse_root(matrix).T @ rows).sum(axis=0)
            merit.adopt(linear.multipliers, 10 / give)
            matrix = matrix + (rows * merit.weights * binding) @ rows.T
        return size * inverse_root(matrix)
