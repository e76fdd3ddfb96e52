"""The search on a growing subspace. It lives on the host, where small matrices are fast."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.optim.adaptive.cloud import (
    Cloud,
    Modes,
    finest,
    finest_level,
    geometric_mean,
    orthogonal_normals,
)
from torchcbo.optim.adaptive.control import Control, Move
from torchcbo.optim.adaptive.newton import Newton
from torchcbo.optim.adaptive.pairs import Reading, median, pair_count
from torchcbo.optim.adaptive.part import Part
from torchcbo.optim.adaptive.scouts import Scouts
from torchcbo.optim.weights import Array

# The drift's line search shares a swarm with scouts, and needs this many particles.
_DRIFT_PARTICLES = 12


class NestedSearch(Part):
    """Chooses each step's job: scouting if a survey is open, else the drift if it is running,
    else a Gibbs step.

    Args:
        cloud: the first Gaussian.
        widest: the largest coefficient that a search across a plateau may try.
    """

    def __init__(self, cloud: Cloud, particles: int, widest: float, seed: int) -> None:
        self.parts: dict[str, Any] = {"cloud": vars(cloud), "control": vars(Control())}
        self.parts.update(newton=None, scouts=None)
        self.particles, self.widest, self.seed = particles, widest, seed
        self.normals, self.offsets = np.empty((0, 0)), np.empty((0, 0))
        self.last_centre = np.empty(0)
        self.record, self.reach = math.inf, 100.0
        self.age = 0  # Gibbs steps since the subspace grew or the width jumped
        self.size_at_growth = math.inf
        self.unscouted, self.level_at_survey = 0, 1.0
        self.fussiness = 1.0  # falls with each survey that opens nothing
        self.settled = False  # whether scouts found nothing, once the active modes were done
        self.collapsed = False
        self.drift_failures, self.drift_pause = 0, 0

    @property
    def cloud(self) -> Cloud:
        return Cloud.over(self.parts["cloud"])

    @property
    def control(self) -> Control:
        return Control.over(self.parts["control"])

    @property
    def newton(self) -> Newton | None:
        return None if self.parts["newton"] is None else Newton.over(self.parts["newton"])

    @property
    def scouts(self) -> Scouts | None:
        return None if self.parts["scouts"] is None else Scouts.over(self.parts["scouts"])

    def active_modes(self) -> int:
        return len(self.cloud.active)

    def step_size(self) -> float:
        """The geometric mean of the active modes' deviations, in units of the prior."""
        return geometric_mean((self.newton or self.cloud).deviations()) * self.control.zoom

    def converged(self) -> str | None:
        return self._exhausted() if self.settled or not len(self.cloud.dormant) else None

    def propose(self, swarm: Tensor, generator: torch.Generator, step: int) -> None:
        """Write the particles of step number `step` into the (N, M) `swarm`."""
        cloud, newton, scouts = self.cloud, self.newton, self.scouts
        if scouts is not None:
            points = np.tile(cloud.centre, (self.particles, 1))
            count = 2 * self._scout_pairs()
            scouts.place(points[:count], cloud, self._rng(step))
            if newton is not None and newton.stage == "line":
                points[count:, cloud.active] = cloud.points(newton.line(self.particles - count))
            swarm.copy_(torch.from_numpy(points), non_blocking=True)
            return
        if newton is None:
            points = self._gibbs_points(cloud, self._rng(step))
        else:
            line = newton.stage == "line"
            points = cloud.points(newton.line(self.particles) if line else newton.stencil())
        swarm.copy_(torch.from_numpy(cloud.centre), non_blocking=True)
        swarm.index_copy_(
            1,
            torch.from_numpy(cloud.active).to(swarm.device, non_blocking=True),
            torch.from_numpy(points).to(swarm.device, swarm.dtype, non_blocking=True),
        )

    def advance(self, energies: Array, eps: float, lr: float, step: int) -> Array:
        """Learn from the energies of the swarm proposed. Returns the weights of its consensus."""
        newton, scouts = self.newton, self.scouts
        if newton is None and scouts is None:
            return self._gibbs_step(Reading(energies, pair_count(self.particles), eps), lr, step)
        reading = Reading(energies, self._scout_pairs(), eps)
        if newton is not None and newton.stage == "line":
            self._line_step(newton, energies, lr)
        elif newton is not None and scouts is None:
            newton.measure(energies)
        if scouts is not None:
            self._scout_step(scouts, reading, step)
        if newton is None:
            return reading.centre_weights()
        if self.scouts is None:
            self._continue_drift(newton, step)
        return reading.only(int(energies.argmin()))

    def _rng(self, step: int, use: int = 0) -> np.random.Generator:
        # A stream for each step, so that a checkpoint needs no generator.
        return np.random.default_rng(self.seed + ((4 * step + use) << 64))

    def _exhausted(self) -> str | None:
        """Why the active modes have nothing more to give, or None."""
        control = self.control
        if self.collapsed and control.varied and not control.on_plateau:
            return "the swarm has contracted to the precision of its coefficients"
        return control.exhausted()

    # Gibbs steps.

    def _gibbs_points(self, cloud: Cloud, rng: np.random.Generator) -> Array:
        control, pairs = self.control, pair_count(self.particles)
        self.normals = orthogonal_normals(rng, pairs, len(cloud.active))
        self.offsets = cloud.offsets(self.normals)
        if control.zoom > 1:
            self.offsets *= self._zoom(cloud, control.zoom)
        offsets = np.zeros((self.particles, len(cloud.active)))
        offsets[:pairs], offsets[pairs : 2 * pairs] = self.offsets, -self.offsets
        spare = control.spare if self.particles > 2 * pairs + 1 else None
        if spare == "probe":
            offsets[-1] = offsets[0] / 2
        points = cloud.points(offsets)
        if spare == "echo":
            points[-1] = self.last_centre
        return points

    def _zoom(self, cloud: Cloud, zoom: float) -> Array:
        """(K,) as much of the factor `zoom` as each mode has room for."""
        room = np.minimum(cloud.ceiling[cloud.active], self.widest / cloud.prior[cloud.active])
        return np.clip(room / cloud.deviations(), 1, zoom)

    def _gibbs_step(self, reading: Reading, lr: float, step: int) -> Array:
        cloud, control, pairs = self.cloud, self.control, reading.pairs
        on_plateau = control.on_plateau
        move = control.judge(reading, len(cloud.active), lr)
        self.last_centre = cloud.centre[cloud.active]
        chosen = move.weights if move.selection is None else move.selection.weights
        cloud.move(move.share * (chosen[:pairs] - chosen[pairs : 2 * pairs]) @ self.offsets)
        stretch = self._adapt(move, on_plateau)
        # Without progress the swarm may not keep widening, as it could in an irrelevant mode.
        if reading.lowest < self.record or move.stretch > 1:
            self.record = min(self.record, reading.lowest)
            self.reach = max(100.0, 100 * float(cloud.deviations().max()))
        deviations = cloud.confine(self.reach)
        self.collapsed, control.narrow = cloud.collapsed(deviations), cloud.narrow(deviations)

        self.drift_pause -= 1
        exhausted = self._exhausted() is not None
        self.settled &= exhausted
        if control.smooth >= 2 and self.drift_pause <= 0 and not exhausted and self._may_drift():
            bend = reading.curvatures.sum() / np.square(self.normals).sum() * stretch**2
            self.parts["newton"] = vars(Newton(cloud.axes(), self.particles, float(bend)))
        elif len(cloud.dormant):
            self._consider_growth(reading, deviations, exhausted, step)
        return move.weights

    def _adapt(self, move: Move, on_plateau: bool) -> float:
        """Change the cloud's shape and size. Returns the factor on its size."""
        cloud, control, stretch = self.cloud, self.control, move.stretch
        if move.selection is not None:
            stretch = cloud.learn(self.normals, move.selection, control.gain, control.jitter > 0)
            if move.drowned:
                stretch = 1.05 if cloud.deviations().max() < 1 else 1.0
        elif stretch != 1 and not on_plateau:
            self.age, self.level_at_survey = 0, self.level_at_survey * stretch
        cloud.scales = cloud.scales * (self._zoom(cloud, stretch) if on_plateau else stretch)
        return stretch

    # The active subspace.

    def _consider_growth(
        self, reading: Reading, deviations: Array, exhausted: bool, step: int
    ) -> None:
        cloud, control = self.cloud, self.control
        self.age += 1
        self.unscouted += 1
        level, final = finest_level(deviations), exhausted and not self.settled
        if self.age < 3 and not final:
            return
        if not (exhausted or control.on_plateau) and self._finest_modes_matter(cloud, deviations):
            modes = cloud.dormant[: max(1, len(cloud.active) // 2)]
            self._open(modes, np.ones(len(modes)), step)
            return
        pause = 3 if control.on_plateau and not self.settled else 30
        if final or level < self.level_at_survey / 4 or self.unscouted > pause:
            self.unscouted, self.level_at_survey = 0, level
            if control.zoom > 1:
                level *= float(self._zoom(cloud, control.zoom).min())
            scouts = Scouts(cloud, reading.pairs, level, level * math.sqrt(len(deviations)))
            if not final:
                scouts.bar = self.fussiness * float(reading.promises().mean())
            scouts.bend = median(reading.curvatures) / len(deviations)
            self.parts["scouts"] = vars(scouts)

    def _finest_modes_matter(self, cloud: Cloud, deviations: Array) -> bool:
        """Whether the centre has moved, in the finest active modes, by clearly more than chance."""
        if not geometric_mean(deviations) < self.size_at_growth:
            return False  # a swarm that has yet to contract is still busy with the last modes
        travel = finest(cloud.centre[cloud.active] - cloud.origin[cloud.active])
        scatter = finest(deviations * cloud.prior[cloud.active])
        return bool(travel @ travel > 4 * (scatter @ scatter))

    def _scout_pairs(self) -> int:
        newton = self.newton
        if newton is not None and newton.stage == "line":
            return min(self.particles // 4, 8)
        return pair_count(self.particles)

    def _scout_step(self, scouts: Scouts, reading: Reading, step: int) -> None:
        found = scouts.report(reading, self.cloud, self.control.noise, pair_count(self.particles))
        if found is None:
            return
        self.parts["scouts"] = None
        modes, multiples = found
        if len(modes):
            self._open(modes, multiples, step)
        elif self.newton is None:
            self.fussiness /= 2
            self.settled = self._exhausted() is not None

    def _open(self, modes: Modes, multiples: Array, step: int) -> None:
        cloud, newton = self.cloud, self.newton
        if newton is not None:
            newton.open(multiples)
        cloud.open(modes, multiples, self._rng(step, 1))
        deviations = cloud.confine(math.inf)
        self.size_at_growth = geometric_mean(deviations)
        self.level_at_survey = finest_level(deviations)
        self.age, self.unscouted, self.fussiness = 0, 0, 1.0
        self.settled = self.collapsed = False
        self.control.refresh()

    # The drift.

    def _may_drift(self) -> bool:
        return self.particles >= _DRIFT_PARTICLES and self.cloud.full

    def _line_step(self, newton: Newton, energies: Array, lr: float) -> None:
        scouts, bend = self.scouts, newton.bend * newton.unit
        first = 0 if scouts is None else 2 * self._scout_pairs()
        offset, fall = newton.search(energies[first:], lr)
        self.cloud.move(offset)
        if scouts is not None:
            scouts.bar, scouts.bend = fall / len(offset), bend

    def _continue_drift(self, newton: Newton, step: int) -> None:
        cloud = self.cloud
        if newton.stage == "over" or not self._may_drift():
            self._end_drift(newton, step)
        elif newton.stage == "line" and len(cloud.dormant):
            level = finest_level(newton.deviations())
            scouts = Scouts(cloud, self._scout_pairs(), level, newton.radius * level)
            self.parts["scouts"] = vars(scouts)
        elif newton.stage == "axes" and not newton.done and cloud.collapsed(newton.deviations()):
            self._end_drift(newton, step)

    def _end_drift(self, newton: Newton, step: int) -> None:
        """Return to Gibbs steps, and wait twice as long each time that the drift did little."""
        cloud = self.cloud
        if newton.earned is not None:
            cloud.reshape(newton.earned, self._rng(step, 2))
            cloud.confine(math.inf)
        self.drift_failures = 0 if newton.successes > 3 else min(self.drift_failures + 1, 8)
        self.drift_pause, self.age = 2 * 2**self.drift_failures, 0
        self.parts["newton"] = None
        self.control.refresh()
