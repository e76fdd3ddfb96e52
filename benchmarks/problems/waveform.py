"""A slowness from waveforms, where a guess that is half a period off matches the wrong cycle."""

import functools
import math

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from benchmarks.problems.benchmark import Benchmark, scalar_form
from torchcbo import CosineBasis, Terms, TraceClassNoise

MODES, CELLS, RECEIVERS, SAMPLES = 64, 240, 12, 150
FREQUENCY, DURATION, ERROR = 9.0, 1.8, 0.05
BASIS = CosineBasis(MODES)
PRIOR = 0.25 / torch.arange(1, MODES + 1, dtype=torch.float64)
OPTIONS = {"noise": TraceClassNoise(PRIOR**2), "scale": 0.25}

_log_slowness = BASIS.on((torch.arange(CELLS, dtype=torch.float64) + 0.5) / CELLS)
_times = torch.linspace(0, DURATION, SAMPLES, dtype=torch.float64)


def seismograms(swarm: Tensor) -> Tensor:
    """A Ricker wavelet as it passes each receiver: (N, MODES) to (N, RECEIVERS * SAMPLES)."""
    crossings = _log_slowness(swarm).exp().unflatten(-1, (RECEIVERS, -1)).sum(dim=-1) / CELLS
    lag = (math.pi * FREQUENCY * (_times - crossings.cumsum(dim=-1)[..., None])).square()
    return ((1 - 2 * lag) * (-lag).clamp(min=-100).exp()).flatten(-2)


def measured(instance: int) -> tuple[Tensor, Tensor]:
    """A draw from the prior, and its seismograms with their errors."""
    random = np.random.default_rng(instance)
    truth = PRIOR * torch.from_numpy(random.standard_normal(MODES))
    errors = ERROR * torch.from_numpy(random.standard_normal(RECEIVERS * SAMPLES))
    return truth, seismograms(truth) + errors


@functools.cache
def pulses(instance: int) -> Benchmark:
    """The optimum is where least squares ends from the truth. No other basin comes within 5."""
    truth, data = measured(instance)

    def terms(swarm: Tensor) -> Terms:
        return Terms(residuals=torch.cat([(seismograms(swarm) - data) / ERROR, swarm / PRIOR], -1))

    fit = scipy.optimize.least_squares(
        lambda z: terms(PRIOR * torch.from_numpy(z)).residuals.numpy(), (truth / PRIOR).numpy()
    )
    name = f"pulses {instance}"
    return Benchmark(name, scalar_form(terms), BASIS, fit.cost, 5.0, OPTIONS, terms=terms)
