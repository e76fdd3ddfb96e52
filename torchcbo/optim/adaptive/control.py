"""Decide what a swarm's energies call for: a Gibbs step, another width, or averaging."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchcbo.optim.adaptive.pairs import Reading, Selection
from torchcbo.optim.adaptive.part import Part
from torchcbo.optim.weights import Array

# A spare particle tests one thing a step. A probe, half way out along the first offset, tests
# for a parabola. An echo of the last centre tests for any randomness. A twin of this centre
# tests for noise within a swarm, which a minibatch shared by all particles does not cause.
Spare = Literal["probe", "echo", "twin"]

_SMOOTH = 0.1  # the roughness below which the objective counts as a parabola
_WIDEST_ZOOM = 2.0**27


@dataclass(frozen=True)
class Move:
    """What to do after a swarm.

    Attributes:
        weights: (N,) of the consensus.
        share: how much of the way to the best particles the centre goes.
        stretch: a factor on the swarm's width.
        selection: what to learn the covariance from, if anything.
        drowned: noise hides the ranks, so the swarm must not narrow.
    """

    weights: Array
    share: float = 0.0
    stretch: float = 1.0
    selection: Selection | None = None
    drowned: bool = False


class Control(Part):
    """All that is learned from the energies. It only ever compares them, so its decisions
    are the same for a scaled or shifted objective."""

    def __init__(self) -> None:
        self.steps = 0
        self.smooth = 0  # probes in a row that found a parabola
        self.fitting = 0  # swarms in a row whose width was about right
        self.depth = 0.0  # while widening: how far below the centre the last swarm reached
        self.varied = False  # whether the objective has ever been clearly not flat
        self.resolved = False  # whether the last swarm's energies were close to rounding
        self.first = 0.0  # the size of the first energies, which later ones may have cancelled
        self.narrow = False  # set by the search: whether the particles agree to most digits
        self.idle = 0  # steps since the energies last fell or drew together
        self.idle_span, self.idle_level = math.inf, math.inf
        self.zoom = 1.0  # above one on a plateau: a passing factor on the swarm's width
        self.barren = 0  # pairs that searched outwards from the plateau, and found nothing lower
        self.plateau_level = 0.0
        self.on_plateau = False
        self.last_centre: float | None = None
        self.jitter = 0.0  # typical change of one point's energy between steps
        self.noise = 0.0  # the same within a step
        self.averaged = 0.0  # how long noise has dominated, in sweeps over the modes
        self.level: float | None = None  # a running mean of the centre's energy
        self.mark: float | None = None  # that mean, when it had last clearly fallen
        self.origin = math.inf  # the first centre's energy
        self.heard = False  # whether the objective has ever changed by more than its noise

    @property
    def spare(self) -> Spare:
        """The job of the coming swarm's spare particle."""
        if self.steps % 4 == 1 and self.last_centre is not None:
            return "echo"
        return "twin" if self.steps % 4 == 3 and self.jitter else "probe"

    @property
    def gain(self) -> float:
        """The share of each move that is taken; under noise it falls as in Robbins-Monro."""
        return 1 / (1 + self.averaged / 2)

    def exhausted(self) -> str | None:
        """Why the energies have nothing more to tell, or None."""
        if self.varied and self.resolved and not self.on_plateau:
            return "the swarm's energies agree to their precision"
        if self.varied and self.barren >= 24:
            return "the objective is flat around the best point, and higher further out"
        return None

    def refresh(self) -> None:
        """Forget what held only for the last centre and the modes then active."""
        self.last_centre, self.smooth, self.resolved, self.fitting = None, 0, False, 0
        self.on_plateau, self.zoom, self.barren, self.idle = False, 1.0, 0, 0

    def judge(self, reading: Reading, modes: int, lr: float, mirrored: bool = True) -> Move:
        """The move that follows a swarm in `modes` modes."""
        if len(reading.energies) > 2 * reading.pairs + 1:
            self._read_spare(reading)
        self.steps += 1
        self.last_centre = reading.centre
        self._check_precision(reading, modes)
        if self.on_plateau or reading.is_flat():
            return self._search_plateau(reading, lr)
        if self.noise and self.averaged >= 20 and not self.heard:
            self.heard = self.level is None or self.level < self.origin - 6 * self.noise
            if not self.heard:
                return self._rise_above_noise(reading)
        stretch = self._misfit(reading) if mirrored else 1.0
        if stretch != 1:
            self.smooth, self.resolved, self.fitting = 0, False, 0
            return Move(reading.centre_weights(), 0.0, stretch)

        self.fitting += 1
        selection = Selection.of(reading)
        drowned = bool(self.jitter) and self._average(reading, modes)
        share = lr * self.gain
        weights = np.zeros(len(reading.energies))
        weights[: 2 * reading.pairs] = selection.weights
        if share < 1 and reading.has_centre and reading.centre < math.inf:
            weights *= share
            weights[2 * reading.pairs] = 1 - share
        return Move(weights, share, 1.0, selection, drowned)

    def _check_precision(self, reading: Reading, modes: int) -> None:
        """Note whether the energies differ by more than rounding."""
        lowest = min(reading.lowest, reading.centre)
        span = max(reading.highest, reading.centre) - lowest
        if self.steps == 1 and lowest < math.inf:
            self.first, self.origin = abs(lowest), reading.centre
        # Real objectives lose digits, and more of them the more digits there are.
        precision = reading.eps**0.77 / 4 * abs(lowest)
        self.varied |= span > 100 * precision
        # Some lose many more. That shows as a range that is small, and has stopped shrinking.
        small = span <= reading.eps**0.6 * abs(lowest)
        # Small beside the first energies may only mean a bad start, so that needs more evidence.
        if not small and span <= reading.eps**0.6 * self.first:
            small = self.narrow or np.count_nonzero(np.diff(reading.ordered) == 0) >= 2
        small = small and not self.jitter
        self.idle += 1
        if not small or span < self.idle_span / 2 or lowest < self.idle_level - span:
            self.idle, self.idle_span, self.idle_level = 0, span, lowest
        self.resolved = span <= precision or self.idle > 10 + 4 * modes / reading.pairs

    def _read_spare(self, reading: Reading) -> None:
        spare, energy = self.spare, float(reading.energies[-1])
        if spare == "probe":
            self.smooth = self.smooth + 1 if reading.roughness() < _SMOOTH else 0
            return
        before = reading.centre if spare == "twin" else self.last_centre
        change = math.inf if before is None else abs(energy - before)
        if change == math.inf or math.isnan(change):
            return
        # A batched objective may round differently from one row to another.
        eps = reading.eps
        if change <= max(eps**0.6 * abs(energy), eps**0.6 * reading.slope, 16 * eps * self.first):
            change = 0.0
        if spare == "twin":
            self.noise = _track(self.noise, change)
        else:
            self.jitter = _track(self.jitter, change)
            if self.jitter > _SMOOTH * reading.curvature:
                self.smooth = 0

    def _search_plateau(self, reading: Reading, lr: float) -> Move:
        """Hold the centre and look ever further out, until a particle is better."""
        entering, zoom = not self.on_plateau, self.zoom
        if entering or reading.has_centre:
            self.plateau_level = reading.centre
        found = reading.lowest < self.plateau_level - reading.rounding
        self.on_plateau, self.smooth = not found, 0
        if found or (entering and not reading.has_centre):  # a lone pair can't see a saddle
            self.zoom, self.barren = 1.0, 0
            return Move(reading.only(int(reading.mirrored.argmin())), lr, zoom)
        walled_in = reading.ordered[reading.pairs // 2] > self.plateau_level + reading.rounding
        if walled_in or zoom >= _WIDEST_ZOOM:
            self.zoom, self.barren = 1.0, self.barren + reading.pairs
        else:
            self.zoom *= 2
        return Move(reading.centre_weights())

    def _rise_above_noise(self, reading: Reading) -> Move:
        """Widen a swarm that has measured nothing but noise so far, until it sees the objective."""
        zoom, clear = self.zoom, reading.scatter() > 4 * self.noise
        self.heard = clear or zoom >= _WIDEST_ZOOM
        self.zoom = 1.0 if self.heard else 3 * zoom
        return Move(reading.centre_weights(), 0.0, zoom if clear else 1.0)

    def _misfit(self, reading: Reading) -> float:
        """A factor on a swarm whose width is wrong by orders of magnitude, else one."""
        pairs, rises = reading.pairs, reading.ordered - reading.centre
        if reading.lowest == math.inf:
            return 0.3
        if pairs < 5:  # too few to tell
            return 1.0
        if reading.curvature < 0.02 * reading.slope and 0 < -rises[0] < 1.5 * self.depth < math.inf:
            self.depth = math.inf  # no slope after all, but an objective that is odd about here
            return 1 / 3
        # Too narrow is the costlier fault, so once widening, go on while it reaches lower.
        straight = reading.curvature < (3 if self.depth else 0.02) * reading.slope
        if straight and -rises[0] > self.depth and reading.highest < math.inf:
            self.depth = -float(rises[0])
            return 3.0
        self.depth = 0.0
        # Beside a penalty's wall a fitting swarm looks too wide now and then. To narrow it there
        # would undo the selection that teaches it the wall's direction.
        if self.fitting >= 5:
            return 1.0
        if rises[0] > 10 * self.noise and (
            reading.slope < reading.curvature / (8 * pairs)
            or rises[3 * pairs // 2] > 20 * rises[pairs // 2]
            or rises[pairs] == math.inf
        ):
            return 0.3
        return 1.0

    def _average(self, reading: Reading, modes: int) -> bool:
        """Set the gain on a random objective. Returns whether noise hides the ranks."""
        middle, scatter = float(reading.ordered[reading.pairs]), reading.scatter()
        sweep = min(1.0, reading.pairs / modes)
        # The step size anneals against minibatches by itself, but too slowly in many modes.
        if scatter < 8 * (self.jitter if sweep < 0.04 else self.noise):
            self.averaged += sweep
        if middle < math.inf and reading.centre < math.inf:
            level = reading.centre if self.level is None else self.level
            self.level = level + (reading.centre - level) / 5
            if self.mark is None or self.level < self.mark - 3 * self.jitter:
                # Clear progress: the last few steps' averaging was not needed.
                self.mark, self.averaged = self.level, self.averaged * max(0.5, 1 - 10 * sweep)
        return scatter < 2 * self.noise


def _track(typical: float, sample: float) -> float:
    """Update a running geometric mean that no outlier can move far."""
    return typical * min(max(sample / typical, 0.2), 5.0) ** 0.3 if typical > 1e-300 else sample
