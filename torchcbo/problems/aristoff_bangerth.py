"""The permeability benchmark of D. Aristoff and W. Bangerth (arXiv:2102.07263)."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import EuclideanBasis
from torchcbo.checks import CPU
from torchcbo.pde import AffineOperator, DirectSolver
from torchcbo.problems.numbers import read_numbers
from torchcbo.problems.problem import Energy, Problem, TermsOf, placed

_BLOCKS, _SENSORS = 8, 13  # along each side
_NOISE, _PRIOR = 0.05, 2.0  # standard deviations of a measurement and of ln theta


def aristoff_bangerth(
    measurements: Any = None,
    *,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Problem:
    """Find a permeability on 8 x 8 blocks from the pressure at 13 x 13 sensors.

    The pressure solves -div(theta grad u) = 10 on the unit square, with u = 0 on its boundary, on
    32 x 32 bilinear elements. A particle is ln theta, with block (i, j) at `i + 8 j`. The energy is
    |z - measurements|^2 / (2 * 0.05^2) + |ln theta|^2 / 8, where `z[13 p + q]` is u at
    ((p + 1) / 14, (q + 1) / 14); `energy.predict(ln_theta)` gives z. The residuals in `terms`
    are the 169 weighted misfits, and then ln theta / 2.

    `optimum` and `solution` are where a least-squares solver ends from theta = 1.

    Args:
        measurements: 169 numbers, or the path of a text file that holds them. By default they are
            made on a mesh four times as fine, from the benchmark's true permeability: 1, with a
            square of 0.1 and a square of 10.

    >>> problem = aristoff_bangerth()
    >>> round(problem.optimum, 1), problem.energy.predict(problem.solution).shape
    (4.8, torch.Size([169]))
    """
    energy = _Posterior(_made_measurements() if measurements is None else _checked(measurements))
    solution = energy.least_squares()
    problem = Problem(
        "aristoff-bangerth",
        energy,
        EuclideanBasis(_BLOCKS**2),
        float(energy(solution)),
        solution,
        {"scale": 0.5},
        TermsOf(energy),
    )
    return placed(problem, device, dtype)


class _Pressure(torch.nn.Module):
    """From ln theta `(..., 64)` to the pressure at the sensors `(..., 169)`."""

    load: Tensor
    hats: Tensor

    def __init__(self, cells: int) -> None:
        super().__init__()
        self.nodes = cells + 1  # along each side; node (x, y) is number x * nodes + y
        self.solve = DirectSolver(_stiffness(cells), dirichlet=_boundary(self.nodes))
        load = torch.full((self.nodes**2,), 10 / cells**2, dtype=torch.float64)
        sensors = torch.arange(1, _SENSORS + 1, dtype=torch.float64) * cells / (_SENSORS + 1)
        hats = (1 - (sensors[:, None] - torch.arange(self.nodes)).abs()).clamp(min=0)
        self.register_buffer("load", load, persistent=False)
        self.register_buffer("hats", hats, persistent=False)

    def forward(self, ln_theta: Tensor) -> Tensor:
        u = self.solve(self.load, ln_theta.exp()).unflatten(-1, (self.nodes, self.nodes))
        return (self.hats @ u @ self.hats.T).flatten(-2)


class _Posterior(Energy):
    """The negative logarithm of the posterior density."""

    measurements: Tensor

    def __init__(self, measurements: Tensor) -> None:
        super().__init__(_BLOCKS**2)
        self.pressure = _Pressure(cells=32)
        self.register_buffer("measurements", measurements)

    def predict(self, ln_theta: Any) -> Tensor:
        """The pressure at the sensors `(..., 169)`, for ln theta `(..., 64)`."""
        like = self.measurements
        return self.pressure(checks.tensor("ln_theta", ln_theta, like.dtype, like.device))

    def parts(self, swarm: Tensor) -> dict[str, Tensor]:
        return {"residuals": self._residuals(swarm)}

    def least_squares(self) -> Tensor:
        """The minimizer near theta = 1, with each Jacobian from one batch of differences."""
        from scipy.optimize import least_squares

        def residuals(x: np.ndarray) -> np.ndarray:
            return self._residuals(torch.from_numpy(x)).numpy()

        def jacobian(x: np.ndarray) -> np.ndarray:
            return (residuals(x + 1e-6 * np.eye(self.dim)) - residuals(x)).T / 1e-6

        return torch.from_numpy(
            least_squares(residuals, np.zeros(self.dim), jacobian, ftol=1e-10).x
        )

    def _residuals(self, swarm: Tensor) -> Tensor:
        misfit = self.pressure(swarm) - self.measurements
        return torch.cat([misfit / _NOISE, swarm / _PRIOR], dim=-1)


def _stiffness(cells: int) -> AffineOperator:
    """One term for each block. Bilinear matrices are Kronecker products of linear ones."""
    from scipy import sparse

    difference = sparse.eye_array(cells, cells + 1, k=1).tocsr() - sparse.eye_array(
        cells, cells + 1
    )
    strips = []
    for rows in np.split(np.arange(cells), _BLOCKS):
        slope, mean = difference[rows], abs(difference[rows]) / 2
        stiffness = slope.T @ slope
        strips.append((stiffness, mean.T @ mean + stiffness / 12))  # and mass, for unit cells
    return AffineOperator(
        sparse.kron(kx, my) + sparse.kron(mx, ky) for ky, my in strips for kx, mx in strips
    )


def _boundary(nodes: int) -> np.ndarray:
    return np.pad(np.zeros((nodes - 2, nodes - 2), dtype=bool), 1, constant_values=True).ravel()


def _made_measurements() -> Tensor:
    theta = torch.ones(_BLOCKS, _BLOCKS, dtype=torch.float64)
    theta[1:3, 1:3], theta[5:7, 5:7] = 0.1, 10.0
    return _Pressure(cells=128)(theta.flatten().log())


def _checked(measurements: Any) -> Tensor:
    if isinstance(measurements, str | os.PathLike):
        measurements = read_numbers(measurements, _SENSORS**2)
    z = checks.tensor("measurements", measurements, device=CPU)
    if z.numel() != _SENSORS**2 or not z.isfinite().all():
        raise ValueError(
            f"measurements must be {_SENSORS**2} finite numbers, one for each sensor, got "
            f"{int(z.isfinite().sum())} in shape {tuple(z.shape)}."
        )
    return z.flatten()
