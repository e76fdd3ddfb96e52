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

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Array | Tensor:
        """Learn from that swarm's evaluation, whose energies are merits under constraints.

        Returns the (N,) weights of its consensus, or a new (M,) tensor that is the consensus.
        """
        raise NotImplementedError

    @property
    def done(self) -> bool:
        """Whether, having observed, it has no more swarms to propose."""
        return True

    def active_modes(self, known: Knowledge) -> int:
        return known.cloud.size

    def expected_gain(self, known: Knowledge) -> float:
        """How much lower the energy can still go, as far as it can tell."""
        return known.active_gain + (known.dormant_gain if known.has_dormant else 0.0)

    def step_size(self, known: Knowledge) -> float:
        """The typical width of its swarms, in units of the prior."""
        return known.cloud.step_size() * known.control.zoom

    def damage_beside(self, known: Knowledge) -> str | None:
        """How a loaded phase contradicts the loaded knowledge, if it does."""
        return None
