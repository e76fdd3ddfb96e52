"""The paper's Example 3: an elliptic energy on the unit square, with mixed boundary conditions."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis, OrthonormalizedBasis
from torchcbo.problems.problem import Energy, Problem, in_blocks, placed

_SOLUTION_MODES = 4  # the exact solution is the fourth of the quarter waves


def elliptic_energy(
    modes: int = 36,
    *,
    orthonormal: bool = True,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Problem:
    """The paper's Example 3: find sin(pi x) sin(pi y) as the minimizer of its variational problem.

    The equation is -div((1 + x + y) grad u) + u = f, with u = 0 on the left and bottom sides and
    a given flux on the others. The modes span sin(k pi x / 2) sin(l pi y / 2), in order of
    max(k, l), so that 36 of them are those with k, l <= 6.

    Args:
        orthonormal: make the modes orthonormal in H1, and give mode m a first deviation of 3 / m.
            Otherwise they are left nearly dependent, as in the paper, with deviation 1 in each;
            the distance between two particles is then not that between their functions.

    >>> round(elliptic_energy().optimum, 9)  # -pi^2 / 2 - 1 / 8
    -5.059802201
    """
    basis: Basis = _QuarterWaves(modes)
    scale: float | Tensor = torch.arange(1, basis.dim + 1, dtype=torch.float64)
    if checks.flag("orthonormal", orthonormal):
        basis, scale = OrthonormalizedBasis(basis, norm="H1"), 3.0
    stiffness, load = _assemble(basis)
    # The whole system may be singular to working precision, but the modes that matter are not.
    solution, head = torch.zeros_like(load), slice(_SOLUTION_MODES)
    solution[head] = torch.linalg.solve(stiffness[head, head], load[head])
    energy, minimum = _Quadratic(stiffness, load), -float(load @ solution) / 2
    problem = Problem("elliptic-energy", energy, basis, minimum, solution, {"scale": scale})
    return placed(problem, device, dtype)


class _QuarterWaves(Basis):
    """The paper's family. It is not orthonormal, though a basis should be."""

    def __init__(self, modes: int) -> None:
        super().__init__(modes, [(0, 1), (0, 1)])
        side = math.isqrt(self.dim - 1) + 1
        pairs = itertools.product(range(1, side + 1), repeat=2)
        self.waves = sorted(pairs, key=lambda pair: (max(pair), sum(pair)))[: self.dim]

    def evaluate(self, points: Tensor) -> Tensor:
        waves = torch.tensor(self.waves, dtype=points.dtype, device=points.device)
        factors = torch.sin(math.pi / 2 * waves * points[:, None])
        return factors[..., 0] * factors[..., 1]


def _assemble(basis: Basis) -> tuple[Tensor, Tensor]:
    """Return the stiffness matrix and the load vector, by a Gauss rule exact to rounding."""
    nodes, weights = np.polynomial.legendre.leggauss(16 + 2 * math.isqrt(basis.dim))
    t, line = torch.from_numpy((nodes + 1) / 2), torch.from_numpy(weights / 2)
    points, area = torch.cartesian_prod(t, t), torch.outer(line, line).flatten()
    modes = torch.eye(basis.dim, dtype=torch.float64)
    values, gradients = basis(modes, points), basis(modes, points, derivative=1)

    diffusion = 1 + points.sum(dim=1)
    stiffness = torch.einsum("ipd,p,jpd->ij", gradients, diffusion * area, gradients)
    stiffness += (values * area) @ values.T

    exact = torch.sin(math.pi * points).prod(dim=1)
    slopes = math.pi * torch.sin(math.pi * points.sum(dim=1))  # u_x + u_y
    source = (2 * math.pi**2 * diffusion + 1) * exact - slopes
    flux = -math.pi * (2 + t) * torch.sin(math.pi * t)  # the same on the right and top sides
    right = torch.stack([torch.ones_like(t), t], dim=1)
    traces = basis(modes, right) + basis(modes, right.flip(1))
    return stiffness, values @ (source * area) + traces @ (flux * line)


class _Quadratic(Energy):
    half_stiffness: Tensor
    load: Tensor

    def __init__(self, stiffness: Tensor, load: Tensor) -> None:
        super().__init__(len(load))
        self.register_buffer("half_stiffness", stiffness / 2)
        self.register_buffer("load", load)

    def evaluate(self, swarm: Tensor) -> Tensor:
        return in_blocks(
            lambda rows: (rows @ self.half_stiffness - self.load).mul(rows).sum(dim=1), swarm
        )
