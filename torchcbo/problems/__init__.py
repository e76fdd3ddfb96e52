"""Ready problems with known optima: the paper's three examples, and published test problems.

Each function returns a `Problem`, on the given `device` and in the given `dtype`.
"""

from torchcbo.problems.aristoff_bangerth import aristoff_bangerth
from torchcbo.problems.catalyst import catalyst_blend
from torchcbo.problems.chain import chain
from torchcbo.problems.elliptic import elliptic_energy
from torchcbo.problems.obstacle import obstacle
from torchcbo.problems.problem import Problem
from torchcbo.problems.reactor import cstr
from torchcbo.problems.source import inverse_source, step_source

__all__ = [
    "Problem",
    "aristoff_bangerth",
    "catalyst_blend",
    "chain",
    "cstr",
    "elliptic_energy",
    "inverse_source",
    "obstacle",
    "step_source",
]
