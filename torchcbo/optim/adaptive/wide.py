"""A cloud on very many modes at once, such as a network's weights. It lives on the device.

It is an evolution strategy: centred ranks move the centre, and a success rule, as Rechenberg's,
sets the width. Under noise moves have momentum.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Modes, as_array, on_host, row_blocks
from torchcbo.optim.adaptive.cloud import FLOOR, Cloud
from torchcbo.optim.adaptive.detectors.control import Control, Spare
from torchcbo.optim.adaptive.detectors.move import Move
from torchcbo.optim.adaptive.linear import median, row_norms
from torchcbo.optim.adaptive.pairs import Reading, Selection, shared_ranks
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.schema import saved, stored

# The length of the centre's move, in particles' offsets; and under noise, once moves stop gaining.
_STRIDE, _IDLE_STRIDE = 0.4, 0.1
# Momentum and width follow the last ten swarms or so, which evens out their minibatches.
_RATE = 0.1
# Under noise, the share of the particles that should beat the centre.
_SUCCESS = 0.2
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
            centre=centre,
            last_centre=centre,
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
        grain = 2 * torch.finfo(self.centre.dtype).eps * self.centre.abs()
        return bool(on_host(((self.scales - 10 * FLOOR) * self.prior <= grain).all()))

    def point(self) -> Tensor:
        return self.centre

    def recentre(self, point: Tensor) -> None:
        self.centre = self.last_centre = point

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
        self.scales = self.scales.minimum(scales)

    def draw(
        self,
        swarm: Tensor,
        rows: Rows,
        control: Control,
        rng: np.random.Generator,
        generator: torch.Generator,
    ) -> None:
        # The probe for a parabola needs the first pair mirrored. Under noise there is no probe.
        minus = rows["minus"]
        mirrors = rows.count("minus") if self.mirrored else int(not control.noisy)
        deviations = self.prior * self._zoomed(control.zoom)
        drawn = swarm[: minus.stop]
        _draw_(drawn[: minus.start], deviations, generator)
        torch.neg(drawn[:mirrors], out=drawn[minus][:mirrors])
        _draw_(drawn[minus][mirrors:], deviations, generator)
        drawn.add_(self.centre)
        swarm[rows["centre"]] = self.centre
        if control.spare is Spare.PROBE:
            swarm[rows["spare"]] = self.centre.lerp(swarm[0], 0.5)
        else:
            swarm[rows["spare"]] = self.last_centre if control.spare is Spare.ECHO else self.centre

    def adapt(self, move: Move, reading: Reading, control: Control) -> None:
        if move.selection is None:
            offset = self._moments(reading, move.share * move.weights, move.weights)[0]
            stretch = move.stretch
            scales = self._zoomed(stretch) if move.across_plateau else self.scales * stretch
        else:
            offset, scales = self._follow_ranks(move, move.selection, reading, control)
        due = control.steps == 1 or not (control.noisy or control.steps % _CHECK_EVERY)
        self.fitted = move.selection is not None and not due
        self.last_centre, self.centre = self.centre, self.centre + offset
        self.scales = scales.clamp(min=FLOOR).minimum(self.ceiling)

    def _follow_ranks(
        self, move: Move, selection: Selection, reading: Reading, control: Control
    ) -> tuple[Tensor, Tensor]:
        """The centre's move, and the new scales."""
        gain, ranks, rows = control.randomness.gain, shared_ranks(reading.mirrored), reading.rows
        pulls = ranks.mean() - ranks
        if self.mirrored:
            pulls[rows["plus"]] -= pulls[rows["minus"]]
            pulls[rows["minus"]] = 0
        pulls *= move.share / (math.sqrt(pulls @ pulls) or 1.0)
        # The squares of uniform draws vary 2.5 times less than those of normal ones.
        rate = 2.5 * gain * selection.spectrum_rate(self.modes, alone=True)
        direction, change = self._moments(reading, pulls, rate * selection.contrast)
        if control.noisy:
            gaining = max(0.0, control.progress)  # only a stride that doesn't gain is annealed
            stride = gaining * _STRIDE / gain + (1 - gaining) * _IDLE_STRIDE
            offset = self.velocity.lerp_(direction.mul_(stride), _RATE)
        else:
            offset = direction.mul_(_STRIDE)
        scales = change.add_(_growth(reading, control, move.share)).exp_().mul_(self.scales)
        if move.drowned and not control.held:  # noise alone widens no further than the prior
            scales = scales.minimum(self.scales.clamp(min=1))
        return offset, scales

    def _moments(self, reading: Reading, first: Array, second: Array) -> tuple[Tensor, Tensor]:
        """Weighted sums of the draws' offsets, and of their squares in units of the deviations."""
        assert reading.points is not None
        count = len(reading.mirrored)
        weights = self._like_centre(np.stack([first[:count], second[:count]]))
        sums = torch.empty_like(self.centre)
        squares = (self.prior * self.scales).clamp_(min=torch.finfo(sums.dtype).tiny)
        end = 0
        for block in row_blocks(reading.points[:count].T):
            modes = slice(end, end := end + len(block))
            offsets = block.T - self.centre[modes]
            sums[modes] = weights[0] @ offsets
            squares[modes] = weights[1] @ offsets.div_(squares[modes]).square_()
        return sums, squares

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


def _draw_(offsets: Tensor, deviations: Tensor, generator: torch.Generator) -> None:
    """Fill (N, M) `offsets` with uniform draws of these (M,) deviations.

    Summed over so many modes they act as normal draws, at a quarter of the time: each takes only
    16 of the generator's bits.
    """
    unit = deviations * (math.sqrt(12) / 2**16)
    for block in row_blocks(offsets):
        words = block.new_empty(-(-block.numel() // 4), dtype=torch.int64)
        bits = words.random_(-(2**63), None, generator=generator).view(torch.int16)
        block.copy_(bits[: block.numel()].view_as(block)).mul_(unit)
