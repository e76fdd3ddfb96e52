"""The Gauss-Newton model's differences: their axes and lengths, and whether to believe them.

Most outputs get differences along the modes. Inexact residuals get axes that are conjugate for the
Hessian: a direction that they hardly determine then has a long difference of its own, and is not
left as the small sum of several noisy ones.
"""

from dataclasses import replace

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.objectives.accuracy import CHANCE, difference_length, usual_rounding
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.linearization import Linearization
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil
from torchcbo.optim.adaptive.linear import cholesky, inverse_root, row_norms, upper_inverse
from torchcbo.schema import saved, stored

# Scouts go this many differences out, if they must measure a curvature or rise above noise.
_FAR_SCOUTS = 10
# Up to so many widths out, the fine modes of scouts are still nearly linear.
_FARTHEST_SCOUTS = 3
# Differences were too short if what they found calls for axes this many times as long.
_TOO_SHORT = 4
# A second difference has this many deviations of noise, at the most.
_SECOND_NOISE = 3
# A forward difference may curve by this many deviations of the noise.
_FORWARD_CURVE = 8
# However they curve, rounded residuals must change by so many deviations along a central axis, if
# that takes no more than this share of the sizes.
_CLEAR, _LONGEST = 10, 0.3
# An axis that curves this many times more than it may, and more than it slopes, is no derivative.
_WILD = 10


@stored("difference steps")
class DifferenceSteps:
    """
    Attributes:
        width: the problem's length scale, in units of the prior. It begins as the Gibbs swarm's,
            and for inexact outputs grows with the steps that keep their promise.
        central: whether forward differences have proved too poor.
        curvatures: of inexact residuals along the axes so far, for a move of the `sizes`.
        responsive: the outputs that any difference has changed.
        reach: the furthest that the last round went in any mode.
        error: the fall that the noise in that round may promise by itself.
        believed: whether that round was good enough to show that nothing is left to gain.
    """

    width: float = saved("width", finite=True)
    central: bool = saved("central", default=False)
    curvatures: Array = saved("curvatures", "_", default_factory=lambda: np.empty(0))
    responsive: Mask = saved("responsive", "T")
    reach: float = saved("reach", default=0.0)
    error: float = saved("error", default=0.0)
    believed: bool = saved("believed", default=True)

    def sizes(self, frame: Frame) -> Array:
        """(A,) the offsets over which the slopes are taken to change, until that is measured."""
        return np.maximum(frame.sizes(), self.width)

    def lengths(self, frame: Frame, linear: Linearization) -> Array:
        """(A,) of differences along the modes."""
        relative = max(frame.accuracy.relative, frame.accuracy.eps, frame.point_eps)
        return difference_length(relative, self.central or linear.curved) * self.sizes(frame)

    def scout_radius(self, frame: Frame, linear: Linearization) -> float:
        if not frame.accuracy.exact:
            share = _FAR_SCOUTS * difference_length(frame.accuracy.relative, central=True)
            return min(float(share), _FARTHEST_SCOUTS) * self.width
        usual = float(np.median(self.lengths(frame, linear)))
        return _FAR_SCOUTS * usual if linear.curved else usual

    def stencil(self, frame: Frame, linear: Linearization) -> Stencil:
        base, sizes = np.zeros(frame.size), self.sizes(frame)
        known = np.count_nonzero(~linear.unmeasured)
        if not (known and has_conjugate_axes(frame, linear)):
            diagonal = self.lengths(frame, linear) ** -2
            return Stencil.fitted(frame, base, np.eye(0), diagonal, 1.0, sizes)
        noise, stiffness = frame.accuracy.total, self._stiffness(frame, linear)
        duals, diagonal = cholesky(stiffness[:known, :known]).T, stiffness.diagonal()[known:]
        # Along each axis, the residuals change by 1 over this share of the sizes.
        units = self._shares(frame, upper_inverse(duals), diagonal**-0.5)
        curvatures = np.pad(self.curvatures, (0, frame.size))[: frame.size] + 1e-300
        straight = np.sqrt(self._allowed_curve(frame) / curvatures)
        multiples = np.minimum(difference_length(noise * units, self.central), straight) / units
        if self.central and not frame.accuracy.is_worth_averaging:
            multiples = np.maximum(multiples, np.minimum(_CLEAR * noise, _LONGEST / units))
        duals, diagonal = duals / multiples[:known, None], diagonal / multiples[known:] ** 2
        return Stencil.fitted(frame, base, duals.T @ duals, diagonal, 1.0, sizes)

    def screen(self, frame: Frame, used: Stencil, found: Derivatives) -> Derivatives:
        """Learn how residuals curve along conjugate axes, and drop those that went too far."""
        accuracy, squares = frame.accuracy, np.square(found.curvatures).sum(axis=1)
        most = accuracy.total / accuracy.relative  # their whole change over the sizes
        if accuracy.is_worth_averaging:  # one bad Jacobian would spoil the mean of many
            most = _WILD * self._allowed_curve(frame)
        curves = np.sqrt(np.fmax(squares - (_SECOND_NOISE * accuracy.total) ** 2, 0))
        wild = (curves > np.maximum(most, row_norms(found.slopes)))[:, None]
        curves = np.minimum(curves, 3 * most)  # an overflow must not close the axis
        measured = curves / self._shares(frame, used.axes, used.lengths) ** 2
        # An axis that shows no curvature grows, but not at once to where it did.
        before = np.pad(self.curvatures, (0, frame.size))[: frame.size]
        self.curvatures = np.where(curves > 0, measured, before / 2)
        slopes, curvatures = (np.where(wild, np.nan, x) for x in (found.slopes, found.curvatures))
        return replace(found, slopes=slopes, curvatures=curvatures)

    def review(self, frame: Frame, linear: Linearization, used: Stencil, rounding: float) -> None:
        """`linear` has taken a round on the stencil `used`, and the merit has this `rounding`."""
        assert frame.here is not None
        changed, checked = linear.jacobian.any(axis=0), frame.accuracy.holds_at(frame.here)
        fell_silent = (self.responsive & ~changed & (frame.here != 0)).any()
        self.responsive, self.reach = self.responsive | changed, used.reach()
        if frame.accuracy.exact:
            self.believed = checked or not fell_silent
        else:
            self.believed = checked and self.central
        if not has_conjugate_axes(frame, linear):
            slopes = self.slope_errors(frame, linear)
            self.error = float((slopes**2 / (linear.hessian.diagonal() + 1e-300)).sum())
            return
        duals, wanted = used.by_mode(np.eye(frame.size)), self.stencil(frame, linear).axes
        self.believed &= bool(row_norms(wanted.T @ duals).max() < _TOO_SHORT)
        spread = np.square(inverse_root(self._stiffness(frame, linear)).T @ duals).sum()
        self.error = float((rounding / CHANCE) ** 2 * spread / (4 if self.central else 1))

    def error_along(self, frame: Frame, linear: Linearization, offset: Array) -> float:
        """The part of `error` which a step can promise, if the axes are the modes."""
        return min(self.error, float(self.slope_errors(frame, linear) @ np.abs(offset)))

    def slope_errors(self, frame: Frame, linear: Linearization) -> Array:
        assert frame.here is not None
        return merit_rounding(frame, linear, frame.here) / CHANCE / self.lengths(frame, linear)

    def _allowed_curve(self, frame: Frame) -> float:
        """The second difference at which a derivative's truncation error is about its noise."""
        multiple = frame.accuracy.relative ** (-1 / 3) if self.central else _FORWARD_CURVE
        return multiple * frame.accuracy.total

    def _stiffness(self, frame: Frame, linear: Linearization) -> Array:
        """The Hessian, but no flatter than the noise lets one tell."""
        return linear.hessian + np.diag((frame.accuracy.total / self.sizes(frame)) ** 2)

    def _shares(self, frame: Frame, axes: Array, lengths: Array) -> Array:
        """(A,) how long the columns of `axes`, and then the `lengths`, are beside the sizes."""
        leading, others = np.split(self.sizes(frame), [len(axes)])
        return np.append(row_norms(axes.T / leading), np.abs(lengths) / others)


