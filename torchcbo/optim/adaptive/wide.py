"""A cloud on very many modes at once, such as a network's weights. It lives on the device."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Modes, as_array, on_host
from torchcbo.optim.adaptive.cloud import DROWNED_GROWTH, FLOOR, Cloud
from torchcbo.optim.adaptive.detectors.control import Control, Spare
from torchcbo.optim.adaptive.detectors.move import Move
from torchcbo.optim.adaptive.linear import row_norms
from torchcbo.optim.adaptive.pairs import Reading, Selection
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.schema import saved, stored

# The length of the centre's move, as a fraction of a particle's offset.
_STRIDE = 0.4
# The weight of a new move in the momentum, which so averages some ten minibatches.
_MOMENTUM_RATE = 0.1
# Steps without mirroring, between two mirrored ones that check whether that still pays.
_ONE_SIDED_STEPS = 7
# Fewer pairs can't tell whether it pays.
_LEAST_PAIRS = 5
# Asking the device whether the swarm has collapsed costs a transfer, so it is asked this seldom.
_COLLAPSE_EVERY = 16


@stored("wide cloud")
class WideCloud(Cloud):
    """It learns one deviation for each mode, so a step is O(N M) in time and memory.

    Independent draws in so many modes are all but orthogonal as they come. Directions are scarce,
    so the centre also learns from the worst particles, and moves away from them.

    Attributes:
        prior: a mode whose prior is zero stays fixed; `modes` counts the others.
        scales, ceiling: the deviations, and the largest useful ones, in units of the prior.
        path: the step size's evolution path. It starts at zero and must not be read as short, so
            `path_variance` tracks what chance would give it.
        normals, zoom: of the swarm last drawn.
        one_sided: for how many more steps the draws are not mirrored.
    """

    centre: Tensor = saved("centre", "M", finite=True)
    last_centre: Tensor = saved("last_centre", "M", finite=True)
    prior: Tensor = saved("prior", "M", finite=True)
    modes: int = saved("modes")
    scales: Tensor = saved("scales", "M", finite=True)
    ceiling: Tensor = saved("ceiling", "M")
    path: Tensor = saved("path", "M")
    path_variance: float = saved("path_variance", default=0.0)
    velocity: Tensor = saved("velocity", "M")
    normals: Tensor = saved("normals", "_ M")
    zoom: float = saved("zoom", default=1.0)
    one_sided: int = saved("one_sided", default=0)

    @staticmethod
    def at(centre: Tensor, prior: Tensor, ceiling: Tensor, widest: float) -> "WideCloud":
        return WideCloud(
            centre=centre,
            last_centre=centre,
            prior=prior,
            modes=max(1, int(on_host(prior).count_nonzero())),
            scales=torch.ones_like(centre),
            ceiling=ceiling,
            path=torch.zeros_like(centre),
            velocity=torch.zeros_like(centre),
            normals=centre.new_empty(0, len(centre)),
            widest=widest,
        )

    def damage(self) -> str | None:
        return None if 0 < self.modes <= len(self.prior) else "the count of free modes is wrong"

    @property
    def size(self) -> int:
        return self.modes

    @property
    def is_free(self) -> bool:
        return self.modes > 1 or bool(on_host(self.prior).any())

    @property
    def mirrored(self) -> bool:
        return not self.one_sided

    def step_size(self) -> float:
        logs = (self.scales.log() * self.prior.sign()).sum()
        return math.exp(float(on_host(logs)) / self.modes)

    def has_collapsed(self, control: Control) -> bool:
        if not control.precision.varied or control.steps % _COLLAPSE_EVERY:
            return False
        grain = 2 * torch.finfo(self.centre.dtype).eps * self.centre.abs()
        return bool(on_host(((self.scales - 10 * FLOOR) * self.prior <= grain).all()))

    def recentre(self, point: Tensor) -> None:
        self.centre = self.last_centre = point

    def modes_and_prior(self) -> tuple[Modes, Modes, Array]:
        prior = as_array(self.prior)
        return np.flatnonzero(prior), np.empty(0, np.int64), prior

    def shape(self) -> Array:
        return as_array(self.scales[self.prior > 0])

    def bend(self, reading: Reading) -> float:
        return float(reading.curvatures[0]) / self.modes

    def rest(self) -> None:
        self.normals = self.normals.new_empty(0, len(self.centre))

    def land(
        self, point: Tensor, active: Modes, shape: Array | None, rng: np.random.Generator
    ) -> None:
        self.recentre(point)
        self.one_sided = 0
        if shape is not None:
            scales = np.ones(len(point))
            scales[active] = shape if shape.ndim == 1 else row_norms(shape)
            self.scales = torch.from_numpy(scales).to(point.dtype).to(point.device)
            self.scales = self.scales.clamp(min=FLOOR).minimum(self.ceiling)
            self.path, self.path_variance = torch.zeros_like(point), 0.0

    def draw(
        self,
        swarm: Tensor,
        rows: Rows,
        control: Control,
        rng: np.random.Generator,
        generator: torch.Generator,
    ) -> None:
        drawn = slice(rows["minus"].stop)
        if len(self.normals) != drawn.stop:
            self.normals = torch.empty_like(swarm[drawn])
        if self.one_sided:
            self.normals.normal_(generator=generator)
            torch.neg(self.normals[0], out=self.normals[rows["minus"].start])  # for the probe
        else:
            plus = self.normals[rows["plus"]].normal_(generator=generator)
            torch.neg(plus, out=self.normals[rows["minus"]])
        self.zoom = control.zoom
        deviations = self.prior * self._zoomed(self.zoom)
        torch.addcmul(self.centre, self.normals, deviations, out=swarm[drawn])
        swarm[rows["centre"]] = self.centre
        if control.spare is Spare.PROBE:
            swarm[rows["spare"]] = self.centre.lerp(swarm[0], 0.5)
        else:
            swarm[rows["spare"]] = self.last_centre if control.spare is Spare.ECHO else self.centre

    def adapt(self, move: Move, reading: Reading, control: Control) -> None:
        deviations = self.prior * self._zoomed(self.zoom)
        self.last_centre = self.centre
        if move.selection is None:
            offset = self._combine(move.share * move.weights[: len(self.normals)]) * deviations
            zoomed = move.across_plateau
            self.scales = self._zoomed(move.stretch) if zoomed else self.scales * move.stretch
            self.one_sided = 0
        else:
            direction = self._direction(move.selection, reading.rows)
            offset = direction * deviations * (_STRIDE * move.share)
            if control.randomness.seen:
                offset = self.velocity = self.velocity.lerp(offset, _MOMENTUM_RATE)
            self._learn(direction, move.selection, control.randomness.gain, move.drowned)
            self._choose_sides(reading)
        self.centre = self.centre + offset
        self.scales = self.scales.clamp(min=FLOOR).minimum(self.ceiling)

    def _zoomed(self, zoom: float) -> Tensor:
        """The scales, times as much of `zoom` as each mode has room for."""
        if zoom == 1:
            return self.scales
        room = self.ceiling.minimum(self.widest / self.prior)
        return room.clamp(self.scales, self.scales * zoom)

    def _combine(self, coefficients: Array) -> Tensor:
        return (
            torch.from_numpy(coefficients).to(self.normals.dtype).to(self.normals.device)
            @ self.normals
        )

    def _direction(self, selection: Selection, rows: Rows) -> Tensor:
        """From the worst particles towards the best; standard normal, if the ranks are random."""
        pulls = selection.contrast.copy()
        if not self.one_sided:
            pulls[rows["plus"]] -= pulls[rows["minus"]]
            pulls[rows["minus"]] = 0
        return self._combine(pulls / (math.sqrt(pulls @ pulls) or 1.0)).mul_(self.prior.sign())

    def _learn(self, direction: Tensor, selection: Selection, gain: float, drowned: bool) -> None:
        fading = selection.path_rate(self.modes)
        self.path = self.path.mul(1 - fading).add_(
            direction, alpha=math.sqrt(fading * (2 - fading))
        )
        self.path_variance += fading * (2 - fading) * (1 - self.path_variance)
        self.normals.square_()  # in place, since they are drawn anew next
        rate = gain * selection.spectrum_rate(self.modes, alone=True)
        change = self._combine(selection.contrast * rate)
        if drowned:
            change += (self.scales.max() < 1) * math.log(DROWNED_GROWTH)
        else:
            excess = self.path.norm() / math.sqrt(self.path_variance * self.modes) - 1
            change += (excess * (fading / (1 + fading))).clamp(max=1)
        self.scales = self.scales * change.exp_()

    def _choose_sides(self, reading: Reading) -> None:
        """Mirroring cancels curvature, but halves the directions tried: drop it while that pays."""
        if self.one_sided:
            self.one_sided -= 1
        elif reading.pairs >= _LEAST_PAIRS and reading.curvatures.std() / 2 < reading.slopes.std():
            self.one_sided = _ONE_SIDED_STEPS
