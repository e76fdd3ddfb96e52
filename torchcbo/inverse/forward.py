"""The user's model, as a counted map from standard coordinates to weighted residuals."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.prior import USE_A_FIELD, Prior
from torchcbo.objectives.energies import as_tensor
from torchcbo.objectives.ranks import Ranks, watching_ranks
from torchcbo.objectives.terms import Terms


class Unfinished(Exception):
    """The work can't go on. The text says why, for the result's message."""


def energies(z: Array, residuals: Array) -> Array:
    """The negative log posterior of (..., dim) and (..., D); infinite where the model failed."""
    values = (np.square(z).sum(axis=-1) + np.square(residuals).sum(axis=-1)) / 2
    return np.where(np.isnan(values), math.inf, values)


class Forward:
    """Maps z (N, dim) to residuals (N, D). `batch` is the most that the model is given at once."""

    def __init__(
        self, model: Callable[[Tensor], Any], data: Measurements, prior: Prior, batch: int
    ) -> None:
        self.model, self.data, self.prior, self.batch = model, data, prior, batch
        self.evaluations = 0
        self._budget = self._deadline = math.inf
        self._teams: set[Ranks] = set()
        self._precision = prior.dtype

    def __call__(self, z: Array) -> Array:
        if self.evaluations + len(z) > self._budget:
            raise Unfinished("Budget used: raise max_evaluations.")
        rows = [np.empty((0, self.data.count))]
        for first in range(0, len(z), self.batch):
            if self._is_late():
                raise Unfinished("Time is up: raise max_seconds.")
            rows.append(self._residuals(z[first : first + self.batch]))
        return np.concatenate(rows)

    def terms(self, swarm: Tensor) -> Terms:
        """The negative log posterior, as an objective for `minimize`."""
        z = self.prior.standardized(swarm)
        residuals = torch.from_numpy(np.hstack([self._residuals(z), z]))
        return Terms(residuals=residuals.to(self._precision))  # which tells it of the rounding

    @contextmanager
    def within(self, budget: float, deadline: float = math.inf, batch: int = 0) -> Iterator[None]:
        """Limit the count of `evaluations` and the time, and end the model's workers afterwards."""
        self._budget, self._deadline, self.batch = budget, deadline, batch or self.batch
        with watching_ranks(self._teams):
            yield

    def _is_late(self) -> bool:
        if self._deadline == math.inf:
            return False
        late = time.monotonic() >= self._deadline
        for team in self._teams:  # clocks differ, but the ranks must stop together
            late = bool(team.gather(torch.tensor([late], dtype=torch.int32)).any())
        return late

    def _residuals(self, z: Array) -> Array:
        self.evaluations += len(z)
        with torch.no_grad():
            result = self.model(self.prior.points(z))  # a copy, which the model may write to
        if isinstance(result, Terms):
            raise ValueError(
                "model must return predictions of the data, and not Terms: a Gaussian can't "
                f"respect constraints. {USE_A_FIELD} Or give an equation as one more datum."
            )
        predictions = as_tensor(result, allow_complex=True)
        if predictions is None:
            raise TypeError(
                f"model must return a tensor or an array of predictions, got "
                f"{type(result).__name__}. Join several with torch.cat, as in data."
            )
        if predictions.real.element_size() <= 4:
            self._precision = torch.float32
        return self.data.residuals(predictions, len(z))
