"""The evaluations outside a search, kept in its checkpoint.

The work on error bars or levels depends on nothing but a seed, its start and the model's answers.
So a resumed job does it again, with the answers that are on file, and arrives where it had stopped.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.archive import resuming_from
from torchcbo.host import Array
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.schema import member

# A noisy model is the same one, if it is within so many times its own scatter of what was saved.
_SCATTERS = 10.0

Evaluate = Callable[[Array], Array]


class Keeper(Protocol):
    """A checkpoint, or a part of one. What is put in `sequel` is saved with it."""

    name: Path
    sequel: Any

    def save(self) -> None: ...
    def save_if_due(self) -> None: ...


class Journal:
    """Takes over the checkpoint's `sequel`, and saves it however its `with` block ends.

    Without a checkpoint it keeps nothing.

    Attributes:
        seed: that of the call which began the file, though it may have been given none.
    """

    def __init__(self, checkpoint: Keeper | None, evaluator: Evaluator, seed: int = 0) -> None:
        self._checkpoint, self._evaluator, self._position = checkpoint, evaluator, 0
        self._has_grown = False
        self._notes: dict[str, Any] = {"seed": seed, "steps": None, "start": None, "batches": []}
        if checkpoint is not None:
            if saved := checkpoint.sequel:
                with resuming_from(checkpoint.name):
                    self._notes = {key: member(saved, key, "its journal") for key in self._notes}
            checkpoint.sequel = self._notes
            evaluator.counts.remove(Purpose.ERROR_BARS)  # they count again as they are replayed
        self.seed: int = self._notes["seed"]
        self._batches: list[tuple[str, Tensor]] = self._notes["batches"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._checkpoint is not None and self._evaluator.is_first_rank and self._has_grown:
            self._checkpoint.save()

    def start(self, z: Array, steps: int) -> Array:
        """Where the work begins: as before if the search has not gone on, for `z` may be noisy."""
        if self._notes["steps"] != steps:
            self._notes.update(start=torch.from_numpy(z), steps=steps)
            self._batches.clear()
        return self._notes["start"].numpy().copy()

    def outputs(self, z: Array, evaluate: Evaluate, again: Evaluate) -> Array:
        """Those of the next batch: from the file, or else from `evaluate`, and then kept.

        `again` evaluates without counting. It checks the first batch on file against the model.
        """
        if self._position < len(self._batches):
            digest, saved = self._batches[self._position]
            outputs = saved.numpy()
            if digest == _digest(z) and (self._position or _still_holds(outputs, z, again)):
                self._position += 1
                failures = int(np.isnan(outputs[:, 0]).sum())
                self._evaluator.counts.add(Purpose.ERROR_BARS, len(z), failures)
                return outputs
            del self._batches[self._position :]
        outputs = evaluate(z)
        if self._checkpoint is not None:
            self._batches.append((_digest(z), torch.from_numpy(outputs)))
            self._position, self._has_grown = len(self._batches), True
            if self._evaluator.is_first_rank:
                self._checkpoint.save_if_due()
        return outputs


def _digest(z: Array) -> str:
    return hashlib.sha256(z.tobytes()).hexdigest()[:16]


def _still_holds(residuals: Array, z: Array, evaluate: Evaluate) -> bool:
    """Whether model, data and error are the same. The search's own check passes small changes."""
    now = evaluate(z)
    if np.array_equal(now, residuals, equal_nan=True):
        return True
    return bool(np.linalg.norm(now - residuals) <= _SCATTERS * np.linalg.norm(now - evaluate(z)))
