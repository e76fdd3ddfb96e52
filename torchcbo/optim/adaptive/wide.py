"""A cloud on very many modes at once, such as a network's weights. It lives on the device.

It is an evolution strategy: centred ranks move the centre, and a success rule, as Rechenberg's,
sets the width. Under noise moves have momentum.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Modes, as_array, column_blocks, offset_blocks, on_host
from torchcbo.optim.adaptive.cloud import FLOOR, Cloud
from torchcbo.optim.adaptive.detectors.control import Control, Spare
from torchcbo.optim.adaptive.detectors.move import Move
from torchcbo.optim.adaptive.linear import median, row_norms
from torchcbo.optim.adaptive.pairs import Reading, shared_ranks
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.schema import saved, stored

# The length of the centre's move, in particles' offsets.
_STRIDE = 0.4
# Momentum and width follow the last ten swarms or so, which evens out their minibatches.
_RATE = 0.1
# Under noise, the share of the particles that should beat the centre, as in the one-fifth rule.
_SUCCESS = 1 / 6
# Without noise, the share of the best move's gain that is due. More would stall at kinks.
_DUE = 0.25
# Steps between two costly checks: a transfer for a collapse, and mirrored draws for a poor width.
_CHECK_EVERY = 16


@stored("wide cloud")
class WideCloud(Cloud):
    """It learns one deviation for each mode, so a step is O(N M), and needs no second swarm.

    Directions are scarce. So once the width is about right the draws are independent, not
    mirrored, and the centre also learns from the worst particles.

    Attributes:
        prior: a mode whose prior is zero stays fixed; `modes` counts the others.
        scales, ceiling: the deviations, and the largest useful ones, in units of the prior.
        fitted: whether the width seems about right, so that no mirrored swarm need test it.
    """

    centre: Tensor = saved("centre", "M", finite=True)
    last_centre: Tensor = saved("last_centre", "M", finite=True)
    prior: Tensor = saved("prior", "M", finite=True)
    modes: int = saved("modes")
    scales: Tensor = saved("scales", "M", finite=True)
    ceiling: Tensor = saved("ceiling", "M")
    velocity: Tensor = saved("velocity", "M")
    fitted: bool = saved("fitted", default=False, revisable=True)

    @staticmethod
    def at(centre: Tensor, prior: Tensor, ceiling: Tensor, widest: float) -> "WideCloud":
        return WideCloud(
            centre=centre.clone(),
            last_centre=centre.clone(),
            prior=prior,
            modes=max(1, int(on_host(prior).count_nonzero())),
            scales=torch.ones_like(centre),
            ceiling=ceiling,
            velocity=torch.zeros_like(centre),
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
        return not self.fitted

    def step_size(self) -> float:
        logs = (self.scales.log() * self.prior.sign()).sum()
        return math.exp(float(on_host(logs)) / self.modes)

    def has_collapsed(self, control: Control) -> bool:
        if not control.precision.varied or control.steps % _CHECK_EVERY:
            return False
        grain = self.centre.abs().mul_(2 * torch.finfo(self.centre.dtype).eps)
        return bool(on_host(((self.scales - 10 * FLOOR).mul_(self.prior) <= grain).all()))

    def point(self) -> Tensor:
        return self.centre

    def recentre(self, point: Tensor) -> None:
        self.centre, self.last_centre = point.clone(), point.clone()

    def modes_and_prior(self) -> tuple[Modes, Modes, Array]:
        prior = as_array(self.prior)
        return np.flatnonzero(prior), np.empty(0, np.int64), prior

    def shape(self) -> Array:
        return as_array(self.scales[self.prior > 0])

    def bend(self, reading: Reading) -> float:
        return float(reading.curvatures[0]) / self.modes

    def land(
        self, point: Tensor, active: Modes, shape: Array | None, rng: np.random.Generator
    ) -> None:
        self.recentre(point)
        self.fitted = False
        if shape is not None:
            scales = np.ones(len(point))
            scales[active] = shape if shape.ndim == 1 else row_norms(shape)
            self.scales = self._like_centre(scales).clamp(min=FLOOR).minimum(self.ceiling)

    def cap(self, scales: Tensor) -> None:
        self.scales.clamp_(max=scales)

    def draw(
        self,
        swarm: Tensor,
        rows: Rows,
        control: Control,
        rng: np.random.Generator,
        generator: torch.Generator,
    ) -> None:
        # The probe for a parabola needs the first pair mirrored. Under noise there is no probe.
        pairs = rows.count("plus")
        mirrors = pairs if self.mirrored else int(not control.noisy)
        unit = self.prior.mul(math.sqrt(12) / 2**8).mul_(self._zoomed(control.zoom))
        for modes in column_blocks(swarm):
            block, centre = swarm[: 2 * pairs, modes], self.centre[modes]
            draws = _uniform_bytes(2 * pairs - mirrors, centre, generator)
            torch.addcmul(centre, draws[:pairs], unit[modes], out=block[:pairs])
            minus, rest = block[pairs : pairs + mirrors], block[pairs + mirrors :]
            torch.addcmul(centre, draws[:mirrors], unit[modes], value=-1, out=minus)
            torch.addcmul(centre, draws[pairs:], unit[modes], out=rest)
        swarm[rows["centre"]] = self.centre
        if control.spare is Spare.PROBE:
            swarm[rows["spare"]] = self.centre.lerp(swarm[0], 0.5)
        else:
            swarm[rows["spare"]] = self.last_centre if control.spare is Spare.ECHO else self.centre

    def adapt(self, move: Move, reading: Reading, control: Control) -> None:
        """All in place and by blocks: at this size, passes and copies are the cost of a step."""
        assert reading.points is not None
        drawn, gain = reading.points[: len(reading.mirrored)], control.randomness.gain
        weights, contrast = move.share * move.weights[: len(drawn)], np.zeros(len(drawn))
        growth, momentum = 0.0, False
        if move.selection is not None:
            # The average takes the place of the falling gain, so only `lr` shortens the move.
            weights = self._pulls(reading) * (self._stride(control, len(drawn)) * move.share / gain)
            # The squares of uniform draws vary 2.5 times less than those of normal ones.
            rate = 2.5 * gain * move.selection.spectrum_rate(self.modes, alone=True)
            contrast = rate * move.selection.contrast
            growth, momentum = _growth(reading, control, move.share), control.noisy > 0
        # Noise within the swarm widens it no further than the prior, unless it has headroom.
        room = self.scales.clamp(min=1) if move.drowned and not control.held else self.ceiling
        pulls, contrasts = self._like_centre(np.stack([weights, contrast]))
        self.last_centre.copy_(self.centre)
        for modes, offsets in offset_blocks(drawn, self.last_centre):
            step, scales = pulls @ offsets, self.scales[modes]
            self.centre[modes] += self.velocity[modes].lerp_(step, _RATE) if momentum else step
            squares = contrasts @ offsets.square_() / (self.prior[modes] * scales).square_()
            scales *= squares.nan_to_num_(0, 0, 0).add_(growth).exp_()  # a fixed mode has 0 / 0
        if move.stretch != 1:
            stretch = move.stretch
            self.scales = self._zoomed(stretch) if move.across_plateau else self.scales * stretch
        self.scales.clamp_(min=FLOOR).clamp_(max=room).clamp_(max=self.ceiling)
        check = control.steps == 1 or not (control.noisy or control.steps % _CHECK_EVERY)
        self.fitted = move.selection is not None and not check

    def _stride(self, control: Control, draws: int) -> float:
        """Once noisy moves stop gaining, they wander one offset while the draws span all modes."""
        gaining = max(0.0, control.progress) if control.noisy else 1.0
        idle = min(_STRIDE, math.sqrt(draws / self.modes))
        return gaining * _STRIDE + (1 - gaining) * idle

    def _pulls(self, reading: Reading) -> Array:
        """Weights from the worst particles to the best, whose sum of offsets is one offset long."""
        ranks, rows = shared_ranks(reading.mirrored), reading.rows
        pulls = ranks.mean() - ranks
        if self.mirrored:
            pulls[rows["plus"]] -= pulls[rows["minus"]]
            pulls[rows["minus"]] = 0
        return pulls / (math.sqrt(pulls @ pulls) or 1.0)

    def _zoomed(self, zoom: float) -> Tensor:
        """The scales, times as much of `zoom` as each mode has room for."""
        if zoom == 1:
            return self.scales
        room = self.ceiling.minimum(self.widest / self.prior)
        return room.clamp(self.scales, self.scales * zoom)

    def _like_centre(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.centre.dtype).to(self.centre.device)


def _growth(reading: Reading, control: Control, share: float) -> float:
    """The logarithm of the factor on the width. It reads energies only, so is quick at any M."""
    rises = reading.mirrored - reading.centre_energy
    if control.noisy:
        success = float(np.mean((rises < 0) + (rises == 0) / 2))
        return _RATE * min(success / _SUCCESS - 1, 2)
    # On a parabola, a move of the best length gains its stride squared times the swarm's rise.
    due = _DUE * share * _STRIDE**2 * median(np.abs(rises))
    if control.fall is None or not due > 0:
        return 0.0
    # It narrows twice as fast, so that a centre that only swings to and fro is reined in.
    return _RATE / 2 * float(np.clip(np.nan_to_num(control.fall / due - 1, nan=-2), -2, 1))


def _uniform_bytes(count: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """(count, M) whole numbers, uniform from -128 to 127, in the dtype of the (M,) `like`.

    Summed over so many modes they act as normal draws, which take eight times as long.
    """
    words = like.new_empty(count, -(-len(like) // 8), dtype=torch.int64)
    words.random_(-(2**63), None, generator=generator)
    return words.view(torch.int8)[:, : len(like)].to(like.dtype)
