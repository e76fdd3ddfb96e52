"""What a scheme is: it proposes a swarm, observes its evaluation, and has a status."""

import math
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import torch
from torch import Tensor

from torchcbo import local
from torchcbo.host import row_blocks
from torchcbo.noise import Noise
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.seeded import Seeded
from torchcbo.optim.box import Box
from torchcbo.optim.merit import Merit
from torchcbo.optim.start import Start
from torchcbo.schema import saved, stored

Settings = dict[str, Any]

# So many steps without progress mean that a run has stagnated, unless its scheme is slower.
PATIENCE = 150


class Status(Enum):
    """Whether further steps of a run would gain anything. The value is the reason."""

    RUNNING = "the swarm is still moving"
    CONSENSUS = "the swarm has reached consensus, which for HilbertCBO need not be at a minimum"
    CONTRACTED = "the swarm has contracted to the precision of its coefficients"
    RESOLVED = "the swarm's energies agree to their precision"
    SOLVED = "a model that fits the objective finds nothing more to gain"
    FLAT_BOTTOM = "the objective is flat around the best point, and worse further out"

    @property
    def converged(self) -> bool:
        return self is not Status.RUNNING


@dataclass(frozen=True)
class Guide:
    """What a search knows beyond one run: the user's `start`, and a `gap` in the energy that is of
    no interest."""

    start: Start
    gap: float


@dataclass
class Setup:
    """What the optimizer lends its scheme.

    Attributes:
        size_limit: coefficients beyond this count as divergence.
        elastic: whether a step on `Terms` may hold fewer rows than a full swarm.
        settings: the hyperparameters of the step being taken, checked.
        steps: how many steps the optimizer has observed, over all its runs.
        guide: None in a user's own loop.
    """

    noise: Noise
    box: Box | None
    generator: torch.Generator
    size_limit: float
    elastic: bool
    settings: Settings
    steps: int = 0
    guide: Guide | None = None


@stored(None)
class Scheme:
    """A swarm, and all that has been learned from it in one run.

    A step calls `observe` and then `propose`. Neither may raise: Ctrl-C is held back, and the step
    counts as taken.

    Attributes:
        swarm: inside the bounds.
        consensus, variance, effective_size: of the swarm last evaluated.
        merit: under constraints, what the particles are ranked by.
        consensus_rows: those of the swarm last evaluated that held the consensus before it.
    """

    swarm: Tensor = saved("swarm", "_ M", finite=True)
    consensus: Tensor = saved("consensus", "M", finite=True)
    variance: Tensor = saved("variance")
    effective_size: float = saved("effective_size")
    merit: Merit | None = saved("merit", default=None)
    consensus_rows: slice = field(default_factory=lambda: slice(0))

    @property
    def particles(self) -> int:
        """The size of a full swarm."""
        return len(self.swarm)

    @property
    def may_all_fail(self) -> bool:
        """Whether it can go on from a step in which every particle fails."""
        return False

    @property
    def active_modes(self) -> int:
        """How many modes it moves at present."""
        return self.swarm.shape[1]

    def asked(self) -> Tensor:
        """The particles that the next step evaluates."""
        return self.swarm

    def seeded(self, setup: Setup) -> Seeded | None:
        """What stands for `asked()`, if it holds no swarm. `swarm` then has no rows."""
        return None

    @property
    def modelled(self) -> bool:
        """Whether it is following a model of the objective that has held so far."""
        return False

    @property
    def local(self) -> local.Run | None:
        """The local method's present or last run, if it has used that."""
        return None

    def hasten(self, setup: Setup) -> None:
        """Before its first step: begin with a local model instead of a swarm, if it can."""

    def confine(self, points: Tensor) -> Tensor:
        """Map (N, M) points, which are inside the bounds, into the set that it searches."""
        return points

    def ranked(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation, with energies that rank the particles: under constraints, the merit."""
        if not evaluation.columns.constraints:
            return evaluation
        self.merit = self.merit or Merit.for_swarm(evaluation)
        return self.merit.rank(evaluation)

    def observe(self, evaluation: Evaluation, setup: Setup) -> None:
        """Learn from the evaluation of `asked()`, and set `consensus` to a new tensor."""
        raise NotImplementedError

    def propose(self, setup: Setup) -> None:
        """Replace `swarm`, in place if possible. By now `variance` must be set too."""
        raise NotImplementedError

    def status(self, setup: Setup) -> Status:
        raise NotImplementedError

    def patience(self, setup: Setup) -> float:
        """How many steps without progress mean that the run has stagnated."""
        return PATIENCE

    def expected_gain(self) -> float:
        """How much lower the energy can still go in this run, as far as it can tell."""
        return math.inf

    @property
    def random(self) -> bool:
        """Whether the objective was seen to be random."""
        return False

    def diagnostics(self) -> dict[str, float]:
        """Scalars for a monitor, by tag, about the last step."""
        return {}


def variance_about(point: Tensor, swarm: Tensor) -> Tensor:
    """The mean squared distance from the swarm to an (M,) point, with no copy of the swarm."""
    total = swarm.new_zeros(())
    for block in row_blocks(swarm):
        total += (block - point).square().sum()
    return total / len(swarm)
