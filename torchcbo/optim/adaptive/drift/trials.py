"""Trial steps on a linearization, and their second-order corrections (Fletcher, 1982).

A trial shows what the linearization missed at its end. Solving again with that miss bends the step
along a curved valley or constraint, for one evaluation and no new Jacobian.
"""

import math

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.subproblem import Step, Subproblem
from torchcbo.schema import saved, stored

# Other radii to try beside the first, as multiples of it.
_OTHER_RADII = 1 / 3, 3, 1 / 9, 1 / 27
# Where each row counts, another radius is tried for every so many modes, as a round costs more.
_MODES_PER_RADIUS = 8
# A step is corrected at most this often, and only while that gains this share of what was hoped.
_CORRECTIONS, _HELPS = 4, 0.5
# A correction must hope for this share of the fall so far, over the square of the modes' number.
_WORTH_HOPING = 0.3
# A correction that changes the step by more than this share would meet a different miss.
_NEAR = 0.7
# A corrected step may go this many radii, on its way towards the constraints.
_DETOUR = 1.2


@stored("trials")
class Trials:
    """The merit is the objective plus `penalty` times the violation.

    Attributes:
        steps: those to evaluate next, each with its radius, damping and first promised fall.
        blind: whether the first is taken unless it does harm, as its fall is too small to see.
        corrections: how often they have been corrected.
        hoped: the fall that the best of them must reach, to show that correcting helps.
        step, outputs, fall, promise, radius: of the best so far.
        shortest: of the radii that were tried.
    """

    penalty: float = saved("penalty")
    steps: Array = saved("steps", "n A", finite=True)
    radii: Array = saved("radii", "n")
    dampings: Array = saved("dampings", "n")
    promises: Array = saved("promises", "n")
    blind: bool = saved("blind", default=False)
    corrections: int = saved("corrections", default=0)
    hoped: float = saved("hoped", default=-math.inf)
    step: Array | None = saved("step", "A", default=None)
    outputs: Array | None = saved("outputs", "T", default=None)
    fall: float = saved("fall", default=0.0)
    promise: float = saved("promise", default=0.0)
    radius: float = saved("radius", default=0.0)
    shortest: float = saved("shortest")

    @property
    def ratio(self) -> float:
        """Of the best step's fall to its promise."""
        return self.fall / self.promise

    @property
    def length(self) -> float:
        """Of the best step."""
        return 0.0 if self.step is None else float(np.linalg.norm(self.step))

    @staticmethod
    def around(
        first: Step, problem: Subproblem, frame: Frame, here: Array, penalty: float, doubted: bool
    ) -> "Trials":
        """The `first` step and, if it was cut short or is `doubted`, a few of other lengths."""
        length = float(np.linalg.norm(first.offset))
        if first.limited:
            factors = list(_OTHER_RADII)
        else:  # a longer radius would give the same step
            factors = [factor for factor in _OTHER_RADII if factor < 1 and (doubted or frame.room)]
        if frame.room:
            most = frame.room - 1
        else:
            most = min(frame.size // _MODES_PER_RADIUS, 2 if first.limited else 1)
        radii = length * np.array([1, *factors[:most]])
        solved = [first, *(problem.solve(here, radius) for radius in radii[1:])]
        steps = [step.offset for step in solved]
        promises = [problem.fall(here, here, step, penalty) for step in steps]
        return Trials(
            penalty=penalty,
            steps=frame.reached(frame.lr * np.array(steps)),
            radii=radii,
            dampings=np.array([step.damping for step in solved]),
            promises=frame.lr * np.array(promises),
            shortest=float(radii.min()),
        )

    def learn(
        self, problem: Subproblem, frame: Frame, here: Array, table: Array, rounding: float
    ) -> bool:
        """Take the steps' outputs. Returns whether there are corrected steps to try."""
        falls = problem.merit(here, self.penalty) - problem.merit(table, self.penalty)
        best = int(falls.argmax())
        if falls[best] > self.fall:
            self.step, self.outputs = self.steps[best].copy(), table[best].copy()
            self.fall, self.radius = float(falls[best]), float(self.radii[best])
            self.promise = float(self.promises[best]) if self.promises[best] > 0 else self.fall
        helped = falls[best] > self.hoped
        if self.corrections >= _CORRECTIONS or not helped or frame.lr != 1:
            return False

        least = max(rounding, _WORTH_HOPING / frame.size**2 * self.fall)
        kept, steps, self.hoped = [], [], -math.inf
        for trial in np.flatnonzero((falls > -math.inf) & (self.radii >= self.radius)):
            step, gain = self._corrected(problem, here, int(trial), table[trial])
            if falls[trial] + gain - self.fall > least:
                kept.append(trial)
                steps.append(step)
                self.hoped = max(self.hoped, float(falls[trial] + _HELPS * gain))
        if kept:
            self.steps, self.corrections = frame.reached(np.array(steps)), self.corrections + 1
            self.dampings = self.dampings[kept]
            self.radii, self.promises = self.radii[kept], self.promises[kept]
        return bool(kept)

    def _corrected(
        self, problem: Subproblem, here: Array, trial: int, outputs: Array
    ) -> tuple[Array, float]:
        """A trial's step, solved again with what it missed, and how much further it should fall."""
        step = self.steps[trial]
        shifted = outputs - step @ problem.jacobian
        shifted[: problem.columns.energy] = here[: problem.columns.energy]
        # The same damping keeps the step, and so its miss, nearly the same.
        new = problem.solve(shifted, _DETOUR * self.radii[trial], self.dampings[trial]).offset
        if not np.linalg.norm(new - step) < _NEAR * np.linalg.norm(step):
            return new, -math.inf
        falls = [problem.fall(here, shifted, offset, self.penalty) for offset in (new, step)]
        return new, falls[0] - falls[1]
