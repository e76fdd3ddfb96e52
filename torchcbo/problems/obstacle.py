"""The obstacle problem on an interval."""

import math

import torch
from torch import Tensor

from torchcbo.bases import Basis, SineBasis
from torchcbo.problems.problem import Energy, Problem, TermsOf, placed

_POINTS = 201
_CONTACT = math.sqrt(3) / 4  # where the tangent from the origin meets the obstacle


def obstacle(
    modes: int = 64,
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Problem:
    """Stretch a string over an obstacle: 201 linear inequalities.

    Minimize half the integral of u'^2, where u is zero at 0 and 1 and at least
    1/4 - 4 (x - 1/2)^2 at 201 even points.

    Search `terms`: `energy` is `inf` for a string that cuts the obstacle. `optimum` is that of a
    string held above it everywhere; with hundreds of modes one can gain 1e-5 between the points.
    `solution` is the exact string in these modes.

    >>> problem = obstacle()
    >>> round(problem.optimum, 6), problem.terms(problem.solution).nonpositive.shape
    (0.130768, torch.Size([201]))
    """
    basis = SineBasis(modes)
    energy = _Tension(basis)
    slope = 8 * (0.5 - _CONTACT)
    optimum = slope**2 * (_CONTACT + (0.5 - _CONTACT) / 3)

    def string(x: Tensor) -> Tensor:
        from_the_end = torch.minimum(x, 1 - x)
        return torch.where(from_the_end < _CONTACT, slope * from_the_end, floor(x))

    # Without its finer modes the string dips into the obstacle, so lift it clear.
    solution = basis.project(string)
    solution *= (energy.floor / energy.height(solution))[energy.floor > 0].max()
    problem = Problem("obstacle", energy, basis, optimum, solution, terms=TermsOf(energy))
    return placed(problem, device, dtype)


def floor(x: Tensor) -> Tensor:
    """The height of the obstacle."""
    return 0.25 - 4 * (x - 0.5) ** 2


class _Tension(Energy):
    floor: Tensor
    frequencies: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__(basis.dim)
        x = torch.linspace(0, 1, _POINTS, dtype=torch.float64)
        self.height = basis.on(x)
        self.register_buffer("floor", floor(x))
        self.register_buffer("frequencies", math.pi * torch.arange(1, self.dim + 1).to(x))

    def parts(self, swarm: Tensor) -> dict[str, Tensor]:
        return {
            "energy": (self.frequencies * swarm).square().sum(dim=1) / 2,  # Parseval's identity
            "nonpositive": self.floor - self.height(swarm),
        }
