"""Do the energies still differ by more than their rounding?"""

import math

import numpy as np

from torchcbo.objectives.accuracy import EXPLAINED, LEAST_DIGITS, usual_rounding
from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.schema import saved, stored

# Energies this many times their rounding apart prove that the objective isn't flat.
_CLEARLY_VARIED = 100
# A small range that stands still for this many steps, and sweeps over the modes, is rounding.
_IDLE_STEPS, _IDLE_SWEEPS = 10, 4


@stored("precision")
class Precision:
    """
    Attributes:
        varied: whether the objective has ever been clearly not flat.
        resolved: whether the last swarm's energies were close to rounding.
        first_size: of the first energies, which later ones may have cancelled.
        noise: the change that measured noise explains, where the last drift ended at `noise_at`.
        idle: steps since the energies last fell or drew together, to `idle_energy`, `idle_span`.
    """

    varied: bool = saved("varied", default=False)
    resolved: bool = saved("resolved", default=False)
    first_size: float = saved("first_size", default=0.0)
    noise: float = saved("noise", default=0.0)
    noise_at: float = saved("noise_at", default=0.0)
    idle: int = saved("idle", default=0)
    idle_span: float = saved("idle_span", default=math.inf)
    idle_energy: float = saved("idle_energy", default=math.inf)

    def observe(self, reading: Reading, modes: int, narrow: bool, random: bool) -> None:
        """`narrow` says that the particles themselves agree to most digits."""
        lowest = min(reading.lowest, reading.centre_energy)
        span = max(reading.highest, reading.centre_energy) - lowest
        rounding = usual_rounding(lowest, reading.eps)
        self.varied |= span > _CLEARLY_VARIED * rounding
        # An objective that loses more shows a range that is small, and has stopped shrinking.
        small = span <= reading.eps**LEAST_DIGITS * abs(lowest)
        # Small beside the first energies may only mean a bad start, so that needs more evidence.
        if not small and span <= reading.eps**LEAST_DIGITS * self.first_size:
            small = narrow or np.count_nonzero(np.diff(reading.ordered) == 0) >= 2
        self.idle += 1
        if random or not small or span < self.idle_span / 2 or lowest < self.idle_energy - span:
            self.idle, self.idle_span, self.idle_energy = 0, span, lowest
        stuck = self.idle > _IDLE_STEPS + _IDLE_SWEEPS * modes / reading.pairs
        if abs(lowest - self.noise_at) > max(abs(lowest), EXPLAINED * self.noise):
            self.noise = 0.0  # the noise of printed digits falls with the energy
        self.resolved = span <= rounding + EXPLAINED * self.noise or stuck
