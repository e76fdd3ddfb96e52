"""The hanging chain, from the COPS collection of constrained problems."""

import math

import torch
from torch import Tensor

from torchcbo.bases import Field, SineBasis
from torchcbo.problems.problem import Energy, Problem, TermsOf, placed

_LEFT, _RISE, _LENGTH = 1.0, 2.0, 4.0


def chain(
    modes: int = 64,
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Problem:
    """Hang a chain of length 4 from (0, 1) to (1, 3): one nonlinear equality.

    Minimize the potential energy, the integral of u sqrt(1 + u'^2). The basis is a `Field`: the
    straight line plus sines. On that line, where a search starts, the length has no gradient.

    Search `terms`: `energy` is `inf` at any other length. `optimum` is the catenary's, which
    finitely many modes approach from above, and `solution` is the catenary in these modes.

    >>> problem = chain()
    >>> round(problem.optimum, 6), float(problem.energy(torch.zeros(64)))
    (5.06848, inf)
    >>> problem.terms(torch.zeros(64)).zero  # the line is too short
    tensor([-1.7639], dtype=torch.float64)
    """
    from scipy.optimize import brentq

    sines = SineBasis(modes)
    # With this deviation, a particle holds the plain coefficients of the sines.
    std = math.sqrt(sum(k**-2 for k in range(1, sines.dim + 1)))
    height = Field(sines, mean=_line, std=std)
    energy = _Potential(height)

    # The catenary is u = level + a cosh((x - lowest) / a).
    chord = math.sqrt(_LENGTH**2 - _RISE**2)
    a = brentq(lambda a: 2 * a * math.sinh(0.5 / a) - chord, 0.01, 1, xtol=1e-15)
    lowest = 0.5 - a * math.atanh(_RISE / _LENGTH)
    level = _LEFT - a * math.cosh(lowest / a)
    ends = math.sinh(2 * lowest / a) + math.sinh(2 * (1 - lowest) / a)
    optimum = level * _LENGTH + a / 2 + a**2 * ends / 4

    # Cutting off the finer modes shortens the chain, so let it sag until it has its length again.
    sag = height.project(lambda x: level + a * torch.cosh((x - lowest) / a))
    solution = sag * brentq(lambda t: float(energy.parts(t * sag[None])["zero"]), 0, 2, xtol=1e-15)
    problem = Problem("chain", energy, height, optimum, solution, terms=TermsOf(energy))
    return placed(problem, device, dtype)


def _line(x: Tensor) -> Tensor:
    return _LEFT + _RISE * x


class _Potential(Energy):
    weights: Tensor

    def __init__(self, height: Field) -> None:
        super().__init__(height.dim)
        # A root of the slope has finer detail than the slope, which few modes' rule would miss.
        x, weights = SineBasis(max(height.dim, 64)).quadrature()
        self.height, self.slope = height.on(x), height.on(x, derivative=1)
        self.register_buffer("weights", weights)

    def parts(self, swarm: Tensor) -> dict[str, Tensor]:
        ds = (1 + self.slope(swarm) ** 2).sqrt() * self.weights
        return {
            "energy": (self.height(swarm) * ds).sum(dim=1),
            "zero": ds.sum(dim=1, keepdim=True) - _LENGTH,
        }
