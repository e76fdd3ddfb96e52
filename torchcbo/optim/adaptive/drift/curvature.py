"""The Hessian of a scalar objective: BFGS with Powell's damping, or for very many modes L-BFGS.

Moves teach it by their secants, and second differences rescale it along the axes they measured.
"""

import numpy as np

from torchcbo.host import Array, Mask, Single
from torchcbo.local.convex.cholesky import cholesky
from torchcbo.optim.adaptive.covariance import FULL_LIMIT
from torchcbo.optim.adaptive.drift.model import finite_or
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.linear import bordered
from torchcbo.schema import saved, stored

# Powell's damping: a move's curvature counts as at least this share of what was expected.
DAMPING = 0.2
# A block's softest direction, beside its stiffest, that one measurement can resolve.
_SOFTEST = 1e-6
# Away from a parabola, a direction that seems softer than this share would give a wild step.
_SOFTEST_NONLINEAR = 0.3
# The most that a measurement may change a curvature: at first, and once it is known.
_FIRST_CORRECTION, CORRECTION = 1e6, 100.0
# The fewest and the most moves that limited memory keeps.
_MEMORY = 4, 40
# For very many modes, limited memory keeps only as many moves as fit in this many numbers.
_MEMORY_NUMBERS = 2**22


@stored(None)
class Curvature:
    """A positive definite matrix on the active modes."""

    @staticmethod
    def of_swarm(shape: Array) -> "Curvature":
        """The inverse covariance of a Gibbs swarm with these (A, A) axes or (A,) deviations."""
        if shape.ndim == 1:
            return Bfgs(hessian=np.eye(0)).extended(shape**-2)
        inverse = np.linalg.inv(shape)
        return Bfgs(hessian=inverse.T @ inverse)

    def parts(self) -> tuple[Array, Array]:
        """The matrix on the leading modes, and the diagonal on the rest, to fit a stencil to."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        matrix, rest = self.parts()
        return np.concatenate([matrix.diagonal(), rest])

    def solve(self, slopes: Array, free: Mask) -> Array:
        """The inverse of the `free` modes' matrix, times their slopes; zero in the others."""
        raise NotImplementedError

    def correct(self, stencil: Stencil, found: Derivatives, new: Mask, nonlinear: float) -> None:
        """Take the curvatures that a stencil found. Those of `new` modes were a mere guess.

        `nonlinear` is how far the objective is from a parabola.
        """
        limits = np.where(new, _FIRST_CORRECTION, CORRECTION)
        ratios = finite_or(np.abs(found.curvatures[:, 0]) / stencil.curvatures, 1.0)
        ratios = ratios.clip(1 / limits, limits)
        units = np.sqrt(stencil.curvatures[: stencil.block])
        block = found.mixed[..., 0] / units / units[:, None]
        self.rescale(stencil, ratios, block, min(nonlinear, _SOFTEST_NONLINEAR))

    def rescale(self, stencil: Stencil, ratios: Array, block: Array, softest: float) -> None:
        """Multiply the curvature along each axis by its ratio, and take the `block`, if any.

        The block is in multiples of the present curvatures, and counts as at least `softest`.
        """
        raise NotImplementedError

    def secant(self, move: Array, change: Array) -> None:
        """Learn from a move, and the change of slopes that it caused."""
        raise NotImplementedError

    def extended(self, diagonal: Array) -> "Curvature":
        """The same, with more modes."""
        raise NotImplementedError


@stored("bfgs")
class Bfgs(Curvature):
    hessian: Array = saved("hessian", "d d", finite=True)

    def parts(self) -> tuple[Array, Array]:
        return self.hessian, np.empty(0)

    def solve(self, slopes: Array, free: Mask) -> Array:
        from scipy.linalg.lapack import dpotrs

        result = np.zeros(len(slopes))
        if free.any():
            root = cholesky(self.hessian if free.all() else self.hessian[np.ix_(free, free)])
            result[free] = dpotrs(root, slopes[free], lower=True)[0]
        return result

    def rescale(self, stencil: Stencil, ratios: Array, block: Array, softest: float) -> None:
        # A change of coordinates, unlike setting entries, keeps the matrix positive definite.
        measured = stencil.order[: stencil.twice]
        measured = measured[measured < len(self.hessian)]
        if not len(measured):
            return
        units = np.sqrt(stencil.curvatures[measured])
        axes, duals = stencil.axes[:, measured] / units, stencil.duals[measured] * units[:, None]
        change = np.diag(np.sqrt(ratios[measured]))
        if (count := len(block)) > 1:
            before = axes[:, :count].T @ self.hessian @ axes[:, :count]
            scales = change.diagonal()[:count]
            after = np.where(np.isnan(block), before * scales * scales[:, None], block)
            change[:count, :count] = _power(before, -0.5) @ _power(after, 0.5, softest)
        stretch = np.eye(len(axes)) + axes @ (change - np.eye(len(change))) @ duals
        self._become(stretch.T @ self.hessian @ stretch)

    def secant(self, move: Array, change: Array) -> None:
        expected = self.hessian @ move
        if move @ expected > 0 and np.isfinite(move @ change):
            change = damped(move, change, expected)
            added = np.outer(change, change / (move @ change))
            self._become(self.hessian + added - np.outer(expected, expected / (move @ expected)))

    def extended(self, diagonal: Array) -> Curvature:
        if len(self.hessian) + len(diagonal) <= FULL_LIMIT:
            return Bfgs(hessian=bordered(self.hessian, diagonal))
        return LimitedMemory.of(self, diagonal)

    def _become(self, hessian: Array) -> None:
        if np.isfinite(hessian).all() and (hessian.diagonal() > 0).all():
            self.hessian = (hessian + hessian.T) / 2


