"""The user's model, as a counted map from standard coordinates to weighted residuals."""

import math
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
from torchcbo.objectives.evaluator import Evaluator, Purpose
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
        self.evaluator, self._purpose = Evaluator(), Purpose.ERROR_BARS
        self._precision = prior.dtype

    @property
    def evaluations(self) -> int:
        """Of the search, and of all that has followed it."""
        return self.evaluator.evaluations

    def __call__(self, z: Array) -> Array:
        if len(z) > self.evaluator.remaining:
            raise Unfinished("Budget used: raise max_evaluations.")
        rows = [np.empty((0, self.data.count))]
        for first in range(0, len(z), self.batch):
            if self.evaluator.is_late():
                raise Unfinished("Time is up: raise max_seconds.")
            points = self.prior.points(z[first : first + self.batch])
            table = self.evaluator.evaluate(self._misfit, points, self._purpose)[0].table
            rows.append(np.where(np.isfinite(table), table, math.nan))
        return np.concatenate(rows)

    def terms(self, swarm: Tensor) -> Terms:
        """The negative log posterior, as an objective for `minimize`."""
        z = self.prior.standardized(swarm)
        residuals = torch.from_numpy(np.hstack([self._residuals(self.prior.points(z)), z]))
        return Terms(residuals=residuals.to(self._precision))  # which tells it of the rounding

    @contextmanager
    def within(
        self, purpose: Purpose, budget: float, deadline: float = math.inf, batch: int = 0
    ) -> Iterator[None]:
        """Limit the count of `evaluations` and the time, and end the model's workers afterwards."""
        self._purpose, self.batch = purpose, batch or self.batch
        with self.evaluator.within(budget, deadline):
            yield

    def _misfit(self, points: Tensor) -> Terms:
        return Terms(residuals=self._residuals(points.clone()))

    def _residuals(self, points: Tensor) -> Array:
        """The model may write to `points`."""
        result = self.model(points)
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
        return self.data.residuals(predictions, len(points))
