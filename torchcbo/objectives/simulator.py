"""A simulator of one point as a batched objective."""

import builtins
import math
import traceback
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchcbo import checks
from torchcbo.host import on_device
from torchcbo.objectives.rows import Rows, join
from torchcbo.objectives.terms import Terms
from torchcbo.objectives.untried import Batched

Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


def per_particle(
    function: Callable[[np.ndarray], Any],
    *,
    map: Map = builtins.map,
    on_error: Literal["raise", "fail"] = "raise",
) -> Callable[[Tensor], Any]:
    """An objective that calls `function` on each particle, through `map`.

    Args:
        function: maps its own copy of one point, an (M,) numpy array, to a number, to `Terms`
            or to an array of predictions.
        map: anything like the built-in, such as a process pool's or a cluster executor's. It may
            return results in any order, or futures of them.
        on_error: if `function` raises, "raise" stops the step with an error that names the
            particle; "fail" gives that particle a NaN energy, and so no weight.

    >>> per_particle(np.linalg.norm)(torch.tensor([[3.0, 4.0], [0.0, 1.0]])).tolist()
    [5.0, 1.0]
    """
    for name, value in (("function", function), ("map", map)):
        if not callable(value):
            raise TypeError(
                f"{name} must be callable, got {type(value).__name__}."
                + (" Pass its .map method." if name == "map" else "")
            )
    if on_error not in ("raise", "fail"):
        raise ValueError(f"on_error must be 'raise' or 'fail', got {on_error!r}.")
    return _PerParticle(_Task(function), map, on_error)


@dataclass
class _Failure:
    summary: str
    trace: str
    error: Exception | None

    def __reduce__(self) -> tuple[Any, ...]:
        # Not every exception survives pickling, and one that doesn't can hang a pool.
        return _Failure, (self.summary, self.trace, None)


@dataclass
class _Task:
    """What a worker runs. It catches errors, because a map doesn't say which item raised."""

    function: Callable[[np.ndarray], Any]

    def __call__(self, item: tuple[int, np.ndarray]) -> tuple[int, Any]:
        index, point = item
        try:
            return index, self.function(point)
        except Exception as error:
            return index, _Failure(repr(error), traceback.format_exc(), error)


@dataclass
class _PerParticle(Batched):
    task: _Task
    map: Map
    on_error: str
    warned: bool = False
    usual: Rows | None = None

    def __call__(self, swarm: Tensor) -> Tensor | Terms:
        if not isinstance(swarm, Tensor):
            swarm = checks.tensor("swarm", swarm)
        if swarm.ndim != 2:
            raise ValueError(f"The swarm must have shape (N, M), got {tuple(swarm.shape)}.")
        items = [(index, point.copy()) for index, point in enumerate(swarm.numpy(force=True))]
        energies: dict[int, Rows] = {}
        for outcome in self.map(self.task, items):
            index, value = outcome.result() if hasattr(outcome, "result") else outcome
            energies[index] = self._energy(index, value)
        if len(energies) != len(items):
            raise RuntimeError(
                f"map gave results for {len(energies)} of {len(items)} particles. "
                "It must apply its function to every item."
            )
        rows = join(dict(sorted(energies.items())), "particle", self.usual)
        self.usual = rows.failed(0)
        result = rows.result()
        if isinstance(result, Tensor) and result.ndim == 1 and not result.is_complex():
            return on_device(result.double(), swarm.device)
        return rows.changed(lambda part: on_device(part, swarm.device)).result()

    def _energy(self, index: int, value: Any) -> Rows:
        if not isinstance(value, _Failure):
            try:
                return Rows.of_point(value, predictions=True)
            except ValueError as error:
                raise ValueError(f"The function failed on particle {index}. {error}") from None
        if self.on_error == "fail":
            if not self.warned:
                self.warned = True
                warnings.warn(
                    f"The function raised {value.summary} on particle {index}, which counts as "
                    "failed. Later errors are not reported.",
                    RuntimeWarning,
                    stacklevel=3,
                )
            return Rows.of_point(math.nan)
        failure = RuntimeError(
            f"The function raised {value.summary} on particle {index}. To count such a particle "
            "as failed and go on, pass on_error='fail'."
        )
        if value.error is None:
            failure.add_note(f"In the worker: {value.trace}")
        raise failure from value.error
