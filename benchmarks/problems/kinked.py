"""Benchmarks whose `Terms` have absolute values."""

import math

import numpy as np
import torch
from torch import Tensor

from benchmarks.problems.benchmark import Benchmark, relative, scalar_form
from benchmarks.problems.ingredients import midpoints
from torchcbo import HaarBasis, SineBasis, Terms


def absolute_l1fit(modes: int = 256, points: int = 1024) -> Benchmark:
    """`l1fit`, with an entry for each point."""
    basis, x = SineBasis(modes), midpoints(points)
    values = basis.on(x)
    target = torch.exp(x) * torch.sin(math.pi * x) ** 3 * torch.sin(3 * math.pi * x**2)

    def terms(swarm: Tensor) -> Terms:
        return Terms(absolute=(values(swarm) - target) / points)

    return relative("l1fit", scalar_form(terms), basis, 0.0, 1e-3, terms)


def layers() -> Benchmark:
    """A rod of three materials from 32 temperatures, under a penalty on its total variation.

    SLSQP, on the form with a slack variable for each jump, finds the same optimum.
    """
    basis, x, error = HaarBasis(64), midpoints(64), 0.002
    values = basis.on(x)

    def temperatures(log_conductivity: Tensor) -> Tensor:
        return ((1.2 - x) / log_conductivity.exp()).cumsum(dim=-1)[..., 1::2] / 64

    truth = torch.where(x < 0.3, 0.0, torch.where(x < 0.55, 1.0, -0.5)).double()
    data = temperatures(truth) + error * torch.from_numpy(np.random.default_rng(0).normal(size=32))

    def terms(swarm: Tensor) -> Terms:
        field = values(swarm)
        return Terms(residuals=(temperatures(field) - data) / error, absolute=3 * field.diff())

    return Benchmark("layers", scalar_form(terms), basis, 12.20557, 0.01, terms=terms)
