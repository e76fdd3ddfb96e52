"""What `invert` asks of its search: when a run has done its part, and whether another follows."""

from dataclasses import dataclass

from torchcbo.driver.state import SearchState
from torchcbo.inverse.doubts import most_energy
from torchcbo.inverse.forward import Forward
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.optim.handle import Run

# A gap in the negative log posterior that no longer matters: a quarter of a deviation.
_GAP = 0.03
# The gap at which to stop if the error is yet to be fitted, which moves the minimum anyway.
_GAP_BEFORE_FITTING = 3.0
# The swarms that may pass without such a gain: if the data are explained, and if they are not.
_PATIENCE, _PATIENCE_UNEXPLAINED = 2, 40


@dataclass(frozen=True)
class PlausibleFit:
    """A `Goal`. Unlike `tol` it judges gains as they are, and leaves the last to the Jacobian."""

    forward: Forward
    likelihood: Likelihood
    fit_error: bool
    restarts: int | None

    def ends_run(self, run: Run, state: SearchState) -> bool:
        progress = state.course.progress
        excess = progress[-1] / most_energy(self.forward.data.count, self.likelihood)
        gap, patience = _GAP, _PATIENCE if excess <= 1 else _PATIENCE_UNEXPLAINED
        if self.fit_error:  # the energy is too large by the square of the error's factor
            gap, patience = _GAP_BEFORE_FITTING * max(excess, 1), _PATIENCE
        # Rounding or noise in the model can keep the search from ever being sure.
        steps = sum(energy <= progress[-1] + gap for energy in progress)
        stalled = state.evaluations[-1] - state.evaluations[-steps] > patience * run.particles
        return stalled or run.expected_gain() < gap

    def wants_restart(self, run: Run, state: SearchState) -> bool:
        return state.restarts < (self.restarts or 0)
