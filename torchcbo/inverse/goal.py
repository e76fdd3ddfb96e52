"""What `invert` asks of its search: when a run has done its part, and whether another follows."""

from dataclasses import dataclass

from torchcbo.driver.basins import Basins
from torchcbo.driver.state import SearchState
from torchcbo.inverse.fit import Fit, most_energy
from torchcbo.inverse.forward import Forward
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.optim.handle import Run

# A gap in the negative log posterior that no longer matters: a quarter of a deviation.
_GAP = 0.03
# The gap at which to stop if the error is yet to be fitted, which moves the minimum anyway.
_GAP_BEFORE_FITTING = 3.0
# A poor fit only creeps on. Gains below this share of its excess energy won't make it plausible.
_SHARE_OF_EXCESS = 0.003
# The swarms that may pass without such a gain: if the data are explained, and if they are not.
_PATIENCE, _PATIENCE_UNEXPLAINED = 2, 40
# The same in a basin that may be the wrong one, where a restart is the better use of evaluations.
_PATIENCE_IN_POOR_BASIN = 4
# Without a budget, no restart begins after so many evaluations.
_MOST_EVALUATIONS = 6_000
# A minimum keeps coming back once so many further runs, and most of them, have ended in it.
_RETURNS = 3
# A run that is dropped within this share of the best energy was heading for the same minimum.
_ALIKE = 0.02
# If the misfit looks like mere noise, restarts end at this multiple of what reaching it took.
_EFFORT_ON_NOISE = 2
# Fewer data than this can't show a pattern in their residuals.
_LEAST_FOR_PATTERN = 30
# A fit that leaves this share of a prior draw's energy has missed more than noise.
_UNEXPLAINED = 0.01


@dataclass(frozen=True)
class PlausibleFit:
    """A `Goal`. Unlike `tol` it judges gains as they are, and leaves the last to the Jacobian.

    Attributes:
        restarts: as many as the user has asked for; or None, for as many as the fit calls for.
        budgeted: whether the user has limited the evaluations or the time.
    """

    forward: Forward
    likelihood: Likelihood
    fit_error: bool
    restarts: int | None
    budgeted: bool

    def gap(self, run: Run, state: SearchState) -> float:
        return 0.0

    def ends_run(self, run: Run, state: SearchState) -> bool:
        progress = state.course.progress
        excess = progress[-1] / most_energy(self.forward.data.count, self.likelihood)
        gap, patience = _GAP, _PATIENCE
        if self.fit_error:  # the energy is too large by the square of the error's factor
            gap = _GAP_BEFORE_FITTING * max(excess, 1)
        elif excess > 1 and self._fit(run).is_too_poor:
            patience = _PATIENCE_UNEXPLAINED
            behind = progress[-1] > run.tally.best_energy + _GAP
            if behind or (self._suspects_basin(run, state) and self.wants_restart(run, state)):
                gap = max(_GAP, _SHARE_OF_EXCESS * progress[-1] * (1 - 1 / excess))
                patience = _PATIENCE_IN_POOR_BASIN
        # Rounding or noise in the model can keep the search from ever being sure.
        steps = sum(energy <= progress[-1] + gap for energy in progress)
        stalled = state.evaluations[-1] - state.evaluations[-steps] > patience * run.particles
        return stalled or run.expected_gain() < gap

    def wants_restart(self, run: Run, state: SearchState) -> bool:
        if self.restarts is not None:
            return state.restarts < self.restarts
        spent = state.evaluations[-1]
        if _mostly_comes_back(state.basins, _RETURNS):
            return False
        if spent >= _MOST_EVALUATIONS and not self.budgeted:
            return False
        if self._suspects_basin(run, state):
            return True
        poor = not self.fit_error and self._fit(run).is_too_poor
        return poor and spent < _EFFORT_ON_NOISE * _last_halving(state)

    def _suspects_basin(self, run: Run, state: SearchState) -> bool:
        """Whether the best fit misses something other than noise, of whatever size."""
        fit = self._fit(run)
        # A poor minimum leaves a pattern, which a fitted error or long tails would only excuse.
        if self.fit_error or not fit.is_too_poor:
            return (self.fit_error or self.likelihood.robust) and fit.has_pattern
        if fit.has_pattern:
            return True
        # Data that are few, or in no order, show none.
        blind = fit.data.count < _LEAST_FOR_PATTERN or fit.has_gross_errors
        unexplained = state.best_energy[-1] > _UNEXPLAINED * state.median_energy[0]
        return blind and unexplained and not _mostly_comes_back(state.basins, 1)

    def _fit(self, run: Run) -> Fit:
        z, residuals = self.forward.lowest(run.tally.best, run.tally.best_energy)
        return Fit(self.forward.data, self.likelihood, z, residuals)


def _mostly_comes_back(basins: Basins, least: int) -> bool:
    """Whether most further runs, and at least so many, have ended in the best minimum."""
    returns = basins.returns
    if basins.energies is not None:
        returns = max(returns, int((basins.energies[1:] < (1 + _ALIKE) * basins.energies[0]).sum()))
    return returns >= least and 2 * returns > basins.returns + basins.strays


def _last_halving(state: SearchState) -> int:
    """The evaluations with which the search came within twice its best energy."""
    best = state.best_energy[-1]
    return state.evaluations[-sum(energy <= 2 * best for energy in state.best_energy)]
