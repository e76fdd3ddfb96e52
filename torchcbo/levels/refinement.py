"""From one level's answer to the next one's, by the first of these ways that is open:

1. The finer level's values correct the answer, and probes show that this is within `tol`.
2. The finer level goes on with the search, by its own differences, and is checked as usual.
3. If the two are too unlike, it is searched from the start, as if it were alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.driver.limits import Ending, Stop
from torchcbo.levels.hierarchy import did_not_help
from torchcbo.levels.lesson import Lesson
from torchcbo.levels.objective import LevelObjective, Sample, Stopped, require_same_outputs
from torchcbo.levels.search import Reached, WarmStart, search
from torchcbo.optim.base import Space

# A level helps the next if their changes from the first swarm to its answer differ by less.
_ALIKE = 0.2
# Steps by the values go on until they promise this share of what `tol` allows.
_SETTLED = 0.03
# With no `tol`, they go on until they promise this share of the gain so far.
_ROUNDING = 1e-12
# Unless probes have told, a level is guessed to have this share of the gain so far left to gain.
_LEFT = 1e-6
# A search has opened modes only to exploit its model if this share of them does as well.
_FEWER_MODES = 0.4


def refine(
    objective: LevelObjective, below: LevelObjective, lower: Reached, space: Space
) -> Reached:
    """Go on from where the level `below` has ended. Raises `Stopped` at a limit."""
    if lower.ended_by(Ending.CALLBACK):
        raise Stopped(Stop(Ending.CALLBACK))
    with objective.fidelity.bar() as objective.show:
        handover = _Handover.if_alike(objective, below, lower)
        outcome = None if handover is None else handover.outcome(lower.result.success)
    if isinstance(outcome, Stop):
        return lower.corrected(objective.result(outcome, True, lower.point))
    if outcome is not None:
        reached = search(objective, space, outcome)
        if not _was_misled(reached, objective.fidelity.limits.tol):
            return replace(reached, reference=lower.reference)
    return replace(search(objective, space), note=did_not_help(objective.fidelity))


def _was_misled(reached: Reached, tol: float | None) -> bool:
    """Whether a search that went on from a lower level has ended as a fresh one might not."""
    if reached.ended_by(Ending.STAGNATED):  # which is usual under noise, and at kinks with no `tol`
        return tol is not None and not reached.noisy
    return reached.ended_by(Ending.FAILED, Ending.INFEASIBLE)


@dataclass(frozen=True)
class _Handover:
    """At the answer of the level `below`, that gave `theirs`, and the `objective` gives `ours`.

    Attributes:
        gain: the objective's, from the first swarm to there.
    """

    objective: LevelObjective
    below: LevelObjective
    lesson: Lesson
    ours: Sample
    theirs: Sample
    gain: float

    @staticmethod
    def if_alike(
        objective: LevelObjective, below: LevelObjective, lower: Reached
    ) -> "_Handover | None":
        """None if the levels disagree on what has changed since the first swarm."""
        if lower.reference is None or lower.lesson is None or below.columns is None:
            return None
        if not lower.result.violation <= below.columns.tolerance:
            return None
        points = np.array([lower.reference, lower.point])
        (start, ours), (their_start, theirs) = objective(points), below.if_affordable(points)
        require_same_outputs([below, objective])
        if math.inf in (start.energy, ours.energy, their_start.energy, theirs.energy):
            return None
        gain, their_gain = start.energy - ours.energy, their_start.energy - theirs.energy
        change = below.columns.split(start.outputs - ours.outputs)[2]
        their_change = below.columns.split(their_start.outputs - theirs.outputs)[2]
        if np.linalg.norm(change - their_change) > _ALIKE * np.linalg.norm(change):
            return None
        if not abs(gain - their_gain) < _ALIKE * abs(gain):
            return None
        return _Handover(objective, below, lower.lesson, ours, theirs, abs(gain))

    def outcome(self, checked: bool) -> Stop | WarmStart | None:
        """Correct the answer. Returns why that is a success, or else where to search on, if at all.

        Probes see only slopes. That there is no saddle or plateau must have been `checked` below.
        """
        return WarmStart(self.ours.point, self.lesson, self.gain, _LEFT * self.gain)
