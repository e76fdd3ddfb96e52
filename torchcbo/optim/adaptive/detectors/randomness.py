"""Is the objective random, and how much must the steps average?"""

import math

from torchcbo.optim.adaptive.detectors.move import WIDEST_ZOOM, Move
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.schema import saved, stored

# In deviations of the randomness, a swarm's scatter below which: steps are averaged;
_AVERAGED_BELOW = 8
# the swarm has not seen the objective; and the ranks are mostly chance.
_UNSEEN_BELOW, _DROWNED_BELOW = 4, 2
# After so many sweeps of averaging, so many deviations' fall is due, or the swarm is too narrow.
_SWEEPS_WITHOUT_SIGNAL, _DUE_FALL = 20, 6
# A fall of the swarm's median, in its scatter, that is progress; and the averaging that then stays.
_CLEAR_FALL, _KEPT = 0.5, 0.2
# For so many sweeps without progress a run may still be travelling, and may narrow.
_GRACE = 4
# After so many it is taken to be at rest. One fall, which may be luck, takes back no more.
_LONG = 30
# If a swarm spans less than this share of the modes, the step size anneals too slowly by itself.
_THIN_SWEEP = 0.04


@stored("randomness")
class Randomness:
    """
    Attributes:
        between_steps: the typical change of one point's energy from step to step, or zero.
        within_step: the same within a swarm, which a shared minibatch does not cause.
        averaged: how long randomness has dominated, in sweeps over the modes.
        mark: the swarm's median energy, when that last clearly fell.
        first_energy: at the first centre.
        heard: whether the objective has ever changed by more than its randomness.
    """

    between_steps: float = saved("between_steps", default=0.0)
    within_step: float = saved("within_step", default=0.0)
    averaged: float = saved("averaged", default=0.0)
    mark: float | None = saved("mark", default=None)
    first_energy: float = saved("first_energy", default=math.inf)
    heard: bool = saved("heard", default=False)

    @property
    def seen(self) -> bool:
        return self.between_steps > 0

    @property
    def gain(self) -> float:
        """The share of each move that is taken; it falls as in Robbins-Monro, but at first only as
        the root, which would not freeze a run that is still improving."""
        slowing = 1 + self.averaged / 2
        return 1 / max(math.sqrt(slowing), slowing - _LONG / 2)

    def compare(self, energy: float, before: float, rounding: float, same_step: bool) -> bool:
        """Take two energies of one point. Returns whether both were usable."""
        change = abs(energy - before)
        if not change < math.inf:
            return False
        if change <= rounding:
            change = 0.0
        if same_step:
            self.within_step = _tracked(self.within_step, change)
        else:
            self.between_steps = _tracked(self.between_steps, change)
        return True

    def widen_until_signal(self, reading: Reading, zoom: float) -> Move | None:
        """Widen a swarm that has measured only randomness so far, until it sees the objective."""
        if self.heard or not self.within_step or self.averaged < _SWEEPS_WITHOUT_SIGNAL:
            return None
        due = self.first_energy - _DUE_FALL * self.within_step
        self.heard = self.mark is None or self.mark < due
        if self.heard:
            return None
        clear = reading.scatter() > _UNSEEN_BELOW * self.within_step
        self.heard = clear or zoom >= WIDEST_ZOOM
        stretch = zoom if clear else 1.0
        return Move(reading.centre_weights(), stretch=stretch, zoom=1.0 if self.heard else 3 * zoom)

    def average(self, reading: Reading, modes: int) -> bool:
        """Set the gain. Returns whether randomness hides the ranks."""
        scatter, sweep = reading.scatter(), min(1.0, reading.pairs / modes)
        deviation = self.between_steps if sweep < _THIN_SWEEP else self.within_step
        if scatter < _AVERAGED_BELOW * deviation:
            self.averaged += sweep
        if reading.middle < (math.inf if self.mark is None else self.mark - _CLEAR_FALL * scatter):
            # The averaging of the last ten steps was not needed.
            kept = self.averaged * max(_KEPT, 1 - 10 * sweep)
            self.mark, self.averaged = reading.middle, max(kept, self.averaged - _LONG)
        return scatter < _DROWNED_BELOW * self.within_step and self.averaged > _GRACE


def _tracked(typical: float, sample: float) -> float:
    """Update a running geometric mean, which no outlier moves by more than 60%."""
    return typical * min(max(sample / typical, 0.2), 5.0) ** 0.3 if typical > 1e-300 else sample
