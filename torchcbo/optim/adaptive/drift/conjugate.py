"""A quasi-Newton drift from slopes and curvatures, for as long as the objective is a parabola.

A round holds the centre still while pairs measure slope and curvature along each axis of the
covariance, then searches along the Newton direction. The axes are kept conjugate, so that the
model's Hessian is a multiple of the identity in their coordinates: each is rescaled by its own
curvature, and they are turned by the BFGS formula. When that proves slow, a round also measures
the mixed derivatives, at one particle each.
"""

import math
from enum import Enum

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.linear import bordered, finest_width, geometric_mean, median, row_norms
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.rows import mirrored_rows
from torchcbo.schema import saved, stored

# The length of the pairs' offsets, as a fraction of a Gibbs swarm's.
_STENCIL = 0.2
# A rougher objective, or a centre whose energy changes as much, ends the drift.
_ROUGH = 0.3
# What BFGS rounds must have cost, as a share of the mixed derivatives, before those are bought.
_PRICE = 0.5


class Stage(Enum):
    """What the next swarm measures."""

    AXES, MIXED, LINE, OVER = "axes", "mixed", "line", "over"


@stored("conjugate axes")
class ConjugateAxes:
    """Slopes, curvatures and directions are in the coordinates of `axes`."""

    axes: Array = saved("axes", "K K")
    particles: int = saved("particles")
    wide_bend: float | None = saved("wide_bend")
    earned: Array | None = saved("earned", "K K", default=None)
    unit: float = saved("unit", default=0.0)
    bend: float = saved("bend", default=0.0)
    direction: Array = saved("direction", "_", default_factory=lambda: np.empty(0))
    last_move: Array | None = saved("last_move", "K", default=None)
    last_slopes: Array = saved("last_slopes", "_", default_factory=lambda: np.empty(0))
    last_fall: float | None = saved("last_fall", default=None)
    largest_fall: float = saved("largest_fall", default=0.0)
    slow: bool = saved("slow", default=True)
    spent: int = saved("spent", default=0)
    price: float = saved("price", default=_PRICE)
    successes: int = saved("successes", default=0)
    misses: int = saved("misses", default=0)
    stage: Stage = saved("stage", default=Stage.AXES)
    done: int = saved("done", default=0)
    slopes: Array = saved("slopes", "K")
    curvatures: Array = saved("curvatures", "K")
    hessian: Array | None = saved("hessian", "K K", default=None)
    centre: float | None = saved("centre", default=None)

    @staticmethod
    def on(axes: Array, particles: int, bend: float) -> "ConjugateAxes":
        zeros = np.zeros(len(axes))
        return ConjugateAxes(
            axes=axes, particles=particles, wide_bend=bend, slopes=zeros, curvatures=zeros.copy()
        )

    @property
    def radius(self) -> float:
        return _STENCIL * math.sqrt(len(self.axes))

    def deviations(self) -> Array:
        """(K,) the standard deviations of a Gibbs swarm on these axes."""
        return row_norms(self.axes)

    def stencil(self) -> Array:
        """The (N, K) offsets of a swarm that measures derivatives."""
        offsets, pairs = (
            np.zeros((self.particles, len(self.axes))),
            mirrored_rows(self.particles).count("plus"),
        )
        if self.stage == Stage.AXES:
            offsets[:pairs] = self.radius * self.axes.T[self._next_axes()]
            offsets[pairs : 2 * pairs], offsets[-1] = -offsets[:pairs], offsets[0] / 2
        else:
            first, second = self._next_mixed()
            offsets[1:] = self.radius * (self.axes.T[first] + self.axes.T[second])
        return offsets

    def measure(self, energies: Array) -> None:
        """Take the (N,) energies of `stencil()`."""
        pairs, modes = mirrored_rows(self.particles).count("plus"), len(self.axes)
        rises = self._rises(energies, float(energies[2 * pairs if self.stage == Stage.AXES else 0]))
        if not np.isfinite(rises).all():
            self.stage = Stage.OVER
        elif self.stage == Stage.AXES:
            reading, axes = Reading(rises, mirrored_rows(self.particles), 0.0), self._next_axes()
            self.slopes[axes] = reading.slopes / self.radius
            self.curvatures[axes] = reading.curvatures / self.radius**2
            self.done += pairs
            if reading.roughness() > _ROUGH:
                self.stage = Stage.OVER
            elif self.done >= modes:
                self._after_axes()
        elif self.hessian is not None:
            first, second = self._next_mixed()
            mixed = (
                rises[1:] / self.radius - self.slopes[first] - self.slopes[second]
            ) / self.radius
            mixed -= (self.curvatures[first] + self.curvatures[second]) / 2
            self.hessian[first, second] = self.hessian[second, first] = mixed
            self.done += len(first)
            if self.done >= modes * (modes - 1) // 2:
                self._aim()

    def line(self, count: int) -> Array:
        """The (count, K) offsets of a search along the Newton direction; the first is zero."""
        return _lengths(count)[:, None] * (self.axes @ self.direction)

    def search(self, energies: Array, lr: float) -> tuple[Array, float]:
        """Take the energies of `line()`. Returns the centre's (K,) move and the fall in energy."""
        lengths = _lengths(len(energies))
        length, fall = _line_minimum(lengths, self._rises(energies, float(energies[0])))
        move = lr * length * self.direction
        offset = self.axes @ move
        # On a parabola, the fall to the minimum is half of what the first slope promises.
        promise = -length * float(self.slopes @ self.direction) / 2
        if promise / 2 < fall < (math.inf if length == lengths[-1] else 1.5) * promise:
            self.successes, self.misses = self.successes + 1, 0
            self.largest_fall = max(self.largest_fall, fall)
            # A kinked objective allows a few good rounds too, and they leave useless axes.
            if self.successes >= 10 or fall < self.largest_fall / 100:
                self.earned = self.axes
        else:
            self.misses += 1
        if self.last_fall is not None:
            self.slow = fall > self.last_fall / 10
            if self.hessian is not None:
                self.price = _PRICE if fall > 2 * self.last_fall else 2 * self.price
        self.last_fall = fall

        # The next swarm is about as wide as this move was long.
        stretch = length * math.sqrt(self.direction @ self.direction / len(move))
        stretch = min(max(stretch, 0.05 if self.earned is self.axes else 0.2), 10.0)
        self.axes, self.last_slopes = self.axes * stretch, self.slopes * stretch
        self.last_move = move / stretch if length else None
        self._begin_round()
        if self.misses >= (2 if self.successes else 1):
            self.stage = Stage.OVER
        return offset, fall * self.unit

    def open(self, multiples: Array) -> None:
        """Between two rounds, add axes whose lengths are `multiples` of the finest modes'."""
        stage = self.stage
        self.axes, self.last_move = _widened(self.axes, multiples), None
        if self.earned is not None:
            self.earned = _widened(self.earned, multiples)
        self._begin_round()
        self.stage = stage

    def _begin_round(self) -> None:
        self.stage, self.done, self.hessian, self.centre = Stage.AXES, 0, None, None
        self.slopes, self.curvatures = np.zeros(len(self.axes)), np.zeros(len(self.axes))

    def _next_axes(self) -> np.ndarray:
        return np.arange(self.done, self.done + mirrored_rows(self.particles).count("plus")) % len(
            self.axes
        )

    def _next_mixed(self) -> tuple[np.ndarray, np.ndarray]:
        """The next entries of the Hessian's lower triangle, row by row."""
        modes = len(self.axes)
        entries = np.arange(self.done, self.done + self.particles - 1) % (modes * (modes - 1) // 2)
        rows = ((1 + np.sqrt(1 + 8 * entries)) / 2).astype(np.int64)
        return rows, entries - rows * (rows - 1) // 2

    def _rises(self, energies: Array, centre: float) -> Array:
        """The energies above the centre's, in `unit`s; NaN if that has changed within the round.

        They are rounded to a coarse grid, which a scaled or shifted objective shares exactly.
        """
        rises = energies - centre
        typical = median(np.abs(rises))
        self.unit = self.unit or typical
        if self.centre is None:
            self.centre = centre
        if not (0 < typical < math.inf and abs(centre - self.centre) <= _ROUGH * typical):
            return np.full_like(rises, math.nan)
        grid = np.exp2(np.rint(np.log2(typical / self.unit)) - 22)
        rises = np.rint(rises / self.unit / grid) * grid
        return np.where(np.abs(rises) < 1e100, rises, math.inf)

    def _after_axes(self) -> None:
        modes = len(self.axes)
        if self.wide_bend is not None:  # a parabola bends alike at every scale
            ratio, self.wide_bend = self.curvatures.mean() * self.unit / self.wide_bend, None
            if not 0.5 < ratio < 2:
                self.stage = Stage.OVER
                return
        self.spent += 2 * modes + self.particles
        # The more of them, the likelier that they change before they have paid for themselves.
        price = self.price * max(1, modes / 32) ** 2
        if modes > 1 and self.slow and self.spent >= price * modes * (modes - 1) / 2:
            self.stage, self.done, self.spent = Stage.MIXED, 0, 0
            self.hessian = np.diag(self.curvatures)
        else:
            self._aim()

    def _aim(self) -> None:
        """Make the axes conjugate, as far as is known, and find the Newton direction."""
        self.stage, bent = Stage.LINE, self.curvatures > 0
        if not bent.any():
            self.stage = Stage.OVER
            return
        self.bend = geometric_mean(self.curvatures[bent])
        limit = 1e3 if self.last_move is None else 10.0
        scales = np.clip(np.sqrt(np.where(bent, self.bend / self.curvatures, 1)), 1 / limit, limit)
        self.axes, self.slopes = self.axes * scales, self.slopes * scales
        if self.hessian is not None:
            self._whiten(self.hessian * scales * scales[:, None])
        elif self.last_move is not None:
            self._turn(self.last_move / scales, self.slopes - self.last_slopes * scales)
        self.direction = -self.slopes / self.bend
        length = math.sqrt(self.direction @ self.direction / len(self.axes))
        if not math.isfinite(length) or not np.isfinite(self.axes).all():
            self.stage = Stage.OVER
        elif length > 30:
            self.direction *= 30 / length

    def _whiten(self, hessian: Array) -> None:
        # Absolute values turn a saddle's rising directions into falling ones.
        values, vectors = np.linalg.eigh(hessian)
        values = np.maximum(np.abs(values), 1e-6 * np.abs(values).max())
        self.bend = geometric_mean(values)
        root = (vectors * np.sqrt(self.bend / values)) @ vectors.T
        self.axes, self.slopes = self.axes @ root, self.slopes @ root

    def _turn(self, move: Array, change: Array) -> None:
        """The BFGS update in product form, from a move and the change of slopes that it caused."""
        bend, squared = float(move @ change), float(move @ move)
        if not bend > 1e-8 * math.sqrt(squared * (change @ change)) or not bend * squared > 0:
            return
        self._multiply(move, move * math.sqrt(self.bend / (bend * squared)) - change / bend)
        # Reflect the move onto an axis, or the next rescaling would undo what was just learned.
        mirror = move / math.sqrt(squared)
        nearest = np.abs(mirror).argmax()
        mirror[nearest] += math.copysign(1, mirror[nearest])
        self._multiply(mirror, -2 * mirror / (mirror @ mirror))

    def _multiply(self, left: Array, right: Array) -> None:
        """Change coordinates by the matrix I + outer(left, right)."""
        self.axes = self.axes + np.outer(self.axes @ left, right)
        self.slopes = self.slopes + (self.slopes @ left) * right


def _widened(axes: Array, multiples: Array) -> Array:
    return bordered(axes, multiples * finest_width(row_norms(axes)))


def _lengths(count: int) -> Array:
    """Zero, then multiples of the Newton step from 1/64 to 8."""
    lengths = np.exp2((np.arange(count) - 1) * (9 / (count - 2)) - 6)
    lengths[0] = 0
    return lengths


def _line_minimum(lengths: Array, rises: Array) -> tuple[float, float]:
    """Where the parabola through the best sample and its neighbours is lowest, and how low."""
    best = int(rises.argmin())
    if not rises[best] < 0:
        return 0.0, 0.0
    if best == len(rises) - 1 or not np.isfinite(rises[best - 1 : best + 2]).all():
        return float(lengths[best]), -float(rises[best])
    (a, b, c), (at_a, at_b, at_c) = lengths[best - 1 : best + 2], rises[best - 1 : best + 2]
    slope = (at_b - at_a) / (b - a)
    bend = ((at_c - at_b) / (c - b) - slope) / (c - a)
    length = (a + b) / 2 - slope / (2 * bend)
    return float(length), -float(at_a + (length - a) * (slope + bend * (length - b)))
