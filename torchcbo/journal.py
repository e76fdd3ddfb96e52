"""The evaluations outside a search, kept in its checkpoint.

The work on error bars or levels depends on nothing but a seed, its start and the model's answers.
So a resumed job does it again, with the answers that are on file, and arrives where it had stopped.
"""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.archive import REMEDY, resuming_from
from torchcbo.host import Array
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.schema import member

# A noisy model is the same one, if it is within so many times its own scatter of what was saved.
_SCATTERS = 10.0
# A model whose outputs have changed by more than this share is another one.
_ANOTHER = 1e-3
# So many points of the first batch are evaluated again to tell.
_CHECKED = 3
# In the place of the digest of a batch that is only counted.
_DROPPED = ""

Evaluate = Callable[[Array], Array]


class Keeper(Protocol):
    """A checkpoint, or a part of one. What is put in `sequel` is saved with it."""

    name: Path
    sequel: Any

    def save(self) -> None: ...
    def save_if_due(self) -> None: ...


class Journal:
    """Takes over the checkpoint's `sequel`, and saves it however its `with` block ends.

    Without a checkpoint it keeps nothing. A journal that is the file's only `witness` of the model
    refuses another one. Any other journal just begins anew. That `of_level` counts batches even if
    the work takes another course, as it does when the level below has gone on.

    Attributes:
        seed: that of the call which began the file, though it may have been given none.
    """

    def __init__(
        self,
        checkpoint: Keeper | None,
        evaluator: Evaluator,
        seed: int = 0,
        witness: bool = False,
        of_level: bool = False,
    ) -> None:
        self._checkpoint, self._evaluator, self._position = checkpoint, evaluator, 0
        self._has_grown, self._is_witness = False, witness
        self._of_level, self._is_checked = of_level, False
        self._notes: dict[str, Any] = {"seed": seed, "steps": None, "start": None, "batches": []}
        if checkpoint is not None:
            if saved := checkpoint.sequel:
                with resuming_from(checkpoint.name):
                    self._notes = {key: member(saved, key, "its journal") for key in self._notes}
                self._notes["before"] = saved.get("before", 0)
            checkpoint.sequel = self._notes
            evaluator.counts.remove(Purpose.ERROR_BARS)  # they count again as they are replayed
        self.seed: int = self._notes["seed"]
        self._batches: list[tuple[str, Tensor]] = self._notes["batches"]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._checkpoint is not None and self._evaluator.is_first_rank and self._has_grown:
            self._checkpoint.save()

    @property
    def began_before_search(self) -> bool:
        """Whether there are batches on file that came before the call of `start`."""
        return bool(self._batches and (self._notes["steps"] is None or self._notes.get("before")))

    def start(self, z: Array, steps: int) -> Array:
        """Where the work goes on after a search of so many `steps`: as before, if the search has
        not gone on, for `z` may be noisy."""
        if self._notes["steps"] != steps:
            self._notes.update(start=torch.from_numpy(z), steps=steps, before=self._position)
            del self._batches[self._position :]
        return self._notes["start"].numpy().copy()

    def outputs(self, z: Array, evaluate: Evaluate, again: Evaluate) -> Array:
        """Those of the next batch: from the file, or else from `evaluate`, and then kept.

        `again` evaluates without counting. It checks the first batch on file against the model.
        """
        while self._position < len(self._batches):
            digest, saved = self._batches[self._position]
            outputs = saved.numpy()
            if digest == _DROPPED:
                self._replay(outputs)
            elif digest == _digest(z) and (
                self._is_checked or self._still_holds(outputs, z, again)
            ):
                self._is_checked = True
                return self._replay(outputs)
            else:
                rest = self._batches[self._position :] if self._of_level else []
                self._batches[self._position :] = [(_DROPPED, old[:, :1]) for _, old in rest]
        outputs = evaluate(z)
        if self._checkpoint is not None:
            self._batches.append((_digest(z), torch.from_numpy(outputs)))
            self._position, self._has_grown = len(self._batches), True
            if self._evaluator.is_first_rank:
                self._checkpoint.save_if_due()
        return outputs

    def _replay(self, outputs: Array) -> Array:
        self._position += 1
        failures = int(np.isnan(outputs[:, 0]).sum())
        self._evaluator.counts.add(Purpose.ERROR_BARS, len(outputs), failures)
        return outputs

    def _still_holds(self, saved: Array, z: Array, evaluate: Evaluate) -> bool:
        """Whether model, data and error are the same. The search's check passes small changes."""
        saved, z = saved[:_CHECKED], z[:_CHECKED]
        now = evaluate(z)
        if np.array_equal(now, saved, equal_nan=True):
            return True
        change = math.sqrt(np.nansum(np.square(now - saved)))
        if 0 < change <= _SCATTERS * math.sqrt(np.nansum(np.square(now - evaluate(z)))):
            return True
        is_another = change > _ANOTHER * math.sqrt(np.nansum(np.square(saved)))
        if is_another and self._is_witness and self._checkpoint is not None:
            raise ValueError(
                f"Can't resume from {self._checkpoint.name}. The checkpoint belongs to another "
                f"problem: the model, the data or the error has changed. {REMEDY}"
            )
        return not change and not np.isnan(now - saved).all()  # only other points have failed


def _digest(z: Array) -> str:
    return hashlib.sha256(z.tobytes()).hexdigest()[:16]