def merit_rounding(frame: Frame, linear: Linearization, here: Array) -> float:
    """The change of the merit that means nothing, at a point with the outputs `here`."""
    accuracy, columns = frame.accuracy, linear.columns
    sizes = np.abs(here) + frame.sizes() @ np.abs(linear.jacobian)  # of what an output sums
    deviation = columns.deviation(here, accuracy.deviations(sizes), linear.multipliers)
    return CHANCE * deviation + usual_rounding(float(columns.values(here)), accuracy.eps)


def has_conjugate_axes(frame: Frame, linear: Linearization) -> bool:
    """Whether there are only residuals, and inexact ones. Other parts are measured by mode."""
    return not frame.accuracy.exact and linear.columns.residuals == linear.columns.total


def clear_curvature(used: Stencil, found: Derivatives, here: Array, rounding: float) -> Array:
    """(A, A) what Gauss-Newton leaves out, where central differences show it above the noise.

    Residuals that a short step removes don't count: they would make a curved valley look closed.
    """
    slopes = np.nan_to_num(found.slopes)
    damped = slopes @ slopes.T + (here @ here + 1e-300) * np.eye(len(slopes))
    lasting = here - np.linalg.solve(damped, slopes @ here) @ slopes
    along = np.fmax(found.curvatures @ lasting - _SECOND_NOISE * rounding, 0)
    duals = used.by_mode(np.eye(len(along)))
    return (duals * along) @ duals.T
