"""A model of a scalar objective: slopes from differences, and a curvature that they teach.

A round measures the slopes and aims a Newton step. A long round is followed by a search along the
step. A short one can't repay a swarm for that, so the next round stands at the end of the step,
and the centre follows if the energy fell there.
"""

import copy
import math
from enum import Enum

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.objectives.accuracy import usual_rounding
from torchcbo.optim.adaptive.drift.curvature import Curvature
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.gate import Gate
from torchcbo.optim.adaptive.drift.leaps import Foothold, Leaps
from torchcbo.optim.adaptive.drift.ledger import Ledger
from torchcbo.optim.adaptive.drift.model import Model, Outcome, finite_or
from torchcbo.optim.adaptive.drift.outlook import open_for_scalar
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.drift.steps import (
    end_curvature,
    gridded,
    line_lengths,
    line_minimum,
    newton_step,
)
from torchcbo.optim.adaptive.linear import finest_width, inverse_root
from torchcbo.optim.adaptive.rows import Rows, rows_of
from torchcbo.optim.merit import Merit
from torchcbo.schema import saved, stored

# The length of an axis: beside the last step after a miss; and else beside its share in one mode,
# on a parabola and where third derivatives would spoil the differences.
_WIDE, _FINE, _FINEST = 0.2, 0.03, 0.007
# An axis must bend the energy by this many roundings, and be this many grains long.
_ROUNDINGS, _GRAINS = 1e3, 100
# One that changes it by less than this share of what was expected has measured nothing.
_SILENT = 1e-5
# Curvatures that change by this factor were measured too finely; axes then grow by the second.
_IMPLAUSIBLE, _COARSER = 8, 10
# A centre whose energy changes by this share of the rises ends the drift.
_WOBBLY = 0.3
# A round of fewer swarms than this is short.
_SHORT_ROUND = 2
# Scouts in a round, and at most in a line search.
_SCOUTS, _LINE_SCOUTS = 3, 6
# They are due when a step gains under this share of their last promise, or after so many rounds.
_DUE, _UNSCOUTED = 0.3, 5
# A step may reach this many times as far as any before.
_REACH = 30
# A step that rose by this many times the fall expected has left the model's range.
_WILD = 3
# Failed rows are repeated if they are over this share, or the batch is over so many swarms,
_MANY_FAILED, _LONG_BATCH = 0.3, 3
# or the objective is within this of a parabola, so that the step would be the last.
_EXACT = 1e-3


class Stage(Enum):
    ROUND, LINE, SCOUTING = "round", "line", "scouting"


