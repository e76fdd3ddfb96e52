"""The paper's Examples 1 and 2: steer Poisson's equation to a target state.

Minimize |y - target|^2 / 2 + nu |u|^2 / 2 over the source u, where -y'' = u on (0, 1) and y is
zero at both ends. Sine modes diagonalize the equation, so the energy is a sum over modes. Its
residuals are the modes of y - target and of sqrt(nu) u.
"""

import math

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import SineBasis
from torchcbo.problems.problem import Energy, Problem, TermsOf, in_blocks, placed

_PENALTY = 0.01  # nu
_SPREAD = 15.0


def inverse_source(
    modes: int = 10,
    *,
    white: bool = True,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Problem:
    """The paper's Example 1: the target state is 2 phi_1 - phi_2 + phi_3 / 2.

    Args:
        modes: the number of sine modes. The energy sums over these only.
        white: draw the first swarm from N(0, 15^2) in every mode, as the paper does. Otherwise
            mode k has deviation 15 / k.

    >>> inverse_source().solution[:4].round(decimals=4).tolist()
    [9.9991, -2.3803, 0.5559, 0.0]
    """
    target = torch.zeros(SineBasis(modes).dim, dtype=torch.float64)
    target[:3] = torch.tensor([2.0, -1.0, 0.5])[: len(target)]
    return placed(_source_problem("inverse-source", target, white), device, dtype)


def step_source(
    modes: int = 50,
    *,
    white: bool = False,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float64,
) -> Problem:
    """The paper's Example 2: the target state is 1 on [0.25, 0.75] and 0 elsewhere.

    Args:
        modes: the number of sine modes. The energy sums over these only.
        white: draw the first swarm from N(0, 15^2) in every mode, which costs accuracy as modes
            are added. Otherwise mode k has deviation 15 / k.

    >>> round(step_source(175).optimum, 6)
    0.146476
    """
    frequency = math.pi * torch.arange(1, SineBasis(modes).dim + 1, dtype=torch.float64)
    target = math.sqrt(2) * (torch.cos(frequency / 4) - torch.cos(3 * frequency / 4)) / frequency
    return placed(_source_problem("step-source", target, white), device, dtype)


def _source_problem(name: str, target: Tensor, white: bool) -> Problem:
    k = torch.arange(1, len(target) + 1, dtype=torch.float64)
    energy = _Tracking(target, laplace=(math.pi * k) ** 2)
    # The optimizers multiply `scale` by the noise's deviations, 1 / k; k undoes that.
    scale = _SPREAD * k if checks.flag("white", white) else _SPREAD
    basis, solution = SineBasis(len(target)), energy.centre.clone()
    return Problem(name, energy, basis, energy.minimum, solution, {"scale": scale}, TermsOf(energy))


class _Tracking(Energy):
    """The scalar has its square completed, so that rounding cannot make a gap negative."""

    target: Tensor
    laplace: Tensor
    weights: Tensor
    centre: Tensor

    def __init__(self, target: Tensor, laplace: Tensor) -> None:
        super().__init__(len(target))
        damping = 1 + _PENALTY * laplace**2
        self.register_buffer("target", target, persistent=False)
        self.register_buffer("laplace", laplace, persistent=False)
        self.register_buffer("weights", damping / laplace**2 / 2)
        self.register_buffer("centre", target * laplace / damping)
        self.minimum = float((target**2 * _PENALTY * laplace**2 / damping).sum() / 2)

    def evaluate(self, swarm: Tensor) -> Tensor:
        gaps = in_blocks(lambda rows: (rows - self.centre).square_() @ self.weights, swarm)
        return gaps + self.minimum

    def parts(self, swarm: Tensor) -> dict[str, Tensor]:
        misfit = swarm / self.laplace - self.target
        return {"residuals": torch.cat([misfit, math.sqrt(_PENALTY) * swarm], dim=1)}
