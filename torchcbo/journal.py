"""The evaluations outside a search, kept in its checkpoint.

The work on error bars or levels depends on nothing but a seed, its start and the model's answers.
So a resumed job does it again, with the answers that are on file, and arrives where it had stopped.
"""

import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.objectives.evaluator import Evaluator, Purpose

# A noisy model is the same one, if it is within so many times its own scatter of what was saved.
_SCATTERS = 10.0


class Keeper(Protocol):
    """A checkpoint, or a part of one. What is put in `sequel` is saved with it."""

    sequel: Any

    def save(self) -> None: ...
    def save_if_due(self) -> None: ...


class Journal:
    """Takes over the checkpoint's `sequel`.

    Attributes:
        seed: that of the call which began the file, though it may have been given none.
    """

    def __init__(self, checkpoint: Keeper, evaluator: Evaluator, seed: int) -> None:
        self._checkpoint, self._evaluator, self._position = checkpoint, evaluator, 0
        self._has_grown = False
        saved = checkpoint.sequel or {"seed": seed, "steps": None, "start": None, "batches": []}
        self.seed: int = saved["seed"]
        self._steps, self._start = saved["steps"], saved["start"]
        self._batches: list[tuple[str, Tensor]] = saved["batches"]
        evaluator.counts.remove(Purpose.ERROR_BARS)  # they count again as they are replayed
        self._publish()

    def start(self, z: Array, steps: int) -> Array:
        """Where the work begins: as before if the search has not gone on, for `z` may be noisy."""
        if self._steps != steps:
            self._start, self._steps = torch.from_numpy(z), steps
            self._batches.clear()
            self._publish()
        return self._start.numpy().copy()

    def replay(self, z: Array, evaluate: Callable[[Array], Array]) -> Array | None:
        """The residuals of the next batch, if they are on file. `evaluate` checks the first."""
        if self._position == len(self._batches):
            return None
        digest, saved = self._batches[self._position]
        residuals = saved.numpy()
        if digest != _digest(z) or not (self._position or _still_holds(residuals, z, evaluate)):
            del self._batches[self._position :]
            return None
        self._position += 1
        self._evaluator.counts.add(Purpose.ERROR_BARS, len(z), int(np.isnan(residuals[:, 0]).sum()))
        return residuals

    def add(self, z: Array, residuals: Array) -> None:
        self._batches.append((_digest(z), torch.from_numpy(residuals)))
        self._position, self._has_grown = len(self._batches), True
        if self._evaluator.is_first_rank:
            self._checkpoint.save_if_due()

    def save(self) -> None:
        if self._evaluator.is_first_rank and self._has_grown:
            self._checkpoint.save()

    def _publish(self) -> None:
        self._checkpoint.sequel = {
            "seed": self.seed,
            "steps": self._steps,
            "start": self._start,
            "batches": self._batches,
        }


def _digest(z: Array) -> str:
    return hashlib.sha256(z.tobytes()).hexdigest()[:16]


def _still_holds(residuals: Array, z: Array, evaluate: Callable[[Array], Array]) -> bool:
    """Whether model, data and error are the same. The search's own check passes small changes."""
    now = evaluate(z)
    if np.array_equal(now, residuals, equal_nan=True):
        return True
    return bool(np.linalg.norm(now - residuals) <= _SCATTERS * np.linalg.norm(now - evaluate(z)))
