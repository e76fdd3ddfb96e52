"""What the command line can run, and with which settings unless told otherwise."""

from collections.abc import Callable
from dataclasses import dataclass

from torchcbo import problems

STUDY = "dimension-study"
STUDY_MODES = (50, 75, 100, 125, 150, 175)
STUDY_RUNS = 5
QUICK_PARTICLES, QUICK_STEPS = 200, 60


@dataclass(frozen=True)
class Command:
    """A problem with its defaults. `particles`, `steps` and `sigma` are for `HilbertCBO`.

    Attributes:
        unknown: what a figure calls the function that is sought.
        constrained: whether the problem has constraints, which only its `terms` carry.
        modes: None if the problem has a fixed size.
        evaluations: the budget of `AdaptiveCBO`.
        tolerance: the gap at which it stops.
    """

    summary: str
    make: Callable[..., problems.Problem]
    modes: int | None
    method: str
    unknown: str
    constrained: bool = False
    particles: int = 500
    steps: int = 500
    sigma: float = 0.2
    evaluations: int = 20_000
    tolerance: float = 1e-10


COMMANDS = {
    "inverse-source": Command(
        "the paper's Example 1: find the source in a Poisson equation",
        problems.inverse_source,
        modes=10,
        method="hilbert",
        unknown="source u",
    ),
    "step-source": Command(
        "one run of the paper's Example 2: the same, with a discontinuous target",
        problems.step_source,
        modes=50,
        method="hilbert",
        unknown="source u",
        particles=20_000,
        sigma=0.1,
    ),
    "elliptic-energy": Command(
        "the paper's Example 3: an energy on the square, with mixed boundary conditions",
        problems.elliptic_energy,
        modes=36,
        method="hilbert",
        unknown="u",
        particles=20_000,
        steps=800,
        sigma=0.1,
    ),
    "cstr": Command(
        "control a stirred tank reactor, past a local minimum",
        problems.cstr,
        modes=32,
        method="adaptive",
        unknown="cooling u",
        tolerance=1e-4,
    ),
    "catalyst-blend": Command(
        "blend a catalyst within bounds, among many local maxima",
        problems.catalyst_blend,
        modes=None,
        method="adaptive",
        unknown="blend",
        evaluations=50_000,
        tolerance=1e-4,
    ),
    "aristoff-bangerth": Command(
        "find a permeability on 8 x 8 blocks from measured pressures",
        problems.aristoff_bangerth,
        modes=None,
        method="adaptive",
        unknown="log permeability",
        tolerance=1e-2,
    ),
    "chain": Command(
        "hang a chain of a given length: an equality constraint",
        problems.chain,
        modes=64,
        method="adaptive",
        unknown="height u",
        constrained=True,
        tolerance=1e-4,
    ),
    "obstacle": Command(
        "stretch a string over an obstacle: 201 inequality constraints",
        problems.obstacle,
        modes=64,
        method="adaptive",
        unknown="height u",
        constrained=True,
        tolerance=1e-4,
    ),
}
