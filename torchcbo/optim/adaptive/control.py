"""Decide what a swarm's energies call for: a Gibbs step, another width, or averaging."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchcbo.optim.adaptive.pairs import Reading, Selection, median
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
        pull: (P,) the centre moves by `pull @ offsets`.
        stretch: a factor on the swarm's width.
        selection: what to learn the covariance from, if anything.
        drowned: noise hides the ranks, so the swarm must not narrow.
    """

    weights: Array
    pull: Array
    stretch: float = 1.0
    selection: Selection | None = None
    drowned: bool = False


class Control(Part):
    """All that is learned from the energies alone. It only ever compares them, so its decisions
    are the same for a scaled or shifted objective."""

    def __init__(self) -> None:
        self.steps = 0
        self.smooth = 0  # probes in a row that found a parabola
        self.widening = False
        self.varied = False  # whether the objective has ever been clearly not flat
        self.resolved = False  # whether the last swarm's energies were close to rounding
        self.zoom = 1.0  # above one on a plateau: a passing factor on the swarm's width
        self.barren = 0  # searches outwards from the plateau that found only higher ground
        self.on_plateau = False
        self.last_centre: float | None = None
        self.jitter = 0.0  # typical change of one point's energy between steps
        self.noise = 0.0  # the same within a step
        self.averaged = 0.0  # how long noise has dominated, in sweeps over the modes
        self.level: float | None = None  # a running mean of the centre's energy
        self.mark: float | None = None  # that mean, when it had last clearly fallen

    @property
    def spare(self) -> Spare:
        """The job of the coming swarm's spare particle."""
        if self.steps % 4 == 1 and self.last_centre is not None:
            return "echo"
        return "twin" if self.steps % 4 == 3 and self.jitter else "probe"

    @property
    def gain(self) -> float:
        """The share of each move that is taken; under noise it falls as in Robbins-Monro."""
        return 1 / (1 + self.averaged / 5)

    def exhausted(self) -> str | None:
        """Why the energies have nothing more to tell, or None."""
        if self.varied and self.resolved and not self.on_plateau:
            return "the swarm's energies agree to their precision"
        if self.varied and self.barren >= 2:
            return "the objective is flat around the best point, and higher further out"
        return None

    def refresh(self) -> None:
        """Forget what held only for the last centre and the modes then active."""
        self.last_centre, self.smooth, self.resolved = None, 0, False
        self.on_plateau, self.zoom, self.barren = False, 1.0, 0

    def judge(self, reading: Reading, modes: int, lr: float) -> Move:
        """The move that follows a mirrored swarm in `modes` modes."""
        if len(reading.energies) > 2 * reading.pairs + 1:
            self._read_spare(reading)
        self.steps += 1
        self.last_centre = reading.centre
        lowest = min(reading.lowest, reading.centre)
        span = max(reading.highest, reading.centre) - lowest
        # Real objectives lose digits, and more of them the more digits there are.
        precision = reading.eps**0.77 / 4 * abs(lowest)
        self.resolved = span <= precision
        self.varied |= span > 100 * precision
        if self.on_plateau or span <= reading.rounding:
            return self._search_plateau(reading, lr)
        stretch = self._misfit(reading)
        if stretch != 1:
            self.smooth, self.resolved = 0, False
            return _hold(reading, stretch)

        selection = Selection.of(reading)
        drowned = bool(self.jitter) and self._average(reading, modes)
        share = lr * self.gain
        weights = np.zeros(len(reading.energies))
        weights[: 2 * reading.pairs] = selection.weights
        if share < 1 and reading.has_centre and reading.centre < math.inf:
            weights *= share
            weights[2 * reading.pairs] = 1 - share
        return Move(weights, share * selection.pull, 1.0, selection, drowned)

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
        if change <= reading.eps**0.6 * max(abs(energy), reading.slope):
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
        if reading.has_centre:
            found = reading.lowest < reading.centre - reading.rounding
        else:
            found = reading.lowest < reading.highest - reading.rounding
        self.on_plateau, self.smooth = not found, 0
        if found or (entering and not reading.has_centre):  # a lone pair can't see a saddle
            self.zoom, self.barren = 1.0, 0
            weights = reading.only(int(reading.mirrored.argmin()))
            pull = weights[: reading.pairs] - weights[reading.pairs : 2 * reading.pairs]
            return Move(weights, lr * pull, zoom)
        walled_in = reading.ordered[reading.pairs // 2] > reading.centre + reading.rounding
        if walled_in or zoom >= _WIDEST_ZOOM:
            self.zoom, self.barren = 1.0, self.barren + 1
        else:
            self.zoom *= 2
        return _hold(reading, 1.0)

    def _misfit(self, reading: Reading) -> float:
        """A factor on a swarm whose width is wrong by orders of magnitude, else one."""
        pairs, rises = reading.pairs, reading.ordered - reading.centre
        if reading.lowest == math.inf:
            return 0.3
        if pairs < 3:
            return 1.0
        # Too narrow is the costlier fault, so once widening, go on until curvature dominates.
        self.widening = reading.curvature < (3 if self.widening else 0.02) * reading.slope
        if self.widening and reading.highest < math.inf:
            return 3.0
        self.widening = False
        if rises[0] > 10 * self.noise and (
            reading.slope < reading.curvature / (8 * pairs)
            or rises[3 * pairs // 2] > 20 * rises[pairs // 2]
            or rises[pairs] == math.inf
        ):
            return 0.3
        return 1.0

    def _average(self, reading: Reading, modes: int) -> bool:
        """Set the gain on a random objective. Returns whether noise hides the ranks."""
        middle = float(reading.ordered[reading.pairs])
        scatter = median(np.abs(reading.mirrored - middle))
        if scatter < 2 * max(self.noise, self.jitter):
            self.averaged += min(1.0, reading.pairs / modes)
        if middle < math.inf and reading.centre < math.inf:
            level = reading.centre if self.level is None else self.level
            self.level = level + (reading.centre - level) / 5
            if self.mark is None or self.level < self.mark - 3 * self.jitter:
                self.mark, self.averaged = self.level, self.averaged / 2
        return scatter < 2 * self.noise


def _hold(reading: Reading, stretch: float) -> Move:
    return Move(reading.centre_weights(), np.zeros(reading.pairs), stretch)


def _track(typical: float, sample: float) -> float:
    """Update a running geometric mean that no outlier can move far."""
    return typical * min(max(sample / typical, 0.2), 5.0) ** 0.3 if typical > 1e-300 else sample
