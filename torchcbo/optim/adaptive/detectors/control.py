"""Ask the detectors what a Gibbs swarm calls for: selection, another width, or averaging."""

import math
from enum import Enum, auto

import numpy as np

from torchcbo.objectives.accuracy import batch_rounding
from torchcbo.optim.adaptive.detectors.move import Move
from torchcbo.optim.adaptive.detectors.plateau import Plateau
from torchcbo.optim.adaptive.detectors.precision import Precision
from torchcbo.optim.adaptive.detectors.randomness import Randomness
from torchcbo.optim.adaptive.detectors.width import Width
from torchcbo.optim.adaptive.pairs import Reading, Selection
from torchcbo.optim.scheme import Status
from torchcbo.schema import saved, stored

# The roughness below which the objective counts as a parabola.
_SMOOTH = 0.3
# One so exact that it is no chance counts twice.
_EXACT = 1e-4
# Randomness above this share of the curvature would drown the drift's differences.
_STEADY = 0.1


class Spare(Enum):
    """What the spare particle tests."""

    PROBE = auto()  # a little way along the first offset: for a parabola
    ECHO = auto()  # at the last centre: for any randomness
    TWIN = auto()  # at this centre: for randomness within a swarm


@stored("control")
class Control:
    """
    Attributes:
        steps: Gibbs steps so far.
        parabolas: probes in a row that found one.
        zoom: a passing factor on the swarm's width, while it searches outwards.
        last_energy: at the last centre.
        noisy: whether randomness rivalled the differences of the swarm just judged.
    """

    precision: Precision = saved("precision", default_factory=Precision)
    randomness: Randomness = saved("randomness", default_factory=Randomness)
    plateau: Plateau = saved("plateau", default_factory=Plateau)
    width: Width = saved("width", default_factory=Width)
    steps: int = saved("steps", default=0)
    parabolas: int = saved("parabolas", default=0)
    zoom: float = saved("zoom", finite=True, default=1.0)
    last_energy: float | None = saved("last_energy", default=None)
    noisy: bool = False

    @property
    def spare(self) -> Spare:
        """The job of the coming swarm's spare particle."""
        if self.steps % 4 == 1 and self.last_energy is not None:
            return Spare.ECHO
        return Spare.TWIN if self.steps % 4 == 3 and self.randomness.seen else Spare.PROBE

    def status(self, collapsed: bool) -> Status:
        """Whether the active modes have more to give; `collapsed` if the swarm is one point."""
        if not self.precision.varied:
            return Status.RUNNING
        if collapsed and not self.plateau.reached:
            return Status.CONTRACTED
        if self.precision.resolved and not self.plateau.reached:
            return Status.RESOLVED
        return Status.FLAT_BOTTOM if self.plateau.is_bottom else Status.RUNNING

    def is_steady(self, reading: Reading) -> bool:
        """Whether the objective changes so little between steps that differences can span them."""
        return not self.randomness.between_steps > _STEADY * reading.curvature

    def refresh(self) -> None:
        """Forget what held only for the last centre and the modes then active."""
        self.last_energy, self.parabolas, self.zoom = None, 0, 1.0
        self.precision.resolved, self.precision.idle = False, 0
        self.plateau, self.width.fitting = Plateau(), 0

    def shift(self, change: float) -> None:
        """New multipliers have changed the merit at the last centre by so much."""
        if not math.isfinite(change):
            return
        randomness = self.randomness
        self.last_energy, randomness.mark = (
            None if energy is None else energy + change
            for energy in (self.last_energy, randomness.mark)
        )
        randomness.first_energy += change
        self.precision.idle_energy += change

    def judge(self, reading: Reading, modes: int, lr: float, narrow: bool = False) -> Move:
        """The move that follows a swarm in `modes` modes."""
        if reading.spare_energy is not None:
            self._read_spare(reading, reading.spare_energy)
        lowest = min(reading.lowest, reading.centre_energy)
        if not self.steps and lowest < math.inf:
            self.precision.first_size = abs(lowest)
            self.randomness.first_energy = reading.centre_energy
        self.noisy = self.randomness.between_steps > _STEADY * reading.scatter()
        self.steps += 1
        self.last_energy = reading.centre_energy
        self.precision.observe(reading, modes, narrow, self.randomness.seen)
        if move := self.plateau.search(reading, self.zoom, lr):
            self.parabolas = 0
        elif not (move := self.randomness.widen_until_signal(reading, self.zoom)):
            move = self._resize(reading) or self._select(reading, modes, lr)
        self.zoom = move.zoom or self.zoom
        return move

    def _resize(self, reading: Reading) -> Move | None:
        stretch = self.width.stretch(reading, self.randomness.within_step)
        if stretch == 1:
            return None
        self.parabolas, self.precision.resolved = 0, False
        return Move(reading.centre_weights(), stretch=stretch)

    def _select(self, reading: Reading, modes: int, lr: float) -> Move:
        selection = Selection.of(reading)
        drowned = self.randomness.seen and self.randomness.average(reading, modes)
        share = lr * self.randomness.gain
        weights = np.zeros(len(reading.energies))
        weights[: len(selection.weights)] = selection.weights
        if share < 1 and reading.has_centre and reading.centre_energy < math.inf:
            weights = share * weights + (1 - share) * reading.centre_weights()
        return Move(weights, share, selection=selection, drowned=drowned)

    def _read_spare(self, reading: Reading, energy: float) -> None:
        spare = self.spare
        if spare is Spare.PROBE:
            roughness = reading.roughness()
            self.parabolas = self.parabolas + 1 + (roughness < _EXACT) if roughness < _SMOOTH else 0
            return
        twin = spare is Spare.TWIN
        before = reading.centre_energy if twin or self.last_energy is None else self.last_energy
        rounding = batch_rounding(energy, reading.slope, self.precision.first_size, reading.eps)
        usable = self.randomness.compare(energy, before, rounding, same_step=twin)
        if usable and not twin and not self.is_steady(reading):
            self.parabolas = 0