@stored("limited memory")
class LimitedMemory(Curvature):
    """L-BFGS, on top of what a full matrix had learned before it was outgrown, and a diagonal.

    Attributes:
        moves, changes: the last few, oldest first, scaled to a product of one.
    """

    leading: Bfgs = saved("leading")
    rest: Array = saved("rest", "_", finite=True)
    moves: Single = saved("moves", "m A")
    changes: Single = saved("changes", "m A")

    @staticmethod
    def of(leading: Bfgs, rest: Array) -> "LimitedMemory":
        none = np.empty((0, len(leading.hessian) + len(rest)), np.float32)
        return LimitedMemory(leading=leading, rest=rest, moves=none, changes=none)

    def parts(self) -> tuple[Array, Array]:
        return self.leading.hessian, self.rest

    def solve(self, slopes: Array, free: Mask) -> Array:
        """The two-loop recursion, on the part of each move that the free modes made."""
        result, memory = slopes * free, []
        for move, change in zip(self.moves[::-1], self.changes[::-1], strict=True):
            if (curvature := float((move * free).astype(np.float64) @ change)) > DAMPING:
                share = (move @ result) / curvature
                result -= share * change * free
                memory.append((move, change, curvature, share))
        result = self._first_guess(result, free)
        if memory:
            _, change, curvature, _ = memory[0]
            result *= curvature / (change @ self._first_guess(change.astype(np.float64), free))
        for move, change, curvature, share in reversed(memory):
            result += (share - (change @ result) / curvature) * move * free
        return result

    def rescale(self, stencil: Stencil, ratios: Array, block: Array, softest: float) -> None:
        self.leading.rescale(stencil, ratios, block, softest)
        self.rest = self.rest * ratios[len(self.leading.hessian) :]

    def secant(self, move: Array, change: Array) -> None:
        curvature = float(move @ change)
        pair = (np.stack([move, change]) / np.sqrt(curvature)).astype(np.float32)
        if curvature > 0 and np.isfinite(pair).all():
            kept = int(np.clip(_MEMORY_NUMBERS // len(move), *_MEMORY)) - 1
            self.moves = np.concatenate([self.moves[-kept:], pair[:1]])
            self.changes = np.concatenate([self.changes[-kept:], pair[1:]])

    def extended(self, diagonal: Array) -> Curvature:
        wider = (0, 0), (0, len(diagonal))
        self.moves, self.changes = np.pad(self.moves, wider), np.pad(self.changes, wider)
        self.rest = np.append(self.rest, diagonal)
        return self

    def _first_guess(self, slopes: Array, free: Mask) -> Array:
        dense = len(self.leading.hessian)
        leading = self.leading.solve(slopes[:dense], free[:dense])
        return np.append(leading, slopes[dense:] * free[dense:] / self.rest)


def damped(move: Array, change: Array, expected: Array, least: float = DAMPING) -> Array:
    """A move's `change` of slopes, mixed with the `expected` one to curve `least` times as much."""
    found, wanted = float(move @ change), float(move @ expected)
    if found >= least * wanted:
        return change
    share = (1 - least) * wanted / (wanted - found)
    return share * change + (1 - share) * expected


def _power(matrix: Array, exponent: float, softest: float = 0) -> Array:
    # Absolute values turn a saddle's rising directions into falling ones.
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(np.abs(values), max(softest, _SOFTEST * np.abs(values).max()))
    return (vectors * values**exponent) @ vectors.T
