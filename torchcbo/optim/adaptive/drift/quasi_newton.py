"""A quasi-Newton method for a scalar objective: BFGS on finite differences, with a line search.

A round measures the slopes and aims a Newton step. A long round is followed by a search along the
step. A short one can't repay a swarm for that, so the next round stands *ahead*, at the end of the
step, and the centre follows if the energy fell there.
"""

import copy
import math
from enum import Enum

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.objectives.accuracy import EXPLAINED
from torchcbo.optim.adaptive.drift.curvature import CORRECTION
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.gate import Gate
from torchcbo.optim.adaptive.drift.leaps import Foothold, Leaps
from torchcbo.optim.adaptive.drift.line_search import line_lengths, line_minimum
from torchcbo.optim.adaptive.drift.model import Model, Outcome, finite_or
from torchcbo.optim.adaptive.drift.open_modes import open_for_scalar
from torchcbo.optim.adaptive.drift.quadratic import Quadratic, newton_step
from torchcbo.optim.adaptive.drift.rounds import SCOUTS, Rounds, is_drowned, send_scouts
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.drift.step_history import StepHistory
from torchcbo.optim.adaptive.rows import Rows, rows_of
from torchcbo.optim.merit import Merit
from torchcbo.schema import saved, stored

# A round of at most this many swarms is short.
_SHORT_ROUND = 2
# Scouts are due when a step gains under this share of their last promise, or after so many rounds.
_DUE, _UNSCOUTED = 0.3, 5
# A step may reach this many times as far as any before.
_REACH = 30
# A step that rose by this many times the fall expected has left the model's range.
_WILD = 3
# Over a move below this share of the differences' length, the slopes change less than they err.
_SHORTEST_SECANT = 0.3
# Failed rows are worth another swarm if they are over this share, or the round is over so many.
_MANY_FAILED, _LONG_ROUND = 0.3, 3
# A sudden short step may be the model's error, so the pace falls by at most these factors:
# after a line search, and when a step is aimed.
_SEARCH_SLOWING, _AIM_SLOWING = 10, 100


class Stage(Enum):
    ROUND, LINE, SCOUTING = "round", "line", "scouting"


