"""The quadratic model of a scalar objective: what is known of its slopes and its Hessian."""

import math

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.optim.adaptive.drift.curvature import Curvature
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.model import finite_or
from torchcbo.optim.adaptive.linear import finest_width, inverse_root
from torchcbo.schema import saved, stored

# A mode that meets a bound within this share of the step is held where it is.
_BLOCKED = 0.01


@stored("quadratic")
class Quadratic:
    """Energy differences are in `unit`s, and lengths in the Hessian's norm: a step of 1 gains 1/2.

    Attributes:
        energy: at the centre, when it was last known.
        slopes: where the centre was before it `moved`; NaN in a mode never measured.
        unmeasured: the modes whose curvature is a guess.
        pace: the length that the next step is expected to have.
        reach: the furthest that a move or a difference has gone in any mode, as an offset.
    """

    unit: float = saved("unit", finite=True)
    energy: float = saved("energy", default=0.0)
    slopes: Array = saved("slopes", "A")
    moved: Array = saved("moved", "A", finite=True)
    curvature: Curvature = saved("curvature")
    unmeasured: Mask = saved("unmeasured", "A")
    pace: float = saved("pace")
    reach: float = saved("reach")

    @staticmethod
    def of_swarm(shape: Array, unit: float) -> "Quadratic":
        """From a Gibbs swarm's axes or deviations, and the mean curvature along one of them."""
        modes = len(shape)
        return Quadratic(
            unit=unit,
            slopes=np.full(modes, np.nan),
            moved=np.zeros(modes),
            curvature=Curvature.of_swarm(shape),
            unmeasured=np.ones(modes, dtype=bool),
            pace=math.sqrt(modes),
            reach=float(np.abs(shape).reshape(modes, -1).sum(axis=1).max()),
        )

    @property
    def known_slopes(self) -> Array:
        return finite_or(self.slopes, 0.0)

    def rises(self, energies: Array, base: float) -> Array:
        """Over `base`, in `unit`s. One that is too large to square counts as a failure."""
        rises = (energies - base) / self.unit
        return np.where(np.abs(rises) > 1e100, np.inf, rises)

    def finest_width(self) -> float:
        """The offset that has length 1 in the finest active modes."""
        return finest_width(self.curvature.diagonal() ** -0.5)

    def extend(self, widths: Array) -> None:
        """Add modes, in which offsets of these `widths` are guessed to have length 1."""
        self.curvature = self.curvature.extended(widths**-2)
        self.slopes = np.append(self.slopes, np.full(len(widths), np.nan))
        self.unmeasured = np.append(self.unmeasured, np.ones(len(widths), dtype=bool))
        self.moved = np.pad(self.moved, (0, len(widths)))

    def swarm_shape(self, frame: Frame, size: float) -> Array:
        """The (A, A) axes, or for very many modes the deviations, that have length `size`."""
        # A mode that presses on a bound costs energy by its slope.
        slopes, pressing = self.known_slopes, np.zeros(frame.size)
        if (limits := frame.limits()) is not None:
            pressing = (slopes * (np.where(slopes > 0, *limits) == 0) / size) ** 2
        matrix, rest = self.curvature.parts()
        if len(rest):
            return size / np.sqrt(self.curvature.diagonal() + pressing)
        return size * inverse_root(matrix + np.diag(pressing))

    def damage(self) -> str | None:
        whole = len(self.curvature.diagonal()) == len(self.slopes)
        return None if whole else "the curvature doesn't fit the slopes"


def newton_step(curvature: Curvature, slopes: Array, limits: tuple[Array, Array] | None) -> Array:
    """Bertsekas's projected Newton step: the modes that press on a bound are held there."""
    if limits is None:
        return -curvature.solve(slopes, np.ones(len(slopes), dtype=bool))
    # At first, those are the modes that would reach a bound on their own.
    alone = -slopes / curvature.diagonal()
    held = alone.clip(*limits)
    free = held == alone
    while True:
        step = np.where(free, -curvature.solve(slopes, free), held)
        blocked = free & (np.abs(step.clip(*limits)) < _BLOCKED * np.abs(step))
        if not blocked.any():
            return step
        free, held = free & ~blocked, np.where(blocked, 0.0, held)
