"""The Jacobian of every output of `Terms`, and the Hessian of their Lagrangian.

That Hessian is the residuals' Gauss-Newton matrix, plus a curvature that the outputs' own second
derivatives add. A diagonal is its first guess, and the `Secants` of the last moves correct it. For
an energy or constraints the diagonal is measured. Misfits alone seldom need any curvature, so
theirs is a multiple of the identity, and is used only where steps gain little (Fletcher and Xu).
"""

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.model import finite_or
from torchcbo.optim.adaptive.drift.secants import Secants
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.drift.subproblem import DEAD_ZONE, Subproblem
from torchcbo.optim.adaptive.linear import bordered
from torchcbo.schema import saved, stored

# A move that curves this many times more or less than expected calls for new second differences.
_SURPRISE = 2.5
# Second differences hold within this many differences' lengths of where they were measured.
_NEARBY = 1e3
# A move of fewer differences' lengths than this is among a drift's last.
_FINAL = 1e2
# Differences of an energy or of constraints resolve a gain of about this share of the objective.
_NEGLIGIBLE = 1e-10
# A slope is steep if it could gain this share of the objective, over an unknown's own size.
_STEEP = 1e-5
# The least curvature, beside the usual one and the energy's slope.
_LEAST_CURVATURE = 1e-8
# The misfits' own curvature doesn't matter below this share of the Gauss-Newton matrix.
_MATTERS = 0.1
# Gauss-Newton alone is fast enough while a step leaves less than this share of the objective.
_FAST = 0.8
# In directions that no move has taken, misfits are guessed to curve this share of the last one's.
_UNEXPLORED = 0.3
# At an infeasible point, the constraints' forces count as at most this many objective's gradients.
_LARGEST_FORCE = 10
# A constraint's unit may fall to this share a round, as its gradient does.
_UNIT_MEMORY = 0.5


