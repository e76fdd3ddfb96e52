"""Gibbs weights, from float64 energies on the host in which a failed particle has +inf."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[np.float64]

# exp(-x) is exactly zero in float64 beyond this.
_UNDERFLOW = 746.0


def gibbs_weights(energies: Array, alpha: float) -> Array:
    """exp(-alpha * energies), normalized.

    >>> gibbs_weights(np.array([7.0, 7.0, 7.1, np.inf]), alpha=1e9).tolist()
    [0.5, 0.5, 0.0, 0.0]
    """
    # Subtract before multiplying: at alpha = 1e9 the product would round the differences away.
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        exponents = alpha * (energies - energies.min()) if alpha else 0 * energies
        alive = np.flatnonzero(exponents < _UNDERFLOW)
        return _normalized(np.exp(-exponents[alive]), alive, len(energies))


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
        return _normalized(unnormalized(log_alpha), alive, len(energies)), float(log_alpha)


def effective_size(weights: Array) -> float:
    """How many equally weighted particles `weights` are worth."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def weighted_mean(weights: Array, swarm: Tensor) -> Tensor:
    """`weights @ swarm` as a new (M,) tensor, without reading particles of zero weight."""
    alive = np.flatnonzero(weights)
    if len(alive) == 1:
        return swarm[int(alive[0])].clone()
    # Gathering costs a copy, which pays only when few are left.
    if len(alive) <= len(swarm) // 8:
        swarm = swarm[torch.from_numpy(alive).to(swarm.device, non_blocking=True)]
        weights = weights[alive]
    # Subnormal numbers add nothing, and slow the product many times over.
    weights = np.where(weights > torch.finfo(swarm.dtype).eps ** 3, weights, 0.0)
    return torch.from_numpy(weights).to(swarm.device, swarm.dtype, non_blocking=True) @ swarm


def _normalized(values: Array, where: NDArray[np.intp], length: int) -> Array:
    weights = np.zeros(length)
    weights[where] = values / values.sum()
    return weights
