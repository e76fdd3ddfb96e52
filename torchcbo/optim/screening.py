"""Bring a swarm's energies to the host, and decide whether a step can be taken on them.

Both functions only read the optimizer's `state`, so that a refused step leaves it whole.
"""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.optim.errors import SearchError
from torchcbo.optim.host import is_small, on_host
from torchcbo.optim.weights import Array


def fetch(result: Tensor, state: dict[str, Any], maximize: bool) -> tuple[Array, float]:
    """The energies, lower being better, and the last swarm's distance from the origin."""
    variance, consensus = state["variance"], state["consensus"]
    if result.is_cpu and is_small(consensus):
        point = consensus.numpy()
        squared, norm = variance.item(), math.sqrt(point.dot(point))
    else:  # One transfer, which is the step's only synchronization.
        both = torch.stack([variance, torch.linalg.vector_norm(consensus)])
        if result.device == both.device:
            result, both = on_host(torch.cat([result, both])).split([len(result), 2])
        else:
            result, both = on_host(result), on_host(both)
        squared, norm = both.tolist()
    values = (result if result.dtype == torch.float64 else result.double()).numpy()
    size = (math.sqrt(squared) + norm) / math.sqrt(consensus.numel())
    return (-values if maximize else values.copy()), size


def screen(
    energies: Array, size: float, state: dict[str, Any], maximize: bool, has_sigma: bool
) -> tuple[int, int]:
    """Set failed energies to +inf, or refuse the step. Returns (best index, failures)."""
    if not size < state["size_limit"]:
        raise SearchError(
            f"The swarm is diverging: its coefficients have reached {size:.1e}. The objective "
            "may be unbounded: check its sign and maximize=, or give bounds."
            + (" Or the noise is too strong: lower sigma." if has_sigma else "")
        )
    leader, failures = int(energies.argmin()), 0  # a NaN would be the leader
    if not -math.inf < energies[leader] <= energies[energies.argmax()] < math.inf:
        finite = np.isfinite(energies)
        failures = len(energies) - int(np.count_nonzero(finite))
        if (energies == -np.inf).any():
            raise SearchError(
                f"Particle {int((energies == -np.inf).argmax())} has an infinitely good "
                f"energy, {'+' if maximize else '-'}inf: the objective is unbounded, or "
                "it overflowed. Give bounds, or return NaN for a point that can't be evaluated."
            )
        if failures == len(energies):
            raise SearchError(
                f"All {failures} energies are non-finite (NaN or infinite), so there is no "
                "consensus to form. Check the objective, or start where it is finite with "
                "init, a smaller scale or bounds."
            )
        if not state["failures"]:
            warnings.warn(
                f"{failures} of {len(energies)} energies are non-finite (NaN or infinitely "
                "bad). Such particles get weight zero, and are counted in optimizer.failures; "
                "this is the only warning.",
                RuntimeWarning,
                stacklevel=4,
            )
        energies[~finite] = np.inf
        leader = int(energies.argmin())
    return leader, failures
