"""The scheme for networks and for very many modes: an evolution strategy on the device.

A swarm is independent draws about a scout, then the scout, and then the scout's running average,
which is the consensus. Mirrored pairs would halve the directions. `race.py` has the rule.
"""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, on_device, on_host
from torchcbo.objectives.accuracy import batch_rounding
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.seeded import SEEDED_FROM, Points, Seeded, unshared
from torchcbo.optim.adaptive.cloud import FLOOR, patience_for
from torchcbo.optim.adaptive.detectors.move import WIDEST_ZOOM
from torchcbo.optim.adaptive.pairs import rank_weights, shared_ranks
from torchcbo.optim.adaptive.race import Move, Race
from torchcbo.optim.merit import behind_flags
from torchcbo.optim.scheme import Scheme, Setup, Status
from torchcbo.optim.start import Start
from torchcbo.optim.weights import effective_size
from torchcbo.schema import saved, stored

# A repeat may differ by this share of the swarm's range of energies, and still count as exact.
_EXACT = 1e-4
# So many exact repeats are no luck. Later the consensus waits after every so many moves.
_REPEATS = 3


@stored("strategy")
class Strategy(Scheme):
    """Beyond `SEEDED_FROM` coefficients `swarm` has no rows, and particles come from `seed`.

    Attributes:
        sizes: of the tensors that a particle is cut into.
        spread, headroom: as in `Start`, for each of those tensors or for each coefficient.
        modes: how many coefficients are free.
        width: the draws' deviation, in units of `spread`.
        noisy: whether a point's energy has changed from one evaluation to the next.
        echo: the last energy of the consensus, if that has not moved since.
        repeats: how often it came out the same, where no tie among the draws made that likely.
    """

    scout: Tensor = saved("scout", "M", finite=True)
    count: int = saved("particles")
    sizes: list[int] = saved("sizes", "_")
    spread: Tensor = saved("spread", "t", finite=True)
    headroom: Tensor | None = saved("headroom", "t", finite=True)
    modes: int = saved("modes")
    width: float = saved("width", finite=True)
    seed: int = saved("seed", default=0)
    steps: int = saved("steps", default=0)
    race: Race = saved("race", default_factory=Race)
    noisy: bool = saved("noisy", default=False)
    repeats: int = saved("repeats", default=0)
    echo: float | None = saved("echo", default=None, revisable=True)

    @staticmethod
    def begin(
        start: Start, particles: int, sizes: list[int], setup: Setup, width: float = 1.0
    ) -> "Strategy":
        centre, spread, box = start.centre, start.spread, setup.box
        if box is not None:
            spread = spread.minimum(box.upper / 2 - box.lower / 2)
        counts = torch.tensor(sizes) if len(spread) < len(centre) else torch.ones(1)
        scheme = Strategy(
            swarm=centre.new_empty(particles if len(centre) <= SEEDED_FROM else 0, len(centre)),
            consensus=centre.clone(),
            variance=centre.new_zeros(()),
            effective_size=float(particles),
            scout=centre.clone(),
            count=particles,
            sizes=sizes,
            spread=spread,
            headroom=start.headroom,
            modes=int((counts.long() * (on_host(spread) > 0)).sum()),
            width=width,
        )
        scheme.propose(setup)
        points = scheme.seeded(setup) or scheme.swarm
        scheme._follow(Move(np.zeros(scheme.draws)), points, setup)  # for the variance
        return scheme

    @property
    def particles(self) -> int:
        return self.count

    @property
    def draws(self) -> int:
        """At first, and in a swarm of two, the scout is its own average."""
        return self.count - (2 if self.steps and self.count > 2 else 1)

    @property
    def random(self) -> bool:
        return self.noisy

    @property
    def exact(self) -> bool:
        """Whether the objective has proved not to be random."""
        return not self.noisy and self.repeats >= _REPEATS

    def seeded(self, setup: Setup) -> Seeded | None:
        if len(self.swarm):
            return None
        bounds = None if setup.box is None else (setup.box.lower, setup.box.upper)
        return Seeded(self.draws, self._fixed(), self.sizes, self._deviations(), bounds, self.seed)

    def propose(self, setup: Setup) -> None:
        if not len(self.swarm):
            self.seed = hash((setup.generator.initial_seed(), setup.steps, self.seed)) % 2**63
            return
        drawn = self.swarm[: self.draws].normal_(generator=setup.generator)
        drawn.mul_(self._deviations()).add_(self.scout)
        self.swarm[self.draws :] = torch.stack(self._fixed())
        if setup.box is not None:
            setup.box.clamp_(drawn)

    def observe(self, evaluation: Evaluation, setup: Setup) -> None:
        points = self.seeded(setup) or self.swarm
        self._listen(evaluation.energies, evaluation.eps)
        energies = behind_flags(self.ranked(evaluation)).energies
        if self.merit is not None:
            self.merit.learn(evaluation, rank_weights(shared_ranks(energies), energies < math.inf))
        widest = WIDEST_ZOOM if self.headroom is None else float(on_host(self.headroom.max()))
        room = not self.exact or self.width < (1.0 if self.headroom is None else widest)
        move = self.race.judge(energies, self.draws, self.modes or 1, self.exact, room)
        move.pulls *= (lr := setup.settings["lr"])
        if self.count == 2:
            move.share = float(move.share > 0)
        # Until it shows noise, the consensus often waits a step, so that it is evaluated again.
        waits = 0 < self.steps <= _REPEATS or self.steps % (_REPEATS + 1) == _REPEATS
        if not lr or (waits and not self.noisy):
            move.share = move.back = 0.0
            move.pulls *= self.count > 2
        self.echo = None if move.share else float(evaluation.energies[-1])
        self._follow(move, points, setup)
        self.effective_size = effective_size(np.abs(move.pulls) + (not move.pulls.any()))
        self.consensus_rows, self.steps = slice(-1, None), self.steps + 1
        widest = WIDEST_ZOOM if self.exact else widest
        self.width = min(max(self.width * move.stretch, FLOOR), widest)

    def status(self, setup: Setup) -> Status:
        return Status.RUNNING

    def patience(self, setup: Setup) -> float:
        return patience_for(self.modes, self.count)

    def diagnostics(self) -> dict[str, float]:
        return {"swarm/active_dimension": self.modes, "swarm/step_size": self.width}

    def damage(self) -> str | None:
        dim, seeded = len(self.scout), not len(self.swarm)
        whole = self.count >= 2 and len(self.swarm) in (0, self.count) and self.modes <= dim
        whole &= sum(self.sizes) == dim and min(self.sizes, default=0) >= 0 and self.width > 0
        whole &= len(self.spread) == dim or (seeded and len(self.spread) == len(self.sizes))
        return None if whole else "the counts, the sizes and the widths don't fit the swarm"

    def _fixed(self) -> list[Tensor]:
        return [self.scout, self.consensus][: self.count - self.draws]

    def _deviations(self) -> Tensor:
        if self.headroom is None or self.exact:
            return self.spread * self.width
        return self.spread * self.headroom.clamp(max=self.width)

    def _listen(self, energies: Array, eps: float) -> None:
        """Compare two evaluations of the consensus."""
        if (before := self.echo) is None or not max(before, energies[-1]) < math.inf:
            return
        alive = energies[energies < math.inf]
        span = float(alive.max()) - float(alive.min())
        allowed = max(_EXACT * span, batch_rounding(before, 0, 0, eps))
        if abs(float(energies[-1]) - before) > allowed:
            self.noisy = True
        elif len(np.unique(alive[: self.draws])) == len(alive[: self.draws]):
            self.repeats += 1

    def _follow(self, move: Move, points: Points, setup: Setup) -> None:
        """Move the scout and the consensus, and set the variance. It needs no (M,) scratch."""
        blocks: Iterable[tuple[slice, Tensor]]
        if isinstance(points, Seeded):
            blocks = points.blocks()
            self.scout, self.consensus = unshared(self.scout), unshared(self.consensus)
        else:
            blocks, self.consensus = [(slice(None), points)], self.consensus.clone()
        pulls = on_device(torch.from_numpy(move.pulls).to(self.scout.dtype), self.scout.device)
        squares = self.scout.new_zeros(())
        for columns, block in blocks:
            scout, average = self.scout[columns], self.consensus[columns]
            step = pulls @ (block[: self.draws] - scout)
            scout.lerp_(average, move.back).add_(step)
            if setup.box is not None:
                scout.clamp_(setup.box.lower[columns], setup.box.upper[columns])
            squares += (block - average.lerp_(scout, move.share)).square_().sum()
        self.variance = squares / self.count
