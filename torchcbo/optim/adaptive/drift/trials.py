"""Trial steps on a linearization, and their corrections.

A trial shows what the linearization missed at its end. Solving again with that miss bends the step
along a curved valley or constraint, for one evaluation and no new Jacobian.
"""

import math

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.subproblem import Step, Subproblem
from torchcbo.schema import saved, stored

# Other radii to try beside the first, if a row costs little: one for every so many modes.
_OTHER_RADII, _MODES_PER_RADIUS = (1 / 3, 3, 1 / 9, 1 / 27), 4
# A step is bent at most this often, and only while that gains this share of what was hoped,
_BENDINGS, _HELPS = 4, 0.5
# if it hopes for this share of the fall so far, and changes the step by less than this share.
_WORTH_HOPING, _NEAR = 1e-4, 0.7
# A bent step may go this much further towards the constraints.
_DETOUR = 1.2


@stored("trials")
class Trials:
    """The merit is the objective plus `penalty` times the violation.

    Attributes:
        steps: those to evaluate next, each with its radius, damping and first promised fall.
        hoped: how much more the best of them should fall than the best so far.
        step, outputs, fall, promise, radius: of the best so far.
        shortest, longest: the radii that were tried.
    """

    penalty: float = saved("penalty")
    steps: Array = saved("steps", "n A", finite=True)
    radii: Array = saved("radii", "n")
    dampings: Array = saved("dampings", "n")
    promises: Array = saved("promises", "n")
    bendings: int = saved("bendings", default=0)
    hoped: float = saved("hoped", default=0.0)
    step: Array | None = saved("step", "A", default=None)
    outputs: Array | None = saved("outputs", "T", default=None)
    fall: float = saved("fall", default=0.0)
    promise: float = saved("promise", default=0.0)
    radius: float = saved("radius", default=0.0)
    shortest: float = saved("shortest")

    @staticmethod
    def around(
        first: Step, problem: Subproblem, frame: Frame, here: Array, penalty: float, doubted: bool
    ) -> "Trials":
        """The `first` step and, if it was cut short or is `doubted`, a few of other lengths."""
        length = float(np.linalg.norm(first.offset))
        factors = [f for f in _OTHER_RADII if first.limited or (f < 1 and (doubted or frame.room))]
        most = (
            frame.room - 1
            if frame.room
            else min(frame.size // _MODES_PER_RADIUS, 1 + first.limited)
        )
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
        """Take the steps' outputs. Returns whether there are bent steps to try."""
        falls = problem.merit(here, self.penalty) - problem.merit(table, self.penalty)
        best, before = int(falls.argmax()), self.fall
        if falls[best] > self.fall:
            self.step, self.outputs = self.steps[best].copy(), table[best].copy()
            self.fall, self.promise = float(falls[best]), float(self.promises[best])
            self.promise = self.promise if self.promise > 0 else self.fall
            self.radius = float(self.radii[best])
        helped = not self.bendings or self.fall - before > _HELPS * self.hoped
        if self.bendings >= _BENDINGS or not helped or frame.lr != 1:
            return False

        kept, steps, self.hoped = [], [], 0.0
        for trial in np.flatnonzero((falls > -math.inf) & (self.radii >= self.radius)):
            step = self.steps[trial]
            shifted = table[trial] - step @ problem.jacobian
            shifted[: problem.columns.energy] = here[: problem.columns.energy]
            # The same damping keeps the step, and so its miss, nearly the same.
            bent = problem.solve(shifted, _DETOUR * self.radii[trial], self.dampings[trial]).offset
            hope = falls[trial] - self.fall + problem.fall(here, shifted, bent, self.penalty)
            hope -= problem.fall(here, shifted, step, self.penalty)
            near = np.linalg.norm(bent - step) < _NEAR * np.linalg.norm(step)
            if near and hope > max(rounding, _WORTH_HOPING * self.fall):
                kept.append(trial)
                steps.append(bent)
                self.hoped = max(self.hoped, float(hope))
        if kept:
            self.steps, self.bendings = frame.reached(np.array(steps)), self.bendings + 1
            self.dampings = self.dampings[kept]
            self.radii, self.promises = self.radii[kept], self.promises[kept]
        return bool(kept)
