"""The derivatives of every output of `Terms`, and how rounds of differences keep them."""

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.curvature import bfgs_update
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.model import finite_or
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.drift.subproblem import Subproblem
from torchcbo.optim.adaptive.linear import bordered
from torchcbo.schema import saved, stored

# Curvatures that change by less than this share are taken as constant, and not measured again.
_STEADY = 0.02
# The least curvature, beside the usual one and the energy's slope.
_LEAST_BEND = 1e-8
# A move that bends less than this share of what was expected says little of a Lagrangian's shape.
_TELLING = 0.05
# A curvature below this share of another doesn't matter.
_MATTERS = 0.02
# A constraint's unit may fall to this share a round, as its gradient does.
_UNIT_MEMORY = 0.5


@stored("linearization")
class Linearization:
    """
    Attributes:
        bends: each output's second derivative in each mode; None for residuals alone.
        curvature: of the Lagrangian, but for the residuals' Gauss-Newton matrix: BFGS for the
            correlations, and `bends` for the diagonal.
        secants: for residuals alone, what moves have shown of that curvature.
        hessian: the two together.
        unmeasured: the modes opened since the last round.
        moved: the centre's move since then.
        signs: the slopes of the absolute values at the last step's end. At a kink, that is a
            multiplier between -1 and 1.
        units: in which the constraints' misses are compared: the lengths of their gradients, or
            with `own_units` the user's.
    """

    columns: Columns = saved("columns")
    jacobian: Array = saved("jacobian", "A T")
    bends: Array | None = saved("bends", "A T")
    steady: bool = saved("steady", default=False)
    curvature: Array | None = saved("curvature", "A A")
    secants: Array | None = saved("secants", "A A", default=None)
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
            bends=np.zeros((modes, columns.total)) if curved else None,
            curvature=np.zeros((modes, modes)) if curved else None,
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
        return self.bends is not None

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

    def expected_bends(self, stencil: Stencil) -> Array:
        """The outputs' curvatures along a stencil's axes, for those measured on one side."""
        if self.bends is None or len(stencil.axes):
            return np.zeros((1, 1))
        return self.bends * stencil.lengths[:, None] ** 2

    def take(
        self,
        frame: Frame,
        here: Array,
        stencil: Stencil,
        found: Derivatives,
        radius: float,
        share: float | None,
    ) -> None:
        """Take a round's differences. If they are noisy, old modes go only a `share` of the way."""
        before, dense = self.jacobian, len(stencil.axes)
        known = np.isfinite(found.slopes).all(axis=1, keepdims=True)
        self.jacobian = stencil.by_mode(
            found.slopes if known.all() else np.where(known, found.slopes, stencil.by_axis(before))
        )
        if share is not None:
            shares = np.where(self.unmeasured, 1.0, share)[:, None]
            self.jacobian = before + shares * (self.jacobian - before)
        constraints = self.columns.split(self.jacobian)[2]
        if not self.own_units:
            least = np.maximum(_UNIT_MEMORY * self.units, self.columns.tolerance)
            self.units = np.maximum(np.linalg.norm(constraints, axis=0), least)
        self.hessian = gauss = self.columns.gauss_newton(self.jacobian)

        if self.bends is not None:
            weights, bends = self.weights(here), np.full_like(self.bends, np.nan)
            bends[dense:] = found.curvatures[dense:] / stencil.lengths[:, None] ** 2
            if share is not None:  # the residuals' own curvature is lost in their noise
                self.columns.split(weights)[1][:] = 0
            fresh = np.isfinite(bends[:, 0])
            if (again := fresh & ~self.unmeasured).any():
                now, then = bends[again] @ weights, self.bends[again] @ weights
                self.steady = bool((np.abs(now - then) <= _STEADY * np.abs(then)).all())
            self.bends = finite_or(bends, self.bends)
            if self.unmeasured.all() and self.columns.constraints:
                # The curvature depends on the multipliers, so a first guess of it finds those.
                self.hessian = gauss + self._curve(weights, before, fresh, radius)
                self.multipliers = self.subproblem(frame).solve(here, radius).multipliers
                weights[len(weights) - len(self.multipliers) :] = self.multipliers
            self.curvature = self._curve(weights, before, fresh, radius)
            self.hessian = gauss + self.curvature
        elif share is None:
            self.curvature = self._residual_curvature(self.weights(here), before, gauss)
            self.hessian = gauss if self.curvature is None else gauss + self.curvature
        self.unmeasured[:], self.moved = False, np.zeros(frame.size)

    def extend(self, count: int, bend: float) -> None:
        """Add modes, along which the objective curves by about `bend`."""
        below = (0, count), (0, 0)
        self.jacobian = np.pad(self.jacobian, below)
        self.hessian = bordered(self.hessian, np.full(count, bend))
        self.bends = None if self.bends is None else np.pad(self.bends, below)
        self.curvature, self.secants = (
            None if matrix is None else bordered(matrix, np.zeros(count))
            for matrix in (self.curvature, self.secants)
        )
        self.unmeasured = np.append(self.unmeasured, np.ones(count, dtype=bool))
        self.moved = np.pad(self.moved, (0, count))

    def damage(self) -> str | None:
        whole = (self.columns.total, self.columns.constraints) == (
            self.jacobian.shape[1],
            len(self.units),
        )
        whole &= len(self.signs) == self.columns.absolute
        whole &= self.bends is None or self.curvature is not None
        return None if whole else "the derivatives don't match the terms"

    def _residual_curvature(self, residuals: Array, before: Array, gauss: Array) -> Array | None:
        """What Gauss-Newton leaves out, if it matters: with large residuals it converges slowly.

        As in NL2SOL it is learned from the moves, here by SR1, and used while it predicts them.
        """
        move, change = self.moved, ((self.jacobian - before) @ residuals) * ~self.unmeasured
        if not abs(move @ change) > _MATTERS * (move @ gauss @ move):
            return None
        secants = np.zeros_like(gauss) if self.secants is None else self.secants
        pushed = secants @ move
        predicted = np.linalg.norm(change - pushed) < np.linalg.norm(change) / 2
        share = min(1.0, abs(float(move @ change)) / max(abs(float(move @ pushed)), 1e-300))
        miss = change - share * pushed
        self.secants = share * secants
        if abs(miss @ move) > _MATTERS * np.linalg.norm(miss) * np.linalg.norm(move):
            self.secants += np.outer(miss, miss / (miss @ move))
        if not self.columns.residuals:  # Then `gauss` is zero, and any convex guess is a gain.
            curvatures, axes = np.linalg.eigh(self.secants)
            return (axes * curvatures.clip(0)) @ axes.T
        if not predicted:
            return None
        try:
            np.linalg.cholesky((1 - _MATTERS) * gauss + self.secants)
        except np.linalg.LinAlgError:
            return None
        return self.secants

    def _curve(self, weights: Array, before: Array, fresh: Mask, radius: float) -> Array:
        assert self.bends is not None and self.curvature is not None
        diagonal, new = np.abs(self.bends @ weights), self.unmeasured
        slope = np.abs(self.columns.split(self.jacobian)[0]).max()
        diagonal += _LEAST_BEND * (np.median(diagonal) + slope / max(radius, 1)) + 1e-150
        curvature, change = self.curvature.copy(), ((self.jacobian - before) @ weights) * ~new
        if self.moved @ change > _TELLING * (self.moved @ curvature @ self.moved):
            curvature = bfgs_update(curvature, self.moved, change)
        curvature[new, new] = diagonal[new]
        ratios = np.where(fresh, np.sqrt(diagonal / curvature.diagonal()), 1.0)
        return curvature * ratios * ratios[:, None]
