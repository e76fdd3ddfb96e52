"""Whether chains have mixed: the rank-normalized split R-hat, and effective sample sizes.

All are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and ArviZ's defaults.
"""

import math

import numpy as np

from torchcbo.host import Array

# Halves of shorter chains have no variance.
SHORTEST = 4
# The numbers that are ranked at once, which bounds the memory.
_BLOCK = 2**20
# The tails are what lies beyond these quantiles.
_TAILS = (0.05, 0.95)


def diagnose(draws: np.ndarray) -> tuple[Array, Array, Array]:
    """The bulk's effective sizes, R-hats and the tails' sizes, (M,), of (chains, length, M)."""
    chains, length, dim = draws.shape
    sizes, r_hats, tail_sizes = np.full((3, dim), math.nan)
    if length < SHORTEST:
        return sizes, r_hats, tail_sizes
    width, half = max(1, _BLOCK // (chains * length)), length // 2
    for first in range(0, dim, width):
        columns = slice(first, first + width)
        block = np.moveaxis(draws[..., columns], -1, 0).astype(np.float64, order="C")
        halves = np.concatenate([block[..., :half], block[..., -half:]], axis=1)
        bulk = _scores(halves)
        tails = _scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        quantiles = np.quantile(block, _TAILS, axis=(1, 2), keepdims=True)
        with np.errstate(all="ignore"):
            fixed = np.ptp(halves, axis=(1, 2)) == 0
            sizes[columns] = np.where(fixed, 2 * chains * half, _effective_size(bulk))
            r_hats[columns] = np.where(fixed, 1.0, np.fmax(_r_hat(bulk), _r_hat(tails)))
            low, high = (_effective_size(1.0 * (halves <= edge)) for edge in quantiles)
            tail_sizes[columns] = np.where(fixed, 2 * chains * half, np.fmin(low, high))
    return sizes, r_hats, tail_sizes


def _scores(values: Array) -> Array:
    """The normal quantiles of the ranks of (M, chains, length), over all chains together."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    flat = values.reshape(len(values), -1)
    return ndtri((rankdata(flat, axis=1) - 3 / 8) / (flat.shape[1] + 1 / 4)).reshape(values.shape)


def _variances(values: Array) -> tuple[Array, Array]:
    """The variance within chains, and that of all chains together."""
    between = values.mean(axis=2).var(axis=1, ddof=1)
    return values.var(axis=2, ddof=1).mean(axis=1), values.var(axis=2).mean(axis=1) + between


def _r_hat(values: Array) -> Array:
    within, total = _variances(values)
    return np.sqrt(total / within)


def _effective_size(values: Array) -> Array:
    """Sums correlations in pairs for as long as those are positive, as Geyer (1992) does."""
    from scipy import fft

    dim, chains, length = values.shape
    padded = fft.next_fast_len(2 * length, real=True)
    power = np.abs(fft.rfft(values - values.mean(axis=2, keepdims=True), padded)) ** 2
    covariances = fft.irfft(power.mean(axis=1), padded)[:, :length] / length
    within, total = _variances(values)
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    lags = 2 * max((length - 1) // 2, 1)
    pairs = correlations[:, :lags].reshape(dim, -1, 2).sum(axis=2)
    pairs[:, -1] = 0  # the sum ends here at the latest
    summed = np.minimum.accumulate(pairs, axis=1).clip(min=0)
    next_lag = correlations[np.arange(dim), 2 * np.count_nonzero(summed, axis=1)]
    time = 2 * summed.sum(axis=1) - 1 + next_lag.clip(min=0)
    return chains * length / np.maximum(time, 1 / math.log10(chains * length))
