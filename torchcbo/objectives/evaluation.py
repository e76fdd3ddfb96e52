"""One checked evaluation: what a closure gave for some points, on the host, lower being better."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, on_host
from torchcbo.objectives.closures import call
from torchcbo.objectives.layout import Layout


@dataclass(slots=True)
class Evaluation:
    """The energies of N points.

    Attributes:
        energies: (N,) in float64, negated under `maximize`. A failed point has +inf.
        dtype: in which the objective gave them.
        leader: the index of the best point.
        failures: how many points failed.
    """

    energies: Array
    dtype: torch.dtype
    leader: int
    failures: int

    @staticmethod
    def of(energies: Array, dtype: torch.dtype = torch.float64) -> "Evaluation":
        """Take over `energies`, in which NaN too marks a failure.

        >>> Evaluation.of(np.array([2.0, np.nan, 1.0]))
        Evaluation(energies=array([ 2., inf,  1.]), dtype=torch.float64, leader=2, failures=1)
        """
        failures = 0
        if not energies[energies.argmax()] < math.inf:  # a NaN counts as the largest
            failed = ~(energies < math.inf)
            energies[failed], failures = math.inf, int(np.count_nonzero(failed))
        return Evaluation(energies, dtype, int(energies.argmin()), failures)

    @property
    def eps(self) -> float:
        """The relative precision of the energies."""
        return torch.finfo(self.dtype).eps


def evaluate(
    closure: Callable[..., Any] | None,
    points: Tensor,
    layout: Layout | None,
    maximize: bool,
    rider: Tensor | None = None,
) -> tuple[Evaluation, float]:
    """Call a closure of any kind on (N, M) `points`. `layout` is None if the space is a basis.

    The energies' transfer to the host is a step's only synchronization, so the 0-d `rider`, on the
    points' device, travels with them. Its value is returned too.
    """
    result = call(closure, points, layout)
    dtype, carried = result.dtype, 0.0
    if rider is not None and rider.device == result.device:
        result = on_host(torch.cat([result, rider[None]]))
        result, carried = result[:-1], result[-1].item()
    else:
        result = result if result.is_cpu and type(result) is Tensor else on_host(result)
        carried = 0.0 if rider is None else on_host(rider).item()
    values = (result if result.dtype == torch.float64 else result.double()).numpy()
    return Evaluation.of(-values if maximize else values.copy(), dtype), carried
