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
from torchcbo.levels.objective import LevelObjective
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
    below: LevelObjective,
    lesson: Lesson,
    corrected: Corrected,
    scale: float,
    random: np.random.Generator,
) -> float:
    """What the objective can gain beyond what the level `below` could, which has been checked.

    The probes raise it by about `scale`. The answer is infinite where they can't tell: at kinks and
    bounds, and without a model that holds.
    """
    here, multipliers, columns = corrected.sample, corrected.multipliers, objective.columns
    if lesson.drift is None or columns is None or columns.absolute:
        return math.inf
    if columns.constraints != len(multipliers):
        return math.inf
    frame = lesson.frame_at(here.point, objective.eps)
    if (probes := _Probes.around(frame, lesson.conjugate_axes(frame), scale, random)) is None:
        return math.inf
    points = here.point + np.vstack([probes.moves, -probes.moves])
    theirs = np.array([one.outputs for one in below(np.vstack([here.point, points]), urgent=True)])
    if not np.isfinite(theirs).all():
        return math.inf
    ours = np.array([one.outputs for one in objective(points)])
    if not np.isfinite(ours).all():
        return math.inf

    def rises(outputs: Array) -> Array:
        """(2, probes) of the Lagrangian."""
        pushes = columns.split(outputs - here.outputs)[2] @ multipliers
        return (columns.values(outputs) - here.energy + pushes).reshape(2, -1)

    plus, minus = rises(ours)
    their_plus, their_minus = rises(theirs[1:] - theirs[0] + here.outputs)
    slopes, their_slopes = (plus - minus) / 2, (their_plus - their_minus) / 2
    curvatures, rounding = plus + minus, frame.accuracy.rounding(here.energy)
    gains = [probes.gain(one, curvatures, rounding) for one in (slopes, slopes - their_slopes)]
    return min(gains)


@dataclass(frozen=True)
class _Probes:
    """(N, M) `moves`: `count` in the `modes` active ones, and then the `scouts`.

    Along the first, the model has the `curvature`.
    """

    moves: Array
    count: int
    modes: int
    curvature: float
    scouts: Scouts | None

    @staticmethod
    def around(
        frame: Frame, axes: Array, scale: float, random: np.random.Generator
    ) -> "_Probes | None":
        """None if they would go too far, or out of bounds."""
        count, length = min(_PROBES, frame.size), math.sqrt(2 * scale)
        normals = orthogonal_normals(random, count, frame.size)
        normals *= length / row_norms(normals)[:, None]
        offsets = normals * axes if axes.ndim == 1 else normals @ axes.T
        if not np.abs(offsets).max() < _FURTHEST:
            return None
        scouts, directions = None, []
        if len(frame.dormant):
            radius = length * finest_width(axes if axes.ndim == 1 else row_norms(axes))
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
        return _Probes(moves, count, frame.size, 2 * scale, scouts)

    def gain(self, slopes: Array, curvatures: Array, rounding: float) -> float:
        """That of a Newton step, from the (N,) derivatives along the moves."""
        count, squares = self.count, np.square(slopes)
        curvature = float(curvatures[:count].mean())
        if not 1 / _SAME_CURVATURE < curvature / self.curvature < _SAME_CURVATURE:
            return math.inf
        gain = self.modes * float(squares[:count].mean()) / (2 * min(curvature, self.curvature))
        if self.scouts is not None:
            stiffness = np.abs(curvatures[count:]) + rounding + 1e-300
            gain += self.scouts.total(squares[count:] / (2 * stiffness))
        return gain
