"""From one level's answer to the next one's, by the first of these ways that is open:

1. The finer level's values correct the answer, and probes show that this is within `tol`.
2. The finer level goes on with the search, by its own differences, and is checked as usual.
3. If the two are too unlike, it is searched from the start, as if it were alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.driver.limits import Ending, Stop
from torchcbo.levels.correction import correct
from torchcbo.levels.hierarchy import did_not_help
from torchcbo.levels.lesson import Lesson
from torchcbo.levels.objective import LevelObjective, Sample, Stopped, require_same_outputs
from torchcbo.levels.probes import gain_left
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
        objective, limits = self.objective, self.objective.fidelity.limits
        allowed, left = (limits.tol or 0.0) * self.gain, math.inf
        enough = max(_SETTLED * allowed, _ROUNDING * self.gain)
        corrected = correct(objective, self.lesson, self.ours, enough)
        settled = objective.is_feasible(corrected.sample) and max(corrected.promise, 0) < allowed
        if limits.target is not None:
            if objective.fidelity.is_last and self._is_at(limits.target):
                return limits.at_target()
        elif checked and settled:
            left = gain_left(objective, corrected, self.below, self.theirs, self.lesson, allowed)
        if left < allowed:
            reason = f"probes show that the corrected answer is within tol={limits.tol:g}."
            return Stop(Ending.CONVERGED, reason)
        if (allowed or limits.target is not None) and self._is_exploited(allowed):
            return None
        guess = left if left < self.gain else max(allowed, _LEFT * self.gain)
        return WarmStart(corrected.sample.point, self.lesson, self.gain, guess)

    def _is_at(self, target: float) -> bool:
        """Whether the best sample is, and a repeat shows that this was no luck."""
        objective, best = self.objective, self.objective.best
        if best is None or not objective.is_feasible(best):
            return False
        if best.energy > objective.run.sign * target:
            return False
        return math.isclose(objective(best.point[None])[0].energy, best.energy, rel_tol=1e-12)

    def _is_exploited(self, allowed: float) -> bool:
        """Whether the levels differ by more than is `allowed`, and most active modes gain less
        than that here. To keep them would cost more than to start afresh."""
        point = self.lesson.with_fewer_modes(_FEWER_MODES)
        if point is None or abs(self.ours.energy - self.theirs.energy) <= allowed:
            return False
        (earlier,) = self.objective(point[None])
        if earlier.energy == math.inf:
            return False
        return self.objective.rise(self.ours, earlier, self.lesson.multipliers()) < allowed