@stored("linearization")
class Linearization:
    """
    Attributes:
        diagonals: each output's second derivative in each mode; None for misfits alone.
        age, travel: the rounds, and the differences' lengths, since they were all measured.
        doubted: whether a move has shown them to be out of date.
        value: the objective at the last round.
        curvature: what the `hessian` has beyond the Gauss-Newton matrix, if anything.
        unmeasured: the modes opened since the last round.
        moved: the centre's move since then.
        signs: the slopes of the absolute values at the last step's end. At a kink, that is a
            multiplier between -1 and 1.
        units: in which the constraints' misses are compared: the lengths of their gradients, or
            with `own_units` the user's.
    """

    columns: Columns = saved("columns")
    jacobian: Array = saved("jacobian", "A T")
    diagonals: Array | None = saved("diagonals", "A T")
    age: int = saved("age", default=0)
    travel: float = saved("travel", default=0.0)
    doubted: bool = saved("doubted", default=False)
    value: float = saved("value", default=0.0)
    secants: Secants = saved("secants")
    curvature: Array | None = saved("curvature", "A A", default=None)
    hessian: Array = saved("hessian", "A A")
    unmeasured: Mask = saved("unmeasured", "A")
    moved: Array = saved("moved", "A", finite=True)
    multipliers: Array = saved("multipliers", "C")
    signs: Array = saved("signs", "_")
    units: Array = saved("units", "C")
    own_units: bool = saved("own_units", default=False)

    @staticmethod
    def blank(modes: int, columns: Columns) -> "Linearization":
        curved = bool(columns.energy or columns.constraints)
        return Linearization(
            columns=columns,
            jacobian=np.zeros((modes, columns.total)),
            diagonals=np.zeros((modes, columns.total)) if curved else None,
            secants=Secants.none(modes, columns),
            hessian=np.zeros((modes, modes)),
            unmeasured=np.ones(modes, dtype=bool),
            moved=np.zeros(modes),
            multipliers=np.zeros(columns.constraints),
            signs=np.zeros(columns.absolute),
            units=np.full(columns.constraints, 1e-100),
        )

    @property
    def curved(self) -> bool:
        """Whether there is an energy or a constraint, whose curvature must be measured."""
        return self.diagonals is not None

    @property
    def is_current(self) -> bool:
        """Whether the second differences, if any, were measured about here. If not, they may be so
        much too large that a step promises nothing, far from a minimum."""
        return self.travel <= _NEARBY

    def subproblem(self, frame: Frame) -> Subproblem:
        return Subproblem(
            self.columns, self.jacobian, self.curvature, self.hessian, self.units, frame.limits()
        )

    def weights(self, outputs: Array) -> Array:
        """(T,) the derivative of the Lagrangian by each output."""
        weights = self.columns.gradient(outputs)
        self.columns.absolutes(weights)[:] = self.signs
        self.columns.split(weights)[2][:] = self.multipliers
        return weights

    def negligible_gain(self, outputs: Array) -> float:
        """A fall that the errors of measured curvatures may keep every step from making."""
        if not self.curved:
            return 0.0
        slack = DEAD_ZONE * self.columns.tolerance * float(np.abs(self.multipliers).sum())
        return _NEGLIGIBLE * abs(float(self.columns.values(outputs))) + slack

    def is_steep(self, frame: Frame, offset: Array, errors: Array) -> bool:
        """Whether the Lagrangian slopes enough to matter, if it should be flatter than the Hessian
        says. `offset` is the step, and `errors` are those of the slopes."""
        assert frame.here is not None
        slopes, sizes = np.abs(self.hessian @ offset), np.maximum(frame.sizes(), 1)
        least = _STEEP * abs(self.columns.values(frame.here))
        return self.curved and bool(((slopes > errors) & (slopes * sizes > least)).any())

    def wants_curvatures(self, stencil: Stencil) -> Mask:
        """(A,) the axes of the next round that need a second difference."""
        if not self.curved:
            return np.zeros_like(self.unmeasured)
        ending = not self.is_current and _in_differences(self.moved, stencil) < _FINAL
        return self.unmeasured | (self.doubted or ending)

    def expected_curvatures(self, stencil: Stencil) -> Array:
        """The outputs' curvatures along a stencil's axes, for those measured on one side."""
        if self.diagonals is None:
            return np.zeros((1, 1))
        return self.diagonals * stencil.lengths[:, None] ** 2

    def take(
        self, stencil: Stencil, found: Derivatives, errors: Array, share: float | None
    ) -> Array | None:
        """Take a round's differences. If they are noisy, old modes go only a `share` of the way.

        Returns the change of the Jacobian, if that tells of the curvature along the last move.
        `errors` are those that rounding makes in the Lagrangian's slopes.
        """
        before, known = self.jacobian, np.isfinite(found.slopes).all(axis=1, keepdims=True)
        self.jacobian = stencil.by_mode(
            found.slopes if known.all() else np.where(known, found.slopes, stencil.by_axis(before))
        )
        if share is not None:
            shares = np.where(self.unmeasured, 1.0, share)[:, None]
            self.jacobian = before + shares * (self.jacobian - before)
        if not self.own_units:
            least = np.maximum(_UNIT_MEMORY * self.units, self.columns.tolerance)
            gradients = self.columns.split(self.jacobian)[2]
            self.units = np.maximum(np.linalg.norm(gradients, axis=0), least)

        length, change = _in_differences(self.moved, stencil), self.jacobian - before
        change[self.unmeasured], self.unmeasured[:] = 0, False
        # Over a move no longer than the differences, the slopes change less than they err.
        telling = length > 1
        if self.diagonals is not None:
            if not stencil.twice or self.travel < 1:  # then both rounds err alike, but for rounding
                telling |= bool((np.abs(self.hessian @ self.moved) > errors).any())
            measured = found.curvatures / stencil.lengths[:, None] ** 2
            self.diagonals = finite_or(measured, self.diagonals)
            self.age, self.travel = self.age + 1, self.travel + length
            if stencil.twice == len(measured):
                self.age, self.travel = 0, 0.0
        return change if telling and share is None else None

    def form_hessian(self, frame: Frame, here: Array, change: Array | None, radius: float) -> None:
        """For the Jacobian just taken, at the outputs `here`, after that `change`."""
        columns, earlier, there = self.columns, self.secants, here
        gauss_newton, value = columns.gauss_newton(self.jacobian), float(columns.values(here))
        self.doubted = change is not None and self.age > 1 and self._is_surprising(change, here)
        # The weights should be those at the step's end, so a first guess of the step finds them.
        for guessing in (True, False):
            if change is not None:
                self.secants = earlier.after(self.moved, change, columns, self.weights(there))
            if self.curved:
                self.curvature = self._measured_curvature(frame, here, there, gauss_newton, radius)
            else:
                self.curvature = self._misfit_curvature(gauss_newton, value)
            self.hessian = gauss_newton if self.curvature is None else gauss_newton + self.curvature
            if not guessing or self.curvature is None or not np.isfinite(self.hessian).all():
                break
            step = self.subproblem(frame).solve(here, radius)
            self.multipliers, self.signs = step.multipliers, step.signs
            there = here + step.offset @ self.jacobian
        self.value, self.moved = value, np.zeros(frame.size)

    def turn_to_own_units(self) -> None:
        """Compare the misses as the user does. Central differences will then confirm them."""
        self.own_units, self.units[:], self.doubted = True, self.units.max(), True

    def extend(self, count: int, curvature: float) -> None:
        """Add modes, along which the objective has about this `curvature`."""
        below = (0, count), (0, 0)
        self.jacobian = np.pad(self.jacobian, below)
        self.hessian = bordered(self.hessian, np.full(count, curvature))
        if self.diagonals is not None:
            self.diagonals = np.pad(self.diagonals, below)
        if self.curvature is not None:
            self.curvature = bordered(self.curvature, np.zeros(count))
        self.secants.extend(count)
        self.unmeasured = np.append(self.unmeasured, np.ones(count, dtype=bool))
        self.moved = np.pad(self.moved, (0, count))

    def damage(self) -> str | None:
        columns, secants = self.columns, self.secants
        whole = (columns.total, columns.constraints) == (self.jacobian.shape[1], len(self.units))
        whole &= (len(self.signs), len(secants.weights)) == (columns.absolute, columns.misfits)
        whole &= secants.changes.shape[2] == 2 + columns.constraints
        return None if whole else "the derivatives don't match the terms"

    def _is_surprising(self, change: Array, here: Array) -> bool:
        """Whether the last move curved quite otherwise than the Hessian said."""
        assert self.curvature is not None
        expected = self.moved @ self.hessian @ self.moved
        miss = self.moved @ (change @ self.weights(here) - self.curvature @ self.moved)
        return not expected / _SURPRISE < expected + miss < expected * _SURPRISE

    def _measured_curvature(
        self, frame: Frame, here: Array, there: Array, gauss_newton: Array, radius: float
    ) -> Array:
        assert self.diagonals is not None
        weights = self.weights(there)
        _, residuals, multipliers = self.columns.split(weights)  # views
        if frame.accuracy.is_worth_averaging:  # the residuals' own curvature is lost in their noise
            residuals[:] = 0
        slope = np.linalg.norm(self.jacobian @ self.columns.gradient(here))
        force = np.linalg.norm(multipliers * self.units)
        # A step towards feasibility costs by the Hessian, which raises the multipliers, which
        # raise the Hessian, and so on for ever.
        if force > _LARGEST_FORCE * slope and self.subproblem(frame).is_infeasible(here):
            multipliers *= _LARGEST_FORCE * slope / force
        diagonal = np.abs(self.diagonals @ weights)
        diagonal += _LEAST_CURVATURE * (np.median(diagonal) + slope / max(radius, 1)) + 1e-150
        return self.secants.curvature(gauss_newton, diagonal, multipliers)

    def _misfit_curvature(self, gauss_newton: Array, value: float) -> Array | None:
        """What Gauss-Newton leaves out, if it matters: with large residuals it converges slowly."""
        fast = self.columns.residuals and value < _FAST * self.value
        if fast or not len(self.secants.moves):
            return None
        move, change = self.secants.moves[-1], self.secants.lagrangian_changes(self.multipliers)[-1]
        if not abs(move @ change) > _MATTERS * (move @ gauss_newton @ move):
            return None
        guess = _UNEXPLORED * np.linalg.norm(change) / np.linalg.norm(move)
        return self.secants.curvature(gauss_newton, np.full(len(move), guess), self.multipliers)


def _in_differences(move: Array, stencil: Stencil) -> float:
    """The length of a move, in multiples of a stencil's axes."""
    dense = len(stencil.axes)
    multiples = np.append(stencil.duals @ move[:dense], move[dense:] / stencil.lengths)
    return float(np.linalg.norm(multiples))
