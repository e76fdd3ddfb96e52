"""What the detectors ask of a Gibbs step."""

from dataclasses import dataclass

from torchcbo.host import Array
from torchcbo.optim.adaptive.pairs import Selection

# A search outwards ends at this multiple of the swarm's width: half of float64's digits.
WIDEST_ZOOM = 2.0**27


@dataclass(slots=True)
class Move:
    """
    Attributes:
        weights: (N,) of the consensus.
        share: how much of the way to the best particles the centre goes.
        stretch: a lasting factor on the swarm's width.
        zoom: a passing factor on the next swarm's width; None keeps the last.
        selection: what to learn the covariance from, if anything.
        drowned: randomness hides the ranks, so the swarm must not narrow.
        across_plateau: the swarm was already searching outwards from a plateau.
    """

    weights: Array
    share: float = 0.0
    stretch: float = 1.0
    zoom: float | None = None
    selection: Selection | None = None
    drowned: bool = False
    across_plateau: bool = False
