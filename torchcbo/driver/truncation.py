"""What is lost by cutting a basis off, from the answer and the model about it alone.

The model tells what it would cost to keep only three, two or one quarter of the modes. A power law
through two such costs gives the gain of all further modes. Of two such laws the worse one counts,
since a few modes may be small by chance.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchcbo.bases import Basis
from torchcbo.bases.base import is_vector, nesting_of
from torchcbo.bases.unknowns import parts_of
from torchcbo.host import Modes
from torchcbo.local import Problem, State
from torchcbo.local.model import Model, build_model
from torchcbo.local.state import unresolved
from torchcbo.local.step import step

# The powers at which a tail may fall. A slower one can't be told from one that doesn't fall.
_POWERS = np.geomspace(0.2, 30, 200)
# In units: so wide a trust region holds no step back.
_WIDE = 1e3


def truncation_error(
    basis: Basis | None, used: Modes, least: Callable[[Modes], float], floor: float, unused: float
) -> float | None:
    """The energy that infinitely many modes would gain; infinite if that can't be told.

    Args:
        used: the modes that the model has.
        least: its least energy without some modes.
        floor: a cost that is lost in rounding.
        unused: about what the other modes of the basis would gain.
    """
    errors = []
    for _, part, entries in parts_of(basis):
        if is_vector(part):
            continue
        modes = entries.start + nesting_of(part).numpy()
        if (is_used := np.isin(modes, used)).any():
            count = int(np.append(is_used, False).argmin())  # up to the first gap
            error = _tail(modes, count, least, floor)
            errors.append(min(error, unused) if not is_used[len(modes) // 2 :].any() else error)
    return sum(errors) if errors else None


def _tail(modes: Modes, count: int, least: Callable[[Modes], float], floor: float) -> float:
    """Beyond all the `modes` of one function, by the law that the first `count` of them follow."""
    if count < 4:
        return math.inf
    cuts = np.array([3, 2, 1]) * count // 4
    costs = np.array([least(modes[cut:]) for cut in cuts]) - least(modes[count:])
    if costs[0] <= floor:
        return max(float(costs[0]), 0.0)
    cuts, costs = cuts[costs < math.inf], costs[costs < math.inf]  # the others miss a constraint
    # By a power law each cost is the error times this, for each of the powers.
    factors, errors = (count / cuts[:, None]) ** _POWERS - 1, []
    for k in range(len(cuts) - 1):
        ratios = factors[-1] / factors[k]
        if not costs[-1] > ratios[0] * costs[k]:
            return math.inf
        power = np.interp(costs[-1] / costs[k], ratios, _POWERS)
        beyond_count = costs[k] / ((count / cuts[k]) ** power - 1)
        errors.append(float(beyond_count * (count / len(modes)) ** power))
    return max(errors, default=math.inf)


def of_local_model(basis: Basis | None, problem: Problem, state: State) -> float | None:
    """The same where the local method has converged."""
    if state.matrix is None or all(is_vector(part) for _, part, _ in parts_of(basis)):
        return None
    state, parts = replace(state, radius=_WIDE), problem.parts
    model = build_model(problem, state, soften=False)
    to_zero = (problem.inside(0 * state.x) - state.x)[state.active] / model.unit

    def least(without: Modes) -> float:
        kept = ~np.isin(state.active, without)
        move, extra = np.where(kept, 0.0, to_zero), np.asarray(model.extra)
        rest = Model(model.unit[kept], model.jacobian[:, kept], extra[np.ix_(kept, kept)])
        rest.jacobian[0] += (extra @ move)[kept]
        fewer = replace(state, active=state.active[kept])
        move[kept] = step(problem, fewer, rest, model.outputs(state.y, move)).move
        y = model.outputs(state.y, move)
        return parts.value(y) if parts.is_feasible(y) else math.inf

    with np.errstate(all="ignore"):
        floor = unresolved(problem, state)
        return truncation_error(basis, state.active, least, floor, state.dormant_gain)
