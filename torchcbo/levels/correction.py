"""Steps on a finer objective by its values alone: a defect correction (Stetter, 1978).

The coarser level's linearization is shifted to give the finer one's outputs at the present point,
and its minimum is the next point.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array
from torchcbo.levels.lesson import Lesson
from torchcbo.levels.objective import LevelObjective, Sample
from torchcbo.optim.adaptive.drift.gauss_newton import GaussNewton

# The most steps. Each usually gains a digit or two.
_STEPS = 8
# The penalty on the violation, as a multiple of the least that the multipliers call for.
_PENALTY = 2.0


@dataclass(frozen=True)
class Corrected:
    """The `sample` that steps reached, the `multipliers` there, and the next one's `promise`."""

    sample: Sample
    multipliers: Array
    promise: float = 0.0


def correct(objective: LevelObjective, lesson: Lesson, here: Sample, enough: float) -> Corrected:
    """Step from `here` until a feasible point promises less than `enough`, or a step fails."""
    drift, columns = lesson.drift, objective.columns
    if drift is None or not isinstance(drift.model, GaussNewton) or columns is None:
        return Corrected(here, np.empty(0))
    # Offsets are from the point at which the Jacobian was measured.
    linear, frame = drift.model.linear, lesson.frame_at(here.point, objective.eps)
    frame.centre[frame.active] = drift.frame.points(-linear.moved)
    problem = replace(linear.subproblem(frame), columns=columns)
    found = Corrected(here, linear.multipliers, math.inf)
    for count in range(_STEPS + 1):
        offset = ((here.point - frame.centre)[frame.active]) / frame.prior[frame.active]
        shifted = here.outputs - offset @ linear.jacobian
        try:
            with np.errstate(all="ignore"):
                step = problem.solve(shifted, drift.model.steps.width + math.hypot(*offset))
        except np.linalg.LinAlgError:
            break
        penalty = _PENALTY * float(np.abs(step.multipliers) @ problem.units)
        now, then = (problem.fall(here.outputs, shifted, d, penalty) for d in (offset, step.offset))
        found = Corrected(here, step.multipliers, math.inf if step.limited else then - now)
        feasible = objective.is_feasible(here)
        if count == _STEPS or (feasible and not then - now > enough):
            break
        point = here.point.copy()
        point[frame.active] = frame.points(step.offset)
        (there,) = objective(point[None])
        if there.energy == math.inf:
            break
        lower = problem.merit(there.outputs, penalty) < problem.merit(here.outputs, penalty)
        if not (lower or (not feasible and there.violation < here.violation)):
            break
        here = there
    return found
