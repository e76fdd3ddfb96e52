"""Draws from the Gaussian approximation, a check of them against the model, and their repair.

Precise data hold the posterior on a curved surface, and a plain draw stays on its tangent. Its
coefficients are about right, but whatever the data pin down, such as a forecast, is biased and too
wide. A refined draw is moved back to the surface by Gauss-Newton steps with the one Jacobian.
"""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor, cat

from torchcbo.bases import Bounded, Field
from torchcbo.bases.base import is_vector
from torchcbo.bases.unknowns import parts_of
from torchcbo.host import Array
from torchcbo.inverse.forward import Unfinished
from torchcbo.inverse.laplace import Laplace

# The draws that check the Gaussian.
_CHECKS = 12
# Draws miss the data if they are typically this many errors from what the linearization promised,
# in each direction that the data inform.
_MISSING = 1.0
# The most evaluations that refine a draw. They end once a step is this many deviations long.
_MOST_STEPS, _SETTLED = 6, 0.3
# A value rests on an end if it is within this share of the deviation of so many draws from it.
_RESTING, _SPREAD = 0.25, 64


@dataclass(frozen=True)
class Draws:
    """A mixture of equally likely `members`: one minimum, under each of several priors."""

    members: list[Laplace]

    def plain(self, normal: Array, random: np.random.Generator) -> Tensor:
        """(N, M) coefficients, from standard normal (N, dim)."""
        groups = self._groups(normal, random)
        return _shuffled([one.forward.prior.points(z) for one, z, _ in groups], random)

    def refined(self, normal: Array, random: np.random.Generator) -> tuple[Tensor, float]:
        """The same for a few evaluations each; and the share of them that still miss the data."""
        points, failed = [], 0
        for one, z, linear in self._groups(normal, random):
            moved, left = _refined(one, z, linear)
            points.append(one.forward.prior.points(moved))
            failed += int((left > _MISSING * _root_of_informed(one)).sum())
        return _shuffled(points, random), failed / max(len(normal), 1)

    def miss(self, random: np.random.Generator) -> float:
        """How far plain draws are from their promise, as for `_MISSING`; NaN if that is unknown."""
        forward = self.members[0].forward
        normal = random.standard_normal((_CHECKS, forward.prior.dim))
        groups = self._groups(normal[: int(min(_CHECKS, forward.evaluator.remaining))], random)
        points = cat([one.forward.prior.points(z) for one, z, _ in groups])
        if not len(points):
            return math.nan
        try:
            residuals = self.members[0].forward(forward.prior.standardized(points))
        except Unfinished:
            return math.nan
        misses = []
        for one, _, linear in groups:
            own, residuals = np.split(residuals, [len(linear)])
            misses += list(np.linalg.norm(one.bends(linear, own), axis=1) / _root_of_informed(one))
        misses = [miss for miss in misses if not math.isnan(miss)]
        return float(np.median(misses)) if misses else math.nan

    def doubt(self, miss: float) -> str:
        """What is wrong with plain draws, given their `miss`, and the remedy."""
        if (name := self._on_a_bound()) is not None:
            return (
                f"{name} rests on an end of its Bounded, where no Gaussian fits, so the error bars "
                "of draw are too wide. Use sample. Or give a number a distribution instead, as in "
                "Unknowns(n=scipy.stats.uniform(1, 1))."
            )
        if not miss > _MISSING:
            return ""
        return (
            f"Plain draws miss the data by about {miss:.2g} errors, since the model is not linear "
            "within the error bars, so predictions from them are biased and too wide. Use "
            "draw(count, refine=True) for those, or sample."
        )

    def _on_a_bound(self) -> str | None:
        """The name of an unknown whose value is much nearer such an end than its draws spread."""
        laplace, random = self.members[0], np.random.default_rng(0)
        prior = laplace.forward.prior
        for name, part, at in parts_of(prior.basis):
            if isinstance(part, Field) and isinstance(ends := part.transform, Bounded):
                offsets = laplace.gaussian.shrunk(random.standard_normal((_SPREAD, prior.dim)))
                rows = prior.points(laplace.z + np.vstack([0 * laplace.z, offsets]))[:, at]
                values = part.on(None if is_vector(part) else part.quadrature()[0])(rows).cpu()
                room = (values[0] - ends.lower.cpu()).minimum(ends.upper.cpu() - values[0])
                if (room < _RESTING * values.std(dim=0)).any():
                    return name or "An unknown"
        return None

    def _groups(
        self, normal: Array, random: np.random.Generator
    ) -> list[tuple[Laplace, Array, Array]]:
        """Each member, with its draws of z and the offsets in which the model counts as linear."""
        members = self.members
        if len(members) > 1:
            members = [members[k] for k in random.permutation(len(members))[: max(len(normal), 1)]]
        shares = zip(members, np.array_split(normal, len(members)), strict=True)
        return [(one, *one.edges.bend(one.gaussian.shrunk(own), random)) for one, own in shares]


def _shuffled(groups: list[Tensor], random: np.random.Generator) -> Tensor:
    rows = cat(groups)
    return rows if len(groups) == 1 else rows[random.permutation(len(rows)).tolist()]


def _root_of_informed(laplace: Laplace) -> float:
    return math.sqrt(max(laplace.gaussian.leverages().sum(), 1))


def _refined(laplace: Laplace, z: Array, linear: Array) -> tuple[Array, Array]:
    """The draws (N, dim) moved until the model gives what the offsets `linear` promise; and how
    many deviations each may still be from there."""
    gaussian = laplace.gaussian
    # Shifts are along the informed directions, and in their deviations.
    gain, widths = gaussian.left * (gaussian.gains * gaussian.widths), gaussian.widths
    best, step, trial = np.zeros((3, len(z), len(widths)))
    left, rows = np.full(len(z), math.inf), np.arange(len(z))
    for _ in range(_MOST_STEPS):
        shifts = gaussian.moved(0 * z[rows], trial[rows] * widths)
        bends = laplace.bends(linear[rows] + shifts, laplace.forward(z[rows] + shifts))
        wanted = -trial[rows] - bends @ gain
        # Anderson's secant through this trial and the best one; after a failure, half way back.
        move, change = trial[rows] - best[rows], wanted - step[rows]
        share = (wanted * change).sum(axis=1) / (np.square(change).sum(axis=1) + 1e-300)
        back = np.where(left[rows] < math.inf, share, 0)[:, None] * (move + change)
        following = trial[rows] + np.where(np.isnan(wanted), -move / 2, wanted - back)
        lengths = np.linalg.norm(wanted, axis=1)
        kept = rows[better := lengths < left[rows]]
        best[kept], step[kept], left[kept] = trial[kept], wanted[better], lengths[better]
        trial[rows] = following
        rows = np.flatnonzero((left > _SETTLED) & (left < math.inf))
    return gaussian.moved(z, trial * widths), left
