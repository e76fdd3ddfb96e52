"""The user's model, as a counted map from standard coordinates to weighted residuals."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.prior import USE_A_FIELD, Prior
from torchcbo.journal import Journal
from torchcbo.objectives.energies import as_tensor
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.objectives.observing import is_observing
from torchcbo.objectives.terms import Terms

# The search's energies may differ from these by this share, if it has them in single precision.
_ROUNDING = 1e-5
# Unless `particles` says otherwise, the most rows in one call of the model.
_BATCH = 32
OUT_OF_BUDGET = "Budget used: raise max_evaluations."


class Unfinished(Exception):
    """The work can't go on. The text says why, for the result's message."""


class OutOfLimits(Unfinished):
    """The evaluations or the time have run out."""


class Forward:
    """Maps z (N, dim) to residuals (N, D). `batch` is the most that the model is given at once.

    So many points as there are `workers` take no longer than one.
    """

    def __init__(
        self, model: Callable[[Tensor], Any], data: Measurements, prior: Prior, workers: int = 1
    ) -> None:
        self.model, self.data, self.prior, self.workers = model, data, prior, workers
        self.batch = workers if workers > 1 else _BATCH
        self.evaluator, self._purpose = Evaluator(), Purpose.ERROR_BARS
        self._journal = Journal(None, self.evaluator)
        self.show: Callable[[int], object] | None = None  # is told the count after each batch
        self._precision = prior.dtype
        self._lowest = math.inf, np.zeros(prior.dim), np.full(data.count, math.nan)
        self._offsets: Callable[[Array], Array | float] = lambda _: 0.0

    @property
    def evaluations(self) -> int:
        """Of the search, and of all that has followed it."""
        return self.evaluator.evaluations

    def __call__(self, z: Array) -> Array:
        if len(z) > self.evaluator.remaining:
            raise OutOfLimits(OUT_OF_BUDGET)
        rows = [np.empty((0, self.data.count))]
        for first in range(0, len(z), self.batch):
            points = z[first : first + self.batch]
            rows.append(self._journal.outputs(points, self._batch, self.again))
            if self.show:
                self.show(self.evaluations)
        return np.concatenate(rows) + self._offsets(z)

    def corrected(self, offsets: Callable[[Array], Array]) -> "Forward":
        """The same, with the same counts, but for residuals plus `offsets` of the points."""
        view = copy.copy(self)
        view._offsets = offsets  # noqa: SLF001
        return view

    def sibling(self, model: Callable[[Tensor], Any]) -> "Forward":
        """That of another `model` in the same job, with counts of its own."""
        other = Forward(model, self.data, self.prior, self.workers)
        other.evaluator = self.evaluator.sibling()
        return other

    def again(self, z: Array) -> Array:
        """The residuals of points from before a resume. Like an unbroken job, it counts none."""
        return self._evaluate(z, Purpose.RESUME)

    def terms(self, likelihood: Likelihood, swarm: Tensor) -> Terms:
        """The negative log posterior, as an objective for the search."""
        z = self.prior.standardized(swarm)
        residuals = self._residuals(self.prior.points(z))
        energies = likelihood.energies(z, residuals)
        if energies[row := energies.argmin()] < self._lowest[0] and not is_observing():
            self._lowest = energies[row], z[row], residuals[row]
        roots = torch.from_numpy(np.hstack([likelihood.roots(residuals), likelihood.pull(z)]))
        return Terms(residuals=roots.to(self._precision))  # which tells it of the rounding

    def lowest(self, best: Tensor, energy: float) -> tuple[Array, Array]:
        """The z and residuals of the search's `best` point; evaluated only just after a resume."""
        if self._lowest[0] > energy * (1 + _ROUNDING) + _ROUNDING:
            z = self.prior.standardized(best)
            self._lowest = energy, z, self.again(z[None])[0]
        return self._lowest[1:]

    @contextmanager
    def within(
        self, purpose: Purpose, budget: float, deadline: float = math.inf, batch: int = 0
    ) -> Iterator[None]:
        """Limit the count of `evaluations` and the time, and end the model's workers afterwards."""
        self._purpose, self.batch = purpose, batch or self.batch
        with self.evaluator.within(budget, deadline):
            yield

    @contextmanager
    def at_most(self, evaluations: float) -> Iterator[None]:
        """Allow a part of the work only so many of the evaluations that are left."""
        budget = self.evaluator.budget
        self.evaluator.budget = min(budget, self.evaluations + evaluations)
        try:
            yield
        finally:
            self.evaluator.budget = budget

    @contextmanager
    def keeping(self, journal: Journal) -> Iterator[None]:
        """Replay what is in the journal, add to it, and save it however the block ends."""
        before, self._journal = self._journal, journal
        try:
            with journal:
                yield
        finally:
            self._journal = before

    def _batch(self, z: Array) -> Array:
        if len(z) > self.evaluator.remaining:  # the journal has just counted what it dropped
            raise OutOfLimits(OUT_OF_BUDGET)
        if self.evaluator.is_late():
            raise OutOfLimits("Time is up: raise max_seconds.")
        return self._evaluate(z, self._purpose)

    def _evaluate(self, z: Array, purpose: Purpose) -> Array:
        table = self.evaluator.evaluate(self._misfit, self.prior.points(z), purpose)[0].table
        return np.where(np.isfinite(table), table, math.nan)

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
