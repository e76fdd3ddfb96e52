"""Finite differences along a set of axes, inside the bounds.

The axes are conjugate for a given Hessian, so that each difference costs the same energy.
"""

import functools
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.local.convex.cholesky import cholesky
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.linear import row_norms, upper_inverse
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.schema import saved, stored


@dataclass(frozen=True)
class Derivatives:
    """Derivatives along the axes, with a column for each output, and NaN where there is none.

    Attributes:
        slopes: (A, T). Those measured on one side only take the curvature that was expected.
        curvatures: (A, T) second derivatives.
        mixed: (b, b, T) all second derivatives in the block.
    """

    slopes: Array
    curvatures: Array
    mixed: Array


@stored("stencil")
class Stencil:
    """A point at `base` plus each axis, and for some axes a second point, at `again` times it.

    The leading modes share the columns of `axes`, and each of the others has an axis of its own,
    of one of the `lengths`. Beside a bound, an axis points inwards and `again` is 2, not -1.

    Attributes:
        duals: the inverse of `axes`.
        curvatures: the curvature along each axis, by the matrix that the stencil was fitted to.
        order: of the axes. The first `twice` get a second point; the first `block` of those, a
            point for each mixed derivative; and the first `probes`, one half way out.
    """

    base: Array = saved("base", "A", finite=True)
    axes: Array = saved("axes", "d d")
    duals: Array = saved("duals", "d d")
    lengths: Array = saved("lengths", "_")
    again: Array = saved("again", "A")
    curvatures: Array = saved("bends", "A")
    order: Modes = saved("order", "A")
    twice: int = saved("twice", default=0)
    block: int = saved("block", default=0)
    probes: int = saved("probes", default=0)

    @staticmethod
    def fitted(
        frame: Frame, base: Array, hessian: Array, diagonal: Array, size: float, longest: Array
    ) -> "Stencil":
        """Axes that are conjugate for `hessian`, continued by `diagonal`, and `size` long by it.

        No axis reaches further in any mode than the (A,) offsets `longest`.
        """
        dense, limits = len(hessian), frame.limits()
        lengths = np.minimum(
            size / np.sqrt(np.concatenate([hessian.diagonal(), diagonal])), longest
        )
        again, apart = np.full(frame.size, -1.0), np.zeros(dense, dtype=bool)
        axes, duals = _conjugate(hessian, apart, size)
        if limits is not None:
            below, above = base - limits[0], limits[1] - base
            # A point for a mixed derivative adds two axes.
            apart = np.minimum(below, above)[:dense] < 2 * np.minimum(
                row_norms(axes), longest[:dense]
            )
            if apart.any():
                axes, duals = _conjugate(hessian, apart, size)
            alone = np.append(apart, np.ones(len(diagonal), dtype=bool))
            near = alone & (np.minimum(below, above) < lengths)
            inward = np.minimum(lengths, np.maximum(below, above) / 2) * np.where(
                above < below, -1, 1
            )
            lengths, again[near] = np.where(near, inward, lengths), 2
        scales = np.minimum(1, 1 / (np.abs(axes) / longest[:dense, None]).max(axis=0, initial=0))
        scales[apart] = lengths[:dense][apart] / axes.diagonal()[apart]
        # An offset that rounding has changed is measured as it is, not as it was meant.
        tail = (frame.reached(base + lengths) - base)[dense:] if len(diagonal) else diagonal
        return Stencil(
            base=base,
            axes=axes * scales,
            duals=duals / scales[:, None],
            lengths=tail,
            again=again,
            curvatures=np.concatenate([(size * scales) ** 2, diagonal * tail**2]),
            order=np.arange(frame.size),
        )

    def reach(self) -> float:
        """The furthest that an axis goes in any mode."""
        return float(max(np.abs(self.axes).max(initial=0), np.abs(self.lengths).max(initial=0)))

    def measure_twice(self, twice: Mask) -> None:
        """Choose the axes that get a second point."""
        self.order, self.twice = (~twice).argsort(kind="stable"), int(np.count_nonzero(twice))

    def counts(self) -> dict[str, int]:
        """Its rows. Those that show whether the objective is smooth come first."""
        mixed, single = self.block * (self.block - 1) // 2, len(self.order) - self.twice
        return {"probes": self.probes, "pairs": 2 * self.twice, "single": single, "mixed": mixed}

    def offsets(self, name: str, which: Modes) -> Array:
        offsets = self.base[None].repeat(len(which), axis=0)
        if name == "pairs":
            axes = self.order[which // 2]
            self._add(offsets, axes, np.where(which % 2, self.again[axes], 1))
        elif name == "mixed":
            for places in _lower_triangle(self.block):
                self._add(offsets, self.order[places[which]], np.ones(len(which)))
        elif name == "single":
            self._add(offsets, self.order[self.twice + which], np.ones(len(which)))
        elif name == "probes":
            self._add(offsets, self.order[which], np.full(len(which), 0.5))
        return offsets

    def differences(self, rises: Array, rows: Rows, expected: Array) -> Derivatives:
        """From the (rows, T) `rises` over the base, and the curvatures `expected`, (A, T)."""
        paired, block = self.order[: self.twice], self.order[: self.block]
        first, second = rises[rows["pairs"]][::2], rises[rows["pairs"]][1::2]
        again = self.again[paired, None]
        curvatures = np.full((len(self.order), rises.shape[1]), np.nan)
        curvatures[paired] = 2 * (second / again - first) / (again - 1)
        curvatures[np.isinf(curvatures)] = np.nan
        assumed = np.where(np.isnan(curvatures), expected, curvatures)
        slopes = np.empty_like(curvatures)
        slopes[paired], slopes[self.order[self.twice :]] = first, rises[rows["single"]]
        slopes -= assumed / 2
        if not np.isfinite(first).all():  # The second point of a pair stands in.
            other = second / again - again * assumed[paired] / 2
            slopes[paired] = np.where(np.isfinite(first), slopes[paired], other)
        slopes[np.isinf(slopes)] = np.nan
        if not self.block:
            return Derivatives(slopes, curvatures, np.empty((0, 0, rises.shape[1])))
        i, j = _lower_triangle(self.block)
        mixed = np.empty((self.block, self.block, rises.shape[1]))
        mixed[i, j] = mixed[j, i] = rises[rows["mixed"]] - first[i] - first[j]
        mixed[range(self.block), range(self.block)] = curvatures[block]
        return Derivatives(slopes, curvatures, np.where(np.isinf(mixed), np.nan, mixed))

    def roughness(self, rises: Array, rows: Rows, differences: Derivatives) -> Array:
        """(probes, T) each probe's miss of its axis's parabola, as `Reading.roughness` has it."""
        probed = self.order[: self.probes]
        parabola = differences.slopes[probed] / 2 + differences.curvatures[probed] / 8
        return np.abs(rises[rows["probes"]] - parabola) / (3 / 16)

    def by_mode(self, slopes: Array) -> Array:
        """Turn (A, T) derivatives along the axes into those along the modes."""
        dense = len(self.axes)
        return np.concatenate(
            [self.duals.T @ slopes[:dense], slopes[dense:] / self.lengths[:, None]]
        )

    def combined(self, multiples: Array) -> Array:
        """The (A,) offset that is the sum of so many of each axis."""
        dense = len(self.axes)
        return np.append(self.axes @ multiples[:dense], self.lengths * multiples[dense:])

    def by_axis(self, slopes: Array) -> Array:
        """The inverse of `by_mode`."""
        dense = len(self.axes)
        return np.concatenate(
            [self.axes.T @ slopes[:dense], slopes[dense:] * self.lengths[:, None]]
        )

    def damage(self) -> str | None:
        whole = len(self.axes) + len(self.lengths) == len(self.order)
        whole &= max(self.block, self.probes) <= self.twice <= len(self.order)
        whole &= np.array_equal(np.sort(self.order), np.arange(len(self.order)))
        return None if whole else "the axes don't match the active modes"

    def _add(self, offsets: Array, axes: Modes, factors: Array) -> None:
        dense = len(self.axes)
        if not len(self.lengths):
            offsets += self.axes.T[axes] * factors[:, None]
            return
        shared = axes < dense
        offsets[shared, :dense] += self.axes.T[axes[shared]] * factors[shared, None]
        (own,) = (~shared).nonzero()
        offsets[own, axes[own]] += self.lengths[axes[own] - dense] * factors[own]


def _conjugate(hessian: Array, apart: Mask, size: float) -> tuple[Array, Array]:
    """Conjugate axes as columns, and their inverse. Modes `apart` get axes of their own."""
    if apart.any():
        hessian = np.where(apart | apart[:, None], np.diag(hessian.diagonal()), hessian)
    if not len(hessian):
        return hessian, hessian
    duals = cholesky(hessian).T / size
    return upper_inverse(duals), duals


@functools.lru_cache(maxsize=32)
def _lower_triangle(size: int) -> tuple[Modes, Modes]:
    rows, columns = np.tril_indices(size, -1)
    return rows, columns
