"""What a phase is: one way to use a swarm."""

from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.rows import Rows
from torchcbo.optim.scheme import Setup
from torchcbo.schema import stored


@stored(None)
class Phase:
    """It holds what only it needs, and leaves in `known` whatever should outlast it."""

    def rows(self, known: Knowledge) -> Rows:
        """The rows that it claims in the swarm to come, by name."""
        raise NotImplementedError

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        """Write every row of the (N, M) `swarm`, inside the bounds."""
        raise NotImplementedError

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array:
        """Learn from that swarm's evaluation. Returns the (N,) weights of its consensus."""
        raise NotImplementedError

    @property
    def done(self) -> bool:
        """Whether, having observed, it has no more swarms to propose."""
        return True

    def step_size(self, known: Knowledge) -> float:
        """The typical width of its swarms, in units of the prior."""
        return known.cloud.step_size() * known.control.zoom

    def damage_beside(self, known: Knowledge) -> str | None:
        """How a loaded phase contradicts the loaded knowledge, if it does."""
        return None