@stored("quasi-newton")
class QuasiNewton(Model):
    """Energies are counted in `unit`s, and lengths by the curvature: a step of 1 gains a half.

    Attributes:
        gate: the test that the first round must pass; None once it has.
        slopes: at the centre, or `moved` before it; NaN in a mode never measured.
        unmeasured: the modes whose curvature is a guess.
        energy: at the centre, when it was last known.
        step: the Newton step from the centre, if one is `aimed`; `stride` is its length.
        pace: the length of step that the next stencil is fitted to; its axes are `span` long.
        coarseness: a factor on the axes, for an objective that loses digits.
        reach: the furthest that a move has gone in any mode.
        rejections: rounds in a row that stood at the end of a step in vain.
        turn: the next axis to have its curvature measured by a spare row.
    """

    curvature: Curvature = saved("curvature")
    ledger: Ledger = saved("ledger", default_factory=Ledger)
    leaps: Leaps = saved("leaps", default_factory=Leaps)
    stage: Stage = saved("stage", default=Stage.ROUND)
    gate: Gate | None = saved("gate")
    stencil: Stencil | None = saved("stencil", default=None)
    slopes: Array = saved("slopes", "A")
    moved: Array = saved("moved", "A", finite=True)
    unmeasured: Mask = saved("unmeasured", "A")
    step: Array = saved("step", "A", finite=True)
    aimed: bool = saved("aimed", default=False)
    unit: float = saved("unit", finite=True)
    energy: float = saved("energy", default=0.0)
    stride: float = saved("stride", default=0.0)
    pace: float = saved("pace")
    span: float = saved("span", default=0.0)
    coarseness: float = saved("coarseness", default=1.0)
    reach: float = saved("reach")
    rejections: int = saved("rejections", default=0)
    turn: int = saved("turn", default=0)

    @staticmethod
    def begin(frame: Frame, shape: Array, bend: float, gate: Gate) -> "QuasiNewton":
        """From a Gibbs swarm's axes or deviations, and the mean curvature along one of them."""
        model = QuasiNewton(
            curvature=Curvature.of_swarm(shape),
            gate=gate,
            slopes=np.full(frame.size, np.nan),
            moved=np.zeros(frame.size),
            unmeasured=np.ones(frame.size, dtype=bool),
            step=np.zeros(frame.size),
            unit=bend,
            pace=math.sqrt(frame.size),
            reach=float(np.abs(shape).reshape(frame.size, -1).sum(axis=1).max()),
        )
        model._plan_round(frame, ahead=False)
        return model

    @property
    def did_little(self) -> bool:
        return not self.ledger.sound

    def rows(self, frame: Frame) -> Rows:
        scouts = frame.scout_rows(mirrored=True)
        if self.stencil is not None:
            return rows_of(base=int(self.stencil.base.any()), **self.stencil.counts(), **scouts)
        return rows_of(
            line=(frame.room - sum(scouts.values())) * (self.stage is Stage.LINE), **scouts
        )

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
        return failed & (
            vital or len(failed) > _LONG_BATCH * frame.room or self.ledger.curving < _EXACT
        )

    def review(self, frame: Frame, table: Array) -> None:
        if self.stencil is not None and self.stencil.probes and frame.here is not None:
            self._differences(frame, self.stencil, table, frame.here[0])

    def preview(self, frame: Frame, table: Array) -> Array | None:
        if self.stencil is None or frame.here is None or self.stencil.base.any():
            return None
        rises, expected = self._rises(table, frame.here[0]), self.stencil.curvatures[:, None]
        found = self.stencil.differences(rises, self.rows(frame), expected)
        bends = np.fmax(np.abs(finite_or(found.curvatures, expected)), expected / 100)
        return self.stencil.combined(-finite_or(found.slopes / bends, 0.0)[:, 0])

    def learn(self, frame: Frame, here: Array, table: Array) -> None:
        rows, self.energy = self.rows(frame), float(here[0])
        base = self.energy
        if self.stencil is not None:
            base = float(table[0, 0]) if rows.count("base") else base
            self._learn_round(frame, self.stencil, table, base)
        elif self.stage is Stage.LINE:
            self._learn_line(frame, table[rows["line"], 0])
        self._leap(frame)
        if self.ledger.is_stuck:
            self.outcome = Outcome.STUCK
        if self.outcome is Outcome.GOING:
            self._hear_scouts(frame, self._rises(table[rows["scouts"].start :, 0], base))
            self._plan(frame)

    def _plan(self, frame: Frame) -> None:
        """Choose the next batch."""
        self.stencil, self.stage = None, Stage.SCOUTING
        if frame.scouts is not None:  # they are narrowing a band down
            return
        done = self.aimed and self._is_done(frame)
        if not self.aimed or (done and self.unmeasured.any()):
            self._plan_round(frame, ahead=False)
        elif done and frame.unscouted and len(frame.dormant):
            self._send_scouts(frame, frame.room // 2)
        elif done:
            self.outcome = Outcome.SOLVED
        elif self._may_go_ahead(frame):
            self._plan_round(frame, ahead=True)
        else:
            self.stage = Stage.LINE
            self._send_scouts(frame, min(_LINE_SCOUTS, frame.room // 4))

    def _may_go_ahead(self, frame: Frame) -> bool:
        if self.ledger.last_fall is None or self.ledger.misses or self.rejections > 1:
            return False
        rows = 1 + frame.size + int(self.unmeasured.sum())
        due = self.gain < _DUE * frame.dormant_gain or frame.unscouted > _UNSCOUTED
        if due and len(frame.dormant) and -rows % frame.room < 2 * _SCOUTS:
            return False  # a line search has room for them
        return rows <= _SHORT_ROUND * frame.room and frame.lr == 1 and not frame.clips(self.step)

    def _is_done(self, frame: Frame) -> bool:
        """Whether the active modes have nothing more to give."""
        lost = bool((np.abs(self.step) <= 4 * frame.grain()).all())
        return lost or self.gain <= usual_rounding(self.energy, frame.eps)

    # A round.

    def _plan_round(self, frame: Frame, ahead: bool) -> None:
        modes, (matrix, rest) = frame.size, self.curvature.parts()
        careful, shortest = self.ledger.misses > 0, self._shortest(frame)
        share = _FINE if self.ledger.curving < _EXACT else _FINEST
        share = min(share * self.coarseness / math.sqrt(modes), _WIDE)
        share = self.gate.span if self.gate else _WIDE if careful else share
        self.stage, self.span = Stage.ROUND, max(share * self.pace, shortest)
        base = frame.reached(self.step) if ahead else np.zeros(modes)
        longest = np.maximum(np.maximum(self.reach, _WIDE * self.unmeasured), 1e-3 * frame.sizes())
        self.stencil = stencil = Stencil.fitted(frame, base, matrix, rest, self.span, longest)
        stencil.probes = Gate.probes(frame) if self.gate else 0

        # One side will do where the curvature is known, and the axis short beside the step.
        twice = self.unmeasured | careful | (shortest > _WIDE * self.pace / math.sqrt(modes))
        cost = ahead + stencil.probes + modes + int(twice.sum())
        left, searched = self.left / self.unit, frame.room * (not ahead)
        if not len(rest) and self.ledger.should_buy(modes, frame.room, left, cost + searched):
            cost += int((~twice).sum()) + modes * (modes - 1) // 2
            twice[:], stencil.block = True, modes
        spare = -cost % frame.room
        spare -= 2 * self._send_scouts(frame, _SCOUTS * (ahead and spare >= 2 * _SCOUTS))
        turns = (np.arange(modes) + self.turn) % modes
        count = int((~twice[turns]).cumsum().searchsorted(spare, "right"))
        twice[turns[:count]], self.turn = True, (self.turn + count) % modes
        stencil.measure_twice(twice)

    def _learn_round(self, frame: Frame, stencil: Stencil, table: Array, at_base: float) -> None:
        ahead, ledger = stencil.base.any(), self.ledger
        if not at_base - self.energy <= _WILD * self.gain:
            self.rejections, frame.scouts = 2, None
            return
        if (found := self._differences(frame, stencil, table, at_base)) is None:
            return
        if self._is_implausible(stencil, found):
            # Early on that means kinks. Later it is lost digits, which longer axes cure.
            self.outcome = Outcome.GOING if ledger.sound else Outcome.STUCK
            self.coarseness, self.aimed, frame.scouts = self.coarseness * _COARSER, False, None
            if at_base < self.energy:
                self.moved = self.moved + stencil.base
                self._move(frame, stencil.base, np.array([at_base]))
            return
        self.curvature.correct(stencil, found, self.unmeasured, ledger.curving)
        # An axis that changed nothing was too short, unless it was as long as it may be.
        response = np.abs(found.slopes[:, 0]) + np.abs(found.curvatures[:, 0])
        silent = response <= max(frame.eps * abs(at_base) / self.unit, _SILENT * self.span**2)
        self.unmeasured &= np.isnan(response) | (silent & (stencil.curvatures > self.span**2 / 2))
        self.reach = max(self.reach, stencil.reach())
        self.gate, ledger.bought = None, stencil.block > 1

        # After a Newton step the model expects no slope, so that stands in for a failed one.
        slopes = stencil.by_mode(finite_or(found.slopes, 0.0))[:, 0]
        move, change = self.moved + stencil.base, finite_or(slopes - self.slopes, 0.0)
        fall = -float(self._rises(np.array([at_base]), self.energy)[0])
        parabola = -float(finite_or(slopes + self.slopes, 0.0) @ move) / 2
        # Over a move no longer than the axes, the slopes change less than they err.
        if move.any() and not ledger.bought and self.stride > 0.3 * self.span:
            share = end_curvature(fall - parabola, float(move @ change)) if ahead else 1.0
            self.curvature.secant(move, share * change)
        self.rejections = self.rejections + 1 if ahead and not fall > 0 else 0
        if ahead and fall > 0:
            ledger.judge(fall, parabola, self.stride**2 / 2, blind=True)
            self._move(frame, stencil.base, np.array([at_base]))
            self.energy = at_base
        if not self.rejections:
            self.slopes, self.moved = slopes, np.zeros(frame.size)
        self._aim(frame)

    def _is_implausible(self, stencil: Stencil, found: Derivatives) -> bool:
        """Whether most known curvatures, away from the bounds, have come out quite different."""
        ratios = (np.abs(found.curvatures[:, 0]) / stencil.curvatures)[
            ~self.unmeasured & (stencil.again < 0)
        ]
        ratios = ratios[~np.isnan(ratios)]
        # Kinks only raise them, and a first guess may have been too high by any factor.
        softer = (ratios < 1 / _IMPLAUSIBLE) & self.ledger.sound
        odd = int(np.count_nonzero((ratios > _IMPLAUSIBLE) | softer))
        return len(ratios) > 1 and 2 * odd > len(ratios) and self.span < _WIDE * self.pace / 2

    def _differences(
        self, frame: Frame, stencil: Stencil, table: Array, at_base: float
    ) -> Derivatives | None:
        """The derivatives so far; None, and the drift is over, if they show it to be useless."""
        rows, rises = self.rows(frame), self._rises(table, at_base, stencil.block > 0)
        found = stencil.differences(rises, rows, stencil.curvatures[:, None])
        sizes = np.abs(rises[np.isfinite(rises)])
        wobble = 0.0 if frame.wobble is None else frame.wobble[0]
        wobble -= usual_rounding(at_base, frame.eps)
        usable = len(sizes) and (wobble <= 0 or wobble <= _WOBBLY * self.unit * sizes.mean())
        if usable and self.gate is not None:
            usable = self.gate.admits(
                frame, stencil, found, stencil.roughness(rises, rows, found)[:, 0]
            )
        if not usable:
            self.outcome = Outcome.STUCK
        return found if usable else None

    def _aim(self, frame: Frame) -> None:
        slopes = finite_or(self.slopes, 0.0)
        step = newton_step(self.curvature, slopes, frame.limits())
        if not math.isfinite(fall := max(-float(slopes @ step) / 2, 0.0)):
            self.outcome = Outcome.STUCK
            return
        share = min(1.0, _REACH * self.reach / max(np.abs(step).max(), 1e-300))
        self.aimed, self.step, self.stride = True, share * step, share * math.sqrt(2 * fall)
        self.gain = fall * self.unit
        self.left = 0.0 if self._is_done(frame) else self.gain
        if not self.ledger.misses:  # A sudden fall may be the model's error: follow it slowly.
            self.pace = max(self.stride, self.pace / 100)

    def _rises(self, energies: Array, base: float, fine: bool = False) -> Array:
        return gridded(energies, base, self.unit, fine or self.ledger.curving < _EXACT)

    def _shortest(self, frame: Frame) -> float:
        """The length of an axis that rounding leaves usable."""
        grains = _GRAINS**2 * float(self.curvature.diagonal() @ frame.grain() ** 2)
        return math.sqrt(max(_ROUNDINGS * frame.eps * abs(self.energy) / self.unit, grains))

    # Moving.

    def _learn_line(self, frame: Frame, energies: Array) -> None:
        lengths = line_lengths(len(energies))
        length, fall = line_minimum(lengths, self._rises(energies, self.energy))
        move = length * self.step
        parabola = -float(finite_or(self.slopes, 0.0) @ frame.reached(move)) / 2
        cut_short = length == lengths[-1] or frame.clips(move)
        self.ledger.judge(fall, parabola, self.stride**2 / 2, cut_short)
        if length:
            self.moved, self.stride = frame.reached(frame.lr * move), self.stride * length
            self.pace *= max(length, 0.1)
            self._move(frame, frame.lr * move, None)
        self.gain, self.aimed = fall * self.unit, False
        # A step that was the right length leaves little to gain in the active modes.
        self.left = self.gain * min(1.0, 3 * abs(length - 1))

    def _move(self, frame: Frame, offset: Array, outputs: Array | None) -> None:
        self.reach = max(self.reach, float(np.abs(offset).max()))
        frame.move(offset, outputs)

    def _leap(self, frame: Frame) -> None:
        """Judge the last leap, or take one if the steps crawl."""
        leaps, failing = self.leaps, self.ledger.misses > 0 or self.outcome is not Outcome.GOING
        if leaps.foothold is not None:
            frame.scouts = None  # what they find on the valley's side says little
            hopeless = failing or (self.aimed and self._is_done(frame))
            if (self.aimed or failing) and (back := leaps.judge(frame, self.energy, hopeless)):
                frame.centre, frame.here = back.centre, np.array([back.energy])
                self.curvature, self.pace, self.energy = back.curvature, back.pace, back.energy
                self.outcome, self.ledger.misses = Outcome.GOING, 0
                self._forget_step(frame)
            return
        steady = (
            self.aimed and not failing and not self.unmeasured.any() and self._may_go_ahead(frame)
        )
        if steady and (offset := leaps.offset(frame, self.energy)) is not None:
            centre, curvature = frame.centre.copy(), copy.deepcopy(self.curvature)
            leaps.foothold = Foothold(
                centre=centre, energy=self.energy, curvature=curvature, pace=self.pace
            )
            frame.move(offset, None)
            self._forget_step(frame)

    def _forget_step(self, frame: Frame) -> None:
        self.aimed, self.rejections, self.moved, frame.scouts = False, 0, np.zeros(frame.size), None

    def answer(self, frame: Frame) -> Array:
        return frame.centre if self.leaps.foothold is None else self.leaps.foothold.centre

    # The dormant modes.

    def _width(self) -> float:
        """The offset that has length 1 in the finest active modes."""
        return finest_width(self.curvature.diagonal() ** -0.5)

    def _send_scouts(self, frame: Frame, most: int) -> int:
        if not most or not len(frame.dormant):
            return frame.send_scouts(0, 0.0)
        return frame.send_scouts(most, max(self.pace, self._shortest(frame)) * self._width())

    def _hear_scouts(self, frame: Frame, rises: Array) -> None:
        """Open the bands that promise more than the active modes have left."""
        if (scouts := frame.scouts) is None:
            return
        left = math.inf if self.ledger.misses else self.left / self.unit
        rounding = usual_rounding(self.energy, frame.eps) / self.unit
        widths, promise = open_for_scalar(
            frame, scouts, rises, self._width(), left, rounding, self.unit
        )
        if new := len(widths):
            self.curvature = self.curvature.extended(widths**-2)
            self.slopes = np.append(self.slopes, np.full(new, np.nan))
            self.unmeasured = np.append(self.unmeasured, np.ones(new, dtype=bool))
            self.moved = np.concatenate([self.moved, np.zeros(new)])
            self.step = np.concatenate([self.step, np.zeros(new)])
            # In whole octaves, so that the energies' last digits leave no trace.
            coming = 2.0 ** round(math.log2(2 * promise * new) / 2)
            self.pace = max(self.pace * (self.left > 0), coming)

    # What Gibbs steps get.

    def deviations(self, frame: Frame) -> Array:
        return self.pace / np.sqrt(frame.size * self.curvature.diagonal())

    def shape(self, frame: Frame, merit: Merit | None) -> Array | None:
        solved = self.outcome is Outcome.SOLVED
        if not solved and not self.ledger.sound:
            return None
        length = self.stride if solved else math.sqrt(2 * (self.ledger.last_fall or 0.0))
        size = max(length, self.pace * (not solved), 1e-100) / math.sqrt(frame.size)
        # A mode that presses on a bound costs energy by its slope.
        slopes, pressing = finite_or(self.slopes, 0.0), np.zeros(frame.size)
        if (limits := frame.limits()) is not None:
            pressing = (slopes * (np.where(slopes > 0, *limits) == 0) / size) ** 2
        matrix, rest = self.curvature.parts()
        if len(rest):
            return size / np.sqrt(self.curvature.diagonal() + pressing)
        return size * inverse_root(matrix + np.diag(pressing))

    def damage_beside(self, frame: Frame) -> str | None:
        whole = (self.stencil is not None) == (self.stage is Stage.ROUND) and frame.room > 0
        whole &= len(self.curvature.diagonal()) == len(self.step)
        return None if whole else "the stencil or the curvature doesn't fit the model"
