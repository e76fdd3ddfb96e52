"""The search on very many modes at once, such as a network's weights. It lives on the device."""

import math

import torch
from torch import Tensor

from torchcbo.optim.adaptive.cloud import FLOOR
from torchcbo.optim.adaptive.control import Control
from torchcbo.optim.adaptive.pairs import Reading, Selection, pair_count
from torchcbo.optim.adaptive.part import Part
from torchcbo.optim.host import on_host
from torchcbo.optim.weights import Array

# The length of the centre's move, as a fraction of a particle's offset.
_STRIDE = 0.4


class WideSearch(Part):
    """Gibbs steps that learn one deviation for each mode. A step is O(N M) in time and memory.

    Independent draws in so many modes are all but orthogonal as they come. Directions are scarce,
    so the centre also learns from the worst particles, and moves away from them.

    Args:
        centre, prior: (M,); a mode whose prior is zero stays fixed.
        ceiling: (M,) the largest useful deviation, in units of the prior.
        widest: the largest coefficient that a search across a plateau may try.
    """

    def __init__(
        self, centre: Tensor, prior: Tensor, ceiling: Tensor, particles: int, widest: float
    ) -> None:
        self.parts = {"control": vars(Control())}
        self.centre, self.prior, self.ceiling, self.widest = centre, prior, ceiling, widest
        self.modes = max(1, int(on_host(prior).count_nonzero()))
        self.scales, self.path = torch.ones_like(centre), torch.zeros_like(centre)
        self.path_variance = 0.0  # the path starts at zero, and must not be read as short
        self.last_centre = centre
        self.normals = centre.new_empty(2 * pair_count(particles), len(centre))
        self.velocity = torch.zeros_like(centre)
        self.one_sided = 0  # for how many more steps the draws are not mirrored

    @property
    def control(self) -> Control:
        return Control.over(self.parts["control"])

    def active_modes(self) -> int:
        return self.modes

    def step_size(self) -> float:
        """The geometric mean of the modes' deviations, in units of the prior."""
        logs = (self.scales.log() * self.prior.sign()).sum()
        return math.exp(float(on_host(logs)) / self.modes) * self.control.zoom

    def converged(self) -> str | None:
        control = self.control
        if control.varied and not control.on_plateau and control.steps % 16 == 0:
            grain = 2 * torch.finfo(self.centre.dtype).eps * self.centre.abs()
            if on_host(((self.scales - 10 * FLOOR) * self.prior <= grain).all()):
                return "the swarm has contracted to the precision of its coefficients"
        return control.exhausted()

    def propose(self, swarm: Tensor, generator: torch.Generator, step: int) -> None:
        """Write the next particles into the (N, M) `swarm`."""
        control, drawn = self.control, len(self.normals)
        if self.one_sided:
            self.normals.normal_(generator=generator)
        else:
            plus = self.normals[: drawn // 2].normal_(generator=generator)
            torch.neg(plus, out=self.normals[drawn // 2 :])
        deviations = self.prior * self._zoomed(control.zoom)
        torch.addcmul(self.centre, self.normals, deviations, out=swarm[:drawn])
        swarm[drawn:] = self.centre
        if len(swarm) > drawn + 1 and control.spare == "echo":
            swarm[-1] = self.last_centre

    def advance(self, energies: Array, eps: float, lr: float, step: int) -> Array:
        """Learn from the energies of the swarm proposed. Returns the weights of its consensus."""
        control, reading = self.control, Reading(energies, len(self.normals) // 2, eps)
        deviations, on_plateau = self.prior * self._zoomed(control.zoom), control.on_plateau
        move = control.judge(reading, self.modes, lr, mirrored=not self.one_sided)
        self.last_centre = self.centre
        if move.selection is None:
            offset = self._combine(move.share * move.weights[: len(self.normals)]) * deviations
            self.scales = self._zoomed(move.stretch) if on_plateau else self.scales * move.stretch
            self.one_sided = 0
        else:
            direction = self._direction(move.selection)
            offset = direction * deviations * (_STRIDE * move.share)
            if control.jitter:  # momentum averages over minibatches
                offset = self.velocity = self.velocity.lerp(offset, 0.1)
            self._learn(direction, move.selection, move.drowned)
            self._choose_sides(reading)
        self.centre = self.centre + offset
        self.scales = self.scales.clamp(min=FLOOR).minimum(self.ceiling)
        return move.weights

    def _zoomed(self, zoom: float) -> Tensor:
        """The scales, times as much of `zoom` as each mode has room for."""
        if zoom == 1:
            return self.scales
        room = self.ceiling.minimum(self.widest / self.prior)
        return room.clamp(self.scales, self.scales * zoom)

    def _combine(self, coefficients: Array) -> Tensor:
        return torch.from_numpy(coefficients).to(self.normals, non_blocking=True) @ self.normals

    def _direction(self, selection: Selection) -> Tensor:
        """From the worst particles towards the best; standard normal, if the ranks are random."""
        pulls, pairs = selection.contrast.copy(), len(self.normals) // 2
        if not self.one_sided:
            pulls[:pairs], pulls[pairs:] = pulls[:pairs] - pulls[pairs:], 0
        return self._combine(pulls / (math.sqrt(pulls @ pulls) or 1.0)).mul_(self.prior.sign())

    def _learn(self, direction: Tensor, selection: Selection, drowned: bool) -> None:
        fading = selection.path_rate(self.modes)
        self.path = self.path.mul(1 - fading).add_(
            direction, alpha=math.sqrt(fading * (2 - fading))
        )
        self.path_variance += fading * (2 - fading) * (1 - self.path_variance)
        self.normals.square_()  # in place, since they are drawn anew next
        rate = self.control.gain * selection.spectrum_rate(self.modes, alone=True)
        change = self._combine(selection.contrast * rate)
        if drowned:
            change += (self.scales.max() < 1) * math.log(1.05)
        else:
            excess = self.path.norm() / math.sqrt(self.path_variance * self.modes) - 1
            change += (excess * (fading / (1 + fading))).clamp(max=1)
        self.scales = self.scales * change.exp_()

    def _choose_sides(self, reading: Reading) -> None:
        """Mirroring cancels curvature, but halves the directions tried: drop it while that pays."""
        if self.one_sided:
            self.one_sided -= 1
        elif reading.pairs >= 5 and reading.curvatures.std() / 2 < reading.slopes.std():
            self.one_sided = 7
