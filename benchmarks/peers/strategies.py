"""Two evolution strategies for networks, from their papers. Both draw 13 mirrored pairs a step."""

from collections.abc import Callable

import torch
from torch import Tensor

PAIRS = 13


class Strategy:
    """Adam moves `centre`, along a slope that a subclass estimates from centred ranks."""

    def __init__(self, start: Tensor, sigma: float, lr: float) -> None:
        self.centre, self.sigma = start.clone(), torch.full_like(start, sigma)
        self.adam, self.evaluations = torch.optim.Adam([self.centre], lr=lr), 0

    def step(self, objective: Callable[[Tensor], Tensor]) -> None:
        offsets = self.sigma * torch.randn(PAIRS, len(self.centre))
        energies = objective(self.centre + torch.cat([offsets, -offsets]))
        self.evaluations += len(energies)
        # From -1/2 for the best to 1/2 for the worst, and shared among ties.
        ranks = (energies[:, None] - energies).sign().sum(dim=1) / (2 * len(energies) - 2)
        self.centre.grad = self.learn(offsets, *ranks.split(PAIRS))
        self.adam.step()

    def learn(self, offsets: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        raise NotImplementedError


class ES(Strategy):
    """Salimans et al., Evolution strategies as a scalable alternative to reinforcement learning."""

    def learn(self, offsets: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        return (plus - minus) @ offsets / (2 * PAIRS * self.sigma**2)


class PGPE(Strategy):
    """Sehnke et al., Parameter-exploring policy gradients, with symmetric sampling.

    It also learns a deviation for each weight. Centred ranks make the baseline zero.
    """

    SIGMA_RATE, LARGEST_CHANGE = 0.1, 0.2

    def learn(self, offsets: Tensor, plus: Tensor, minus: Tensor) -> Tensor:
        slope = (plus + minus) / 2 @ (offsets**2 - self.sigma**2) / (PAIRS * self.sigma)
        limit = self.LARGEST_CHANGE * self.sigma
        self.sigma = self.sigma - (self.SIGMA_RATE * slope).clamp(-limit, limit)
        return (plus - minus) / 2 @ offsets / PAIRS
