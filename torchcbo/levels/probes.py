"""What a finer objective has left to gain, from a few evaluations at any number of modes.

Along a direction v from N(0, H^-1), half the squared slope is on average the gain of a Newton step.
Each probe has a mirror image, which tells its slope from its curvature.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.host import Array
from torchcbo.levels.correction import Corrected
from torchcbo.levels.lesson import Lesson
from torchcbo.levels.objective import LevelObjective, Sample
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.linear import finest_width, orthogonal_normals, row_norms
from torchcbo.optim.adaptive.scouts import Scouts

# The probes in the active modes. Their estimate is within a factor 3 nine times in ten.
_PROBES = 6
# The dormant modes are probed in so many bands, and each of those so many times.
_BANDS, _PROBES_OF_BAND = 3, 2
# The model is no guide if the probes find a curvature that differs by more than this factor.
_SAME_CURVATURE = 4.0
# Nor is it in a mode that it holds so flat that a probe would go further than the prior does.
_FURTHEST = 1.0


def gain_left(
    objective: LevelObjective,
    corrected: Corrected,
    below: LevelObjective,
    theirs: Sample,
    lesson: Lesson,
    scale: float,
) -> float:
    """What the objective can gain from the `corrected` point, beyond what the level `below` could
    from `theirs`, which has been checked.

    The probes raise it by about `scale`. The answer is infinite where they can't tell: at kinks and
    bounds, and without a model that holds.
    """
    here, columns = corrected.sample, objective.columns
    if lesson.drift is None or columns is None or columns.absolute:
        return math.inf
    if columns.constraints != len(corrected.multipliers):
        return math.inf
    frame = lesson.frame_at(here.point, objective.eps)
    random = np.random.default_rng([frame.seed, objective.fidelity.number])
    if (probes := _Probes.around(frame, lesson.conjugate_axes(frame), scale, random)) is None:
        return math.inf
    if (lower := probes.derivatives(below, theirs, lesson.multipliers(), finer=False)) is None:
        return math.inf
    if (ours := probes.derivatives(objective, here, corrected.multipliers, finer=True)) is None:
        return math.inf
    (slopes, curvatures), rounding = ours, frame.accuracy.rounding(here.energy)
    whole, added = (probes.gains(one, curvatures, rounding) for one in (slopes, slopes - lower[0]))
    return float(np.minimum(whole, added).sum())


@dataclass(frozen=True)
class _Probes:
    """(N, M) `moves`: `count` among `free` directions in the active modes, and then the `scouts`.

    Along the first, the model has the `curvature`.
    """

    moves: Array
    count: int
    free: int
    curvature: float
    scouts: Scouts | None

    @staticmethod
    def around(
        frame: Frame, axes: Array, scale: float, random: np.random.Generator
    ) -> "_Probes | None":
        """None if they would have no room, or go too far."""
        if not (free := axes.shape[-1]):
            return None
        count, length = min(_PROBES, free), math.sqrt(2 * scale)
        normals = orthogonal_normals(random, count, free)
        normals *= length / row_norms(normals)[:, None]
        offsets = normals * axes if axes.ndim == 1 else normals @ axes.T
        if not np.abs(offsets).max() < _FURTHEST:
            return None
        scouts, directions = None, []
        if len(frame.dormant):
            radius = length * finest_width(axes if axes.ndim == 1 else row_norms(axes) + 1e-300)
            seed = int(random.integers(2**62))
            scouts = Scouts.over(frame.size, len(frame.dormant), _BANDS, radius, seed)
            scouts.count = _PROBES_OF_BAND * scouts.bands
            directions = scouts.directions(frame.dormant, frame.prior)
        moves = np.zeros((count + len(directions), len(frame.centre)))
        moves[:count, frame.active] = offsets * frame.prior[frame.active]
        for move, (modes, offset) in zip(moves[count:], directions, strict=True):
            move[modes] = offset
        if frame.lower is not None and frame.upper is not None:
            room = np.minimum(frame.centre - frame.lower, frame.upper - frame.centre)
            if (np.abs(moves) > room).any():
                return None
        return _Probes(moves, count, free, 2 * scale, scouts)

    def derivatives(
        self, objective: LevelObjective, centre: Sample, multipliers: Array, finer: bool
    ) -> tuple[Array, Array] | None:
        """The Lagrangian's (N,) slopes and curvatures along the moves; None if a point fails."""
        points = centre.point + np.vstack([self.moves, -self.moves])
        samples = objective(points) if finer else objective.if_affordable(points)
        if any(sample.energy == math.inf for sample in samples):
            return None
        rises = [objective.rise(centre, sample, multipliers) for sample in samples]
        plus, minus = np.reshape(rises, (2, -1))
        return (plus - minus) / 2, plus + minus

    def gains(self, slopes: Array, curvatures: Array, rounding: float) -> Array:
        """Those of a Newton step in the active modes, and in the dormant ones."""
        count, squares = self.count, np.square(slopes)
        curvature = float(curvatures[:count].mean())
        if not 1 / _SAME_CURVATURE < curvature / self.curvature < _SAME_CURVATURE:
            return np.full(2, math.inf)
        active = self.free * squares[:count].mean() / (2 * min(curvature, self.curvature))
        promises = squares[count:] / (2 * (np.abs(curvatures[count:]) + rounding + 1e-300))
        return np.array([active, 0.0 if self.scouts is None else self.scouts.total(promises)])
