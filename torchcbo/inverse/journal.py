"""The evaluations that follow the search, kept in its checkpoint.

The work on the error bars depends on nothing but a seed, its start and the model's answers. So a
resumed job does it again, with the answers that are on file, and arrives where it had stopped.
"""

import hashlib
from collections.abc import Callable

import numpy as np
import torch

from torchcbo.driver.checkpoint import Checkpoint
from torchcbo.host import Array
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.schema import DamageError, Reader, dump, saved, stored

# A noisy model is the same one, if it is within so many times its own scatter of what was saved.
_SCATTERS = 10.0


@stored("error bars")
class Opening:
    """The `seed`; and `start`, the z at which the search had ended after so many `steps`."""

    seed: int = saved("seed")
    steps: int = saved("steps", default=0)
    start: Array | None = saved("start", "_", finite=True, default=None)


class Journal:
    """Takes over the checkpoint's `sequel`. If that can't be read, its work is done anew."""

    def __init__(self, checkpoint: Checkpoint, evaluator: Evaluator, seed: int) -> None:
        self._checkpoint, self._evaluator, self._position = checkpoint, evaluator, 0
        try:
            self._opening = Reader({}).read(Opening, checkpoint.sequel, "sequel")
            batches = zip(checkpoint.sequel["digests"], checkpoint.sequel["residuals"], strict=True)
            self._batches = [(digest, residuals.numpy()) for digest, residuals in batches]
        except (DamageError, KeyError):
            self._opening, self._batches = Opening(seed=seed), []
        evaluator.counts.remove(Purpose.ERROR_BARS)  # they count again as they are replayed
        self._publish()

    @property
    def seed(self) -> int:
        """That of the call which began the file, though it may have been given none."""
        return self._opening.seed

    def start(self, z: Array, steps: int) -> Array:
        """Where the work begins: as before if the search has not gone on, for `z` may be noisy."""
        opening = self._opening
        if opening.start is None or opening.steps != steps:
            opening.start, opening.steps, self._batches = z, steps, []
        return opening.start.copy()

    def replay(self, z: Array, evaluate: Callable[[Array], Array]) -> Array | None:
        """The residuals of the next batch, if they are on file. `evaluate` checks the first."""
        if self._position == len(self._batches):
            return None
        digest, residuals = self._batches[self._position]
        if digest != _digest(z) or not (self._position or _still_holds(residuals, z, evaluate)):
            del self._batches[self._position :]
            return None
        self._position += 1
        self._evaluator.counts.add(Purpose.ERROR_BARS, len(z), int(np.isnan(residuals[:, 0]).sum()))
        return residuals

    def add(self, z: Array, residuals: Array) -> None:
        self._batches.append((_digest(z), residuals))
        self._position = len(self._batches)
        if self._evaluator.is_first_rank:
            self._publish()
            self._checkpoint.save_if_due()

    def save(self) -> None:
        if self._evaluator.is_first_rank and self._batches:
            self._publish()
            self._checkpoint.save()

    def _publish(self) -> None:
        self._checkpoint.sequel = dump(self._opening) | {
            "digests": [digest for digest, _ in self._batches],
            "residuals": [torch.from_numpy(residuals) for _, residuals in self._batches],
        }


def _digest(z: Array) -> str:
    return hashlib.sha256(z.tobytes()).hexdigest()[:16]


def _still_holds(residuals: Array, z: Array, evaluate: Callable[[Array], Array]) -> bool:
    """Whether model, data and error are the same. The search's own check passes small changes."""
    now = evaluate(z)
    if np.array_equal(now, residuals, equal_nan=True):
        return True
    return bool(np.linalg.norm(now - residuals) <= _SCATTERS * np.linalg.norm(now - evaluate(z)))