@stored("quasi-newton")
class QuasiNewton(Model):
    """
    Attributes:
        stencil: of the round under way.
        step: the Newton step from the centre, if one is `aimed`; `stride` is its length.
        suspects_noise: whether an early failure may be due to that; not if the last was not.
        was_stuck: whether that is why the noise is being measured.
        rejections: rounds in a row that stood ahead in vain. After two, a line search follows.
    """

    quadratic: Quadratic = saved("quadratic")
    rounds: Rounds = saved("rounds")
    history: StepHistory = saved("history", default_factory=StepHistory)
    leaps: Leaps = saved("leaps", default_factory=Leaps)
    stage: Stage = saved("stage", default=Stage.ROUND)
    stencil: Stencil | None = saved("stencil", default=None)
    step: Array = saved("step", "A", finite=True)
    aimed: bool = saved("aimed", default=False)
    stride: float = saved("stride", default=0.0)
    suspects_noise: bool = saved("suspects_noise", default=True)
    was_stuck: bool = saved("was_stuck", default=False)
    rejections: int = saved("rejections", default=0)

    @staticmethod
    def begin(frame: Frame, shape: Array, curvature: float, gate: Gate) -> "QuasiNewton":
        """From a Gibbs swarm's axes or deviations, and the mean curvature along one of them."""
        return QuasiNewton.on(frame, Quadratic.of_swarm(shape, curvature), gate)

    @staticmethod
    def on(frame: Frame, quadratic: Quadratic, gate: Gate) -> "QuasiNewton":
        step = np.zeros(frame.size)
        model = QuasiNewton(quadratic=quadratic, rounds=Rounds(gate=gate), step=step)
        model._plan_round(frame, ahead=False)
        return model

    @property
    def gate(self) -> Gate | None:
        """The test that it has yet to pass."""
        return self.rounds.gate

    @property
    def did_little(self) -> bool:
        return not self.history.reliable

    def rows(self, frame: Frame) -> Rows:
        scouts = frame.scout_rows(mirrored=True)
        if self.stencil is not None:
            return rows_of(base=int(self.stencil.base.any()), **self.stencil.counts(), **scouts)
        line = frame.room - sum(scouts.values()) if self.stage is Stage.LINE else 0
        return rows_of(line=line, **scouts)

    def offsets(self, frame: Frame, name: str, which: Modes) -> Array:
        if self.stencil is not None:
            return self.stencil.offsets(name, which)
        if name == "line":
            return line_lengths(self.rows(frame).count("line"))[which, None] * self.step
        return np.zeros((len(which), frame.size))

    def retries(self, frame: Frame, failed: Mask) -> Mask:
        """A few missing slopes are taken as predicted, which costs less than another swarm."""
        if self.stencil is None:
            return np.zeros_like(failed)
        vital = failed[self.rows(frame)["base"]].any() or failed.mean() > _MANY_FAILED
        cheap = len(failed) > _LONG_ROUND * frame.room
        return failed & (vital or cheap or self.history.is_quadratic)

    def review(self, frame: Frame, table: Array) -> None:
        if self.stencil is not None and self.stencil.probes and frame.here is not None:
            self._differences(frame, self.stencil, table, frame.here[0])
            if self.outcome is not Outcome.GOING:
                self.quadratic.energy = float(frame.here[0])
                self._review_outcome(frame)

    def preview(self, frame: Frame, table: Array) -> Array | None:
        if self.stencil is None or frame.here is None or self.stencil.base.any():
            return None
        rises = self.quadratic.rises(table, frame.here[0])
        expected = self.stencil.curvatures[:, None]
        found = self.stencil.differences(rises, self.rows(frame), expected)
        curvatures = np.fmax(np.abs(finite_or(found.curvatures, expected)), expected / CORRECTION)
        return self.stencil.combined(-finite_or(found.slopes / curvatures, 0.0)[:, 0])

    def learn(self, frame: Frame, here: Array, table: Array) -> None:
        rows, self.quadratic.energy = self.rows(frame), float(here[0])
        at_base = self.quadratic.energy
        if self.stencil is not None:
            at_base = float(table[0, 0]) if rows.count("base") else at_base
            self._learn_round(frame, self.stencil, table, at_base)
        elif self.stage is Stage.LINE:
            self._learn_line(frame, table[rows["line"], 0])
        if self.leaps.foothold is None:
            self._leap_if_due(frame)
        else:
            self._judge_leap(frame)
        if self.history.is_stuck:
            self.outcome = Outcome.STUCK
        if self.outcome is Outcome.GOING:
            scouted = table[rows["scouts"].start :, 0]
            self._hear_scouts(frame, self.quadratic.rises(scouted, at_base))
            self._plan(frame)
        if self.outcome is not Outcome.GOING:
            self._review_outcome(frame)

    def replan(self, frame: Frame) -> None:
        """Go on if there is noise, or was. If there is none, the model's failure was its own."""
        if frame.accuracy.exact and self.was_stuck:
            self.outcome = Outcome.STUCK
            return
        self.rounds.gate, self.history.misses = None, 0
        self._forget_step(frame)
        self._plan_round(frame, ahead=False)

    def _review_outcome(self, frame: Frame) -> None:
        """Before it ends, measure the noise, if that may be why. Then judge the end by it."""
        accuracy, energy = frame.accuracy, self.quadratic.energy
        suspected = self.suspects_noise or self.history.reliable
        if accuracy.exact and (self.outcome is Outcome.SOLVED or not suspected):
            return
        if accuracy.random or accuracy.unsteadiness > accuracy.rounding(energy):
            self.outcome = Outcome.STUCK  # Gibbs steps can average it
        elif not accuracy.holds_at(np.array([energy])):
            self.was_stuck, self.outcome = self.outcome is Outcome.STUCK, Outcome.GOING
            frame.measure_noise(self.quadratic.reach, [1])
        elif accuracy.is_shapeless:
            self.outcome = Outcome.STUCK
        elif self.history.reliable and self.gain < EXPLAINED * self.noise(frame):
            self.outcome = Outcome.SOLVED

    def _plan(self, frame: Frame) -> None:
        """Choose the next batch."""
        self.stencil, self.stage = None, Stage.SCOUTING
        if frame.scouts is not None:  # they are narrowing a band down
            return
        done = self.aimed and self._is_done(frame)
        if not self.aimed or (done and self.quadratic.unmeasured.any()):
            self._plan_round(frame, ahead=False)
        elif done and frame.unscouted and len(frame.dormant):
            send_scouts(frame, self.quadratic, frame.room // 2)
        elif done:
            self.outcome = Outcome.SOLVED
        elif self._may_go_ahead(frame):
            self._plan_round(frame, ahead=True)
        else:
            self.stage = Stage.LINE
            send_scouts(frame, self.quadratic, min(2 * SCOUTS, frame.room // 4))

    def _may_go_ahead(self, frame: Frame) -> bool:
        if self.history.last_fall is None or self.history.misses or self.rejections > 1:
            return False
        rows = 1 + frame.size + int(self.quadratic.unmeasured.sum())
        scouts_due = self.gain < _DUE * frame.dormant_gain or frame.unscouted > _UNSCOUTED
        if scouts_due and len(frame.dormant) and -rows % frame.room < 2 * SCOUTS:
            return False  # a line search has room for them
        return rows <= _SHORT_ROUND * frame.room and frame.lr == 1 and not frame.clips(self.step)

    def _is_done(self, frame: Frame) -> bool:
        """Whether the step, or its gain, is lost in rounding."""
        lost = bool((np.abs(self.step) <= 4 * frame.grain()).all())
        return lost or self.gain <= frame.accuracy.rounding(self.quadratic.energy)

    # A round.

    def _plan_round(self, frame: Frame, ahead: bool) -> None:
        step, left = self.step if ahead else None, self.left / self.quadratic.unit
        self.stencil = self.rounds.plan(frame, self.quadratic, self.history, step, left)
        self.stage = Stage.ROUND

    def _learn_round(self, frame: Frame, stencil: Stencil, table: Array, at_base: float) -> None:
        quadratic, rounds = self.quadratic, self.rounds
        if not at_base - quadratic.energy <= _WILD * self.gain:
            self.rejections, frame.scouts = 2, None
            return
        if (found := self._differences(frame, stencil, table, at_base)) is None:
            return
        if rounds.is_implausible(quadratic, self.history, stencil, found):
            self.outcome = Outcome.STUCK  # the cause is a kink, or noise
            if at_base < quadratic.energy:
                quadratic.moved = quadratic.moved + stencil.base
                self._move(frame, stencil.base, np.array([at_base]))
            return
        quadratic.curvature.correct(stencil, found, quadratic.unmeasured, self.history.nonlinearity)
        rounding = frame.accuracy.eps * abs(at_base) / quadratic.unit
        quadratic.unmeasured &= rounds.too_short(stencil, found, rounding)
        quadratic.reach = max(quadratic.reach, stencil.reach())
        rounds.gate, rounds.policy.measured = None, stencil.block > 1
        # After a Newton step the model expects no slope, so that stands in for a failed one.
        slopes = stencil.by_mode(finite_or(found.slopes, 0.0))[:, 0]
        self._take_slopes(frame, stencil.base, at_base, slopes)
        self._aim(frame)

    def _take_slopes(self, frame: Frame, base: Array, at_base: float, slopes: Array) -> None:
        """Learn from the slopes at the offset `base`, and move there if it is lower."""
        quadratic, ahead = self.quadratic, base.any()
        move, change = quadratic.moved + base, finite_or(slopes - quadratic.slopes, 0.0)
        fall = (quadratic.energy - at_base) / quadratic.unit
        parabola = -float(finite_or(slopes + quadratic.slopes, 0.0) @ move) / 2
        long_enough = move.any() and self.stride > _SHORTEST_SECANT * self.rounds.span
        if long_enough and not self.rounds.policy.measured:
            quadratic.curvature.secant(move, change)
        if ahead and not fall > 0:
            self.rejections += 1
            return
        if ahead:
            self._record(fall, parabola, searched=False, cut_short=False)
            self._move(frame, base, np.array([at_base]))
            quadratic.energy = at_base
        quadratic.slopes, quadratic.moved, self.rejections = slopes, np.zeros(frame.size), 0

    def _differences(
        self, frame: Frame, stencil: Stencil, table: Array, at_base: float
    ) -> Derivatives | None:
        """The derivatives so far; None, and the drift is over, if they show it to be useless."""
        rows, rises = self.rows(frame), self.quadratic.rises(table, at_base)
        found = stencil.differences(rises, rows, stencil.curvatures[:, None])
        usable = not is_drowned(frame, self.quadratic, rises, at_base)
        if usable and self.gate is not None:
            misses = stencil.roughness(rises, rows, found)[:, 0]
            usable = self.gate.admits(frame, stencil, found, misses)
        if usable:
            return found
        self.outcome = Outcome.STUCK
        return None

    # A step.

    def _aim(self, frame: Frame) -> None:
        quadratic, slopes = self.quadratic, self.quadratic.known_slopes
        step = newton_step(quadratic.curvature, slopes, frame.limits())
        if not math.isfinite(fall := max(-float(slopes @ step) / 2, 0.0)):
            self.outcome = Outcome.STUCK
            return
        share = min(1.0, _REACH * quadratic.reach / max(np.abs(step).max(), 1e-300))
        self.aimed, self.step, self.stride = True, share * step, share * math.sqrt(2 * fall)
        self.gain = fall * quadratic.unit
        self.left = 0.0 if self._is_done(frame) else self.gain
        if not self.history.misses:
            quadratic.pace = max(self.stride, quadratic.pace / _AIM_SLOWING)

    def _learn_line(self, frame: Frame, energies: Array) -> None:
        quadratic, lengths = self.quadratic, line_lengths(len(energies))
        length, fall = line_minimum(lengths, quadratic.rises(energies, quadratic.energy))
        move = length * self.step
        parabola = -float(quadratic.known_slopes @ frame.reached(move)) / 2
        cut_short = length == lengths[-1] or frame.clips(move)
        self._record(fall, parabola, searched=True, cut_short=cut_short)
        if length:
            quadratic.moved, self.stride = frame.reached(frame.lr * move), self.stride * length
            quadratic.pace *= max(length, 1 / _SEARCH_SLOWING)
            self._move(frame, frame.lr * move, None)
        self.gain, self.aimed = fall * quadratic.unit, False
        # A step that was the right length leaves little to gain in the active modes.
        self.left = self.gain * min(1.0, 3 * abs(length - 1))

    def _record(self, fall: float, parabola: float, *, searched: bool, cut_short: bool) -> None:
        self.rounds.policy.review(fall, self.history.last_fall)
        promise = self.stride**2 / 2
        self.history.record(fall, parabola, promise, searched=searched, cut_short=cut_short)

    def _move(self, frame: Frame, offset: Array, outputs: Array | None) -> None:
        self.quadratic.reach = max(self.quadratic.reach, float(np.abs(offset).max()))
        frame.move(offset, outputs)

    # Leaps.

    def _leap_if_due(self, frame: Frame) -> None:
        quadratic = self.quadratic
        if not self.aimed or self.outcome is not Outcome.GOING or quadratic.unmeasured.any():
            return
        if not self._may_go_ahead(frame):
            return
        if (offset := self.leaps.offset(frame, quadratic.energy)) is not None:
            self.leaps.foothold = Foothold(
                centre=frame.centre.copy(),
                energy=quadratic.energy,
                curvature=copy.deepcopy(quadratic.curvature),
                pace=quadratic.pace,
            )
            frame.move(offset, None)
            self._forget_step(frame)

    def _judge_leap(self, frame: Frame) -> None:
        """Go back to where the last leap began, if the steps since have not made up for it."""
        quadratic, frame.scouts = self.quadratic, None  # on the valley's side they say little
        failing = self.history.misses > 0 or self.outcome is not Outcome.GOING
        if not (self.aimed or failing):
            return
        if back := self.leaps.judge(frame, quadratic.energy, failing or self._is_done(frame)):
            frame.centre, frame.here = back.centre, np.array([back.energy])
            quadratic.curvature, quadratic.pace = back.curvature, back.pace
            quadratic.energy, self.outcome, self.history.misses = back.energy, Outcome.GOING, 0
            self._forget_step(frame)

    def _forget_step(self, frame: Frame) -> None:
        self.aimed, self.rejections, frame.scouts = False, 0, None
        self.quadratic.moved = np.zeros(frame.size)

    def answer(self, frame: Frame) -> Array:
        return frame.centre if self.leaps.foothold is None else self.leaps.foothold.centre

    # The dormant modes, and what Gibbs steps get.

    def _hear_scouts(self, frame: Frame, rises: Array) -> None:
        """Open the bands that promise more than the active modes have left."""
        if frame.scouts is None:
            return
        quadratic = self.quadratic
        left = math.inf if self.history.misses else self.left / quadratic.unit
        if length := open_for_scalar(frame, quadratic, rises, left):
            self.step = np.pad(self.step, (0, frame.size - len(self.step)))
            quadratic.pace = max(quadratic.pace, length) if self.left > 0 else length

    def deviations(self, frame: Frame) -> Array:
        return self.quadratic.pace / np.sqrt(frame.size * self.quadratic.curvature.diagonal())

    def shape(self, frame: Frame, merit: Merit | None) -> Array | None:
        if self.outcome is Outcome.SOLVED:
            length = self.stride
        elif self.history.reliable:
            length = max(math.sqrt(2 * (self.history.last_fall or 0.0)), self.quadratic.pace)
        else:
            return None
        return self.quadratic.swarm_shape(frame, max(length, 1e-100) / math.sqrt(frame.size))

    def damage_beside(self, frame: Frame) -> str | None:
        whole = (self.stencil is not None) == (self.stage is Stage.ROUND) and frame.room > 0
        return None if whole else "the stencil doesn't fit the model's stage"
