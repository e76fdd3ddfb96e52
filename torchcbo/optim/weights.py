"""Gibbs weights, from float64 energies on the host in which a failed particle has +inf."""

import math
import sys

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchcbo.host import Array, is_small, on_device

Indices = NDArray[np.intp]

# exp(-x) is exactly zero in float64 beyond this.
_UNDERFLOW = 746.0


def gibbs_support(energies: Array, alpha: float) -> tuple[Indices, Array]:
    """The particles whose weight exp(-alpha * energy) doesn't underflow, and those weights.

    >>> gibbs_support(np.array([7.0, 7.1, 7.0, np.inf]), alpha=1e9)
    (array([0, 2]), array([0.5, 0.5]))
    """
    lowest = float(energies[energies.argmin()])
    reach = _UNDERFLOW / alpha if alpha else math.inf
    (alive,) = (energies <= min(lowest + reach, sys.float_info.max)).nonzero()
    if len(alive) == 1:  # the rule at the paper's alpha of 1e9
        return alive, np.array((1.0,))
    # Subtract before multiplying, or the product would round the differences away; and halve,
    # so that the difference of two huge energies stays finite.
    with np.errstate(over="ignore", under="ignore"):
        weights = np.exp((lowest / 2 - energies[alive] / 2) * alpha * 2)
    return alive, weights / weights.sum()


def tempered_weights(energies: Array, size: float) -> tuple[Array, float]:
    """The Gibbs weights whose effective sample size is `size`, and their log alpha.

    A size out of reach gets the nearest: equal weights on all that didn't fail, or on the best.
    """
    from scipy.optimize import brentq

    alive = np.flatnonzero(np.isfinite(energies))
    with np.errstate(divide="ignore", over="ignore", under="ignore"):
        # Halved, so that the difference of two huge energies stays finite.
        log_gaps = np.log(energies[alive] / 2 - energies.min() / 2) + np.log(2)
        positive = log_gaps[np.isfinite(log_gaps)]

        def unnormalized(log_alpha: float) -> Array:
            return np.exp(-np.exp(log_alpha + log_gaps))

        def excess(log_alpha: float) -> float:
            return effective_size(unnormalized(log_alpha)) - size

        # At these two ends the weights have reached their limits, to rounding.
        low = -positive.max() - 40 if len(positive) else 0.0
        high = -positive.min() + np.log(_UNDERFLOW) if len(positive) else 0.0
        if excess(low) <= 0:
            log_alpha = low
        elif excess(high) >= 0:
            log_alpha = high
        else:
            log_alpha = brentq(excess, low, high, xtol=1e-10, maxiter=500)
        weights = unnormalized(log_alpha)
    return for_everyone(alive, weights / weights.sum(), len(energies)), float(log_alpha)


def effective_size(weights: Array) -> float:
    """How many equally weighted particles `weights` are worth."""
    return 1.0 if len(weights) == 1 else float(weights.sum() ** 2 / np.square(weights).sum())


def weighted_mean(weights: Array, swarm: Tensor, alive: Indices | None = None) -> Tensor:
    """`weights @ swarm` as a new (M,) tensor, without reading particles of zero weight.

    With `alive`, the weights are those of these particles, and all others have none.
    """
    if alive is None:
        (alive,) = weights.nonzero()
        weights = weights[alive]
    if len(alive) == 1:
        one = int(alive[0])
        return (
            torch.from_numpy(swarm.numpy()[one].copy()) if is_small(swarm) else swarm[one].clone()
        )
    # Gathering costs a copy, which pays only when few are left.
    if len(alive) <= (particles := swarm.shape[0]) // 8:
        swarm = swarm[on_device(torch.from_numpy(alive), swarm.device)]
    elif len(alive) < particles:
        weights = for_everyone(alive, weights, particles)
    # Subnormal numbers add nothing, and slow the product many times over.
    weights = np.where(weights > torch.finfo(swarm.dtype).eps ** 3, weights, 0.0)
    row = torch.from_numpy(weights if swarm.dtype == torch.float64 else weights.astype(np.float32))
    return (row if swarm.is_cpu else on_device(row, swarm.device)) @ swarm


def small_mean(weights: Array, swarm: Tensor, alive: Indices | None) -> Tensor:
    """`weighted_mean` of a small, finite swarm, in a third of the time. It rounds otherwise."""
    points = swarm.numpy() if alive is None else swarm.numpy()[alive]
    return torch.from_numpy(weights.dot(points).astype(points.dtype, copy=False))


def for_everyone(alive: Indices, weights: Array, length: int) -> Array:
    """The weights of the particles `alive`, among zeros for the others."""
    everyone = np.zeros(length)
    everyone[alive] = weights
    return everyone
