"""When the search has done its part, and the Jacobian for the error bars can finish the work."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchcbo.optim.base import SwarmOptimizer
from torchcbo.optim.handle import Run

# A gap in the negative log posterior that no longer matters: a quarter of a deviation.
_GAP = 0.03
# The swarms that may pass without such a gain: if the data are explained, and if they are not.
_PATIENCE, _PATIENCE_UNEXPLAINED = 2, 40


@dataclass
class Handover:
    """A callback for `minimize`, around the user's. Unlike `tol`, it judges gains as they are.

    `explained` is the largest energy that the errors of the data can account for.
    """

    explained: float
    callback: Callable[[Any], Any] | None
    _energy: float = math.inf
    _since: int = 0

    def __call__(self, opt: SwarmOptimizer) -> Any:
        answer = None if self.callback is None else self.callback(opt)
        run, energy = Run(opt), float(opt.best_energy)
        if energy < self._energy - _GAP:
            self._energy, self._since = energy, opt.evaluations
        # Rounding or noise in the model can keep the search from ever being sure.
        patience = _PATIENCE if energy <= self.explained else _PATIENCE_UNEXPLAINED
        stalled = opt.evaluations - self._since > patience * run.particles
        return True if stalled or run.expected_gain() < _GAP else answer
