"""The search on very many modes at once, such as a network's weights. It lives on the device."""

import math

import torch
from torch import Tensor

from torchcbo.optim.adaptive.cloud import FLOOR
from torchcbo.optim.adaptive.control import Control, Move
from torchcbo.optim.adaptive.pairs import Reading, Selection, pair_count
from torchcbo.optim.adaptive.part import Part
from torchcbo.optim.start import on_host
from torchcbo.optim.weights import Array


class WideSearch(Part):
    """Gibbs steps that learn one deviation for each mode. They keep half a swarm of draws.

    Independent draws in so many modes are all but orthogonal as they come.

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
        self.normals = centre.new_empty(pair_count(particles), len(centre))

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
        control, pairs = self.control, len(self.normals)
        if self.normals.dtype == torch.float32:
            self.normals.normal_(generator=generator)
        else:  # torch draws float32 normals five times as fast, and noise needs no more digits.
            draws = torch.empty_like(self.normals, dtype=torch.float32)
            self.normals.copy_(draws.normal_(generator=generator))
        deviations = self.prior * self._zoomed(control.zoom)
        torch.addcmul(self.centre, self.normals, deviations, out=swarm[:pairs])
        torch.addcmul(self.centre, self.normals, deviations, value=-1, out=swarm[pairs : 2 * pairs])
        swarm[2 * pairs :] = self.centre
        if len(swarm) > 2 * pairs + 1 and control.spare == "echo":
            swarm[-1] = self.last_centre

    def advance(self, energies: Array, eps: float, lr: float, step: int) -> Array:
        """Learn from the energies of the swarm proposed. Returns the weights of its consensus."""
        control = self.control
        drawn, leaving_plateau = self._zoomed(control.zoom), control.on_plateau
        move = control.judge(Reading(energies, len(self.normals), eps), self.modes, lr)
        self.last_centre = self.centre
        self.centre = self.centre.addcmul(self._combine(move.pull), self.prior * drawn)
        if move.selection is not None:
            self._learn(move, move.selection)
        elif leaving_plateau:
            self.scales = self._zoomed(move.stretch)
        else:
            self.scales = self.scales * move.stretch
        self.scales = self.scales.clamp(min=FLOOR).minimum(self.ceiling)
        return move.weights

    def _zoomed(self, zoom: float) -> Tensor:
        if zoom == 1:
            return self.scales
        room = self.ceiling.minimum(self.widest / self.prior)
        return room.clamp(self.scales, self.scales * zoom)

    def _combine(self, coefficients: Array) -> Tensor:
        return torch.from_numpy(coefficients).to(self.normals, non_blocking=True) @ self.normals

    def _learn(self, move: Move, selection: Selection) -> None:
        # Normalized by its own length: on a minibatch, ranks that follow the slopes more closely
        # than chance would are no reason to widen.
        length = math.sqrt(selection.pull @ selection.pull)
        fading = selection.path_rate(self.modes)
        if length:
            shift = self._combine(selection.pull / length).mul_(self.prior.sign())
            self.path = self.path.mul(1 - fading).add_(
                shift, alpha=math.sqrt(fading * (2 - fading))
            )
            self.path_variance += fading * (2 - fading) * (1 - self.path_variance)
        self.normals.square_()  # in place, since they are drawn anew next
        rate = self.control.gain * selection.spectrum_rate(self.modes)
        change = self._combine(selection.contrast * (rate / 2))
        if move.drowned:
            change += (self.scales.max() < 1) * math.log(1.05)
        elif length:
            excess = self.path.norm() / math.sqrt(self.path_variance * self.modes) - 1
            change += (excess * (fading / (1 + fading))).clamp(max=1)
        self.scales = self.scales * change.exp_()
