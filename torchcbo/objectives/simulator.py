"""A simulator of one point as a batched objective."""

import builtins
import math
import pickle
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.host import on_device
from torchcbo.objectives import worker
from torchcbo.objectives.energies import as_tensor
from torchcbo.objectives.failures import Failure, Warner
from torchcbo.objectives.first_call import Batched
from torchcbo.objectives.pool import Pool
from torchcbo.objectives.rows import Rows, join
from torchcbo.objectives.terms import Terms

Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


def per_particle(
    function: Callable[[Any], Any],
    *,
    values: Callable[[Tensor], Any] | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    map: Map = builtins.map,
    on_error: Literal["raise", "fail"] = "raise",
) -> "Simulator":
    """An objective that calls `function` on each particle: here, in `workers`, or through `map`.

    Args:
        function: maps its own copy of one point, an (M,) numpy array, to a number, to `Terms`
            or to an array of predictions.
        values: maps the swarm to what `function` gets a row of instead, such as `field.on(x)`.
            It runs in this process. If it returns a tuple, `function` gets a tuple of rows.
        workers: the number of processes to run `function` in, which may be a lambda. They end
            with `minimize`, or with the objective's `close()`, `with` block or life.
        timeout: the seconds that one call may take. Without `workers` it starts one.
        map: anything like the built-in, such as a thread pool's or a cluster executor's. It may
            return results in any order, or futures of them.
        on_error: if `function` raises, or its worker dies or overruns, "raise" stops the step with
            an error that names the particle; "fail" gives that particle NaN, and so no weight.

    >>> import numpy as np
    >>> per_particle(np.linalg.norm)(torch.tensor([[3.0, 4.0], [0.0, 1.0]])).tolist()
    [5.0, 1.0]
    """
    for name, value, remedy in (
        ("function", function, ""),
        ("map", map, " Pass its .map method."),
        ("values", torch.clone if values is None else values, " Pass e.g. basis.on(points)."),
    ):
        if not callable(value):
            raise TypeError(f"{name} must be callable, got {type(value).__name__}.{remedy}")
    if on_error not in ("raise", "fail"):
        raise ValueError(f"on_error must be 'raise' or 'fail', got {on_error!r}.")
    if workers is None and timeout is None:
        return Simulator(function, values, map, on_error)
    if map is not builtins.map:
        raise ValueError(
            "workers= and timeout= start processes of their own, so they can't go with map=. "
            "Leave out one or the other."
        )
    size = 1 if workers is None else checks.count("workers", workers)
    seconds = math.inf if timeout is None else checks.number("timeout", timeout, above=0)
    return Simulator(function, values, Pool(size, seconds), on_error)


@dataclass(eq=False)
class Simulator(Batched):
    """What `per_particle` returns: a function of (N, M) swarms, which may own processes."""

    function: Callable[[Any], Any]
    values: Callable[[Tensor], Any] | None
    runner: Map | Pool
    on_error: str
    _warner: Warner = field(default_factory=Warner, repr=False)
    _usual: Rows | None = field(default=None, repr=False)

    def __call__(self, swarm: Tensor) -> Tensor | Terms:
        if not isinstance(swarm, Tensor):
            swarm = checks.tensor("swarm", swarm)
        if swarm.ndim != 2:
            raise ValueError(f"The swarm must have shape (N, M), got {tuple(swarm.shape)}.")
        if not len(swarm):
            return self._usual.result() if self._usual is not None else swarm.new_empty(0)
        with torch.no_grad():
            inputs = swarm if self.values is None else self.values(swarm)
        items = list(enumerate(_unstacked(inputs, len(swarm))))
        blocks = {}
        with closing(self._outcomes(items)) as outcomes:
            for index, outcome in outcomes:
                blocks[index] = self._row(index, outcome)
        if len(blocks) != len(items):
            raise RuntimeError(
                f"map gave results for {len(blocks)} of {len(items)} particles. "
                "It must apply its function to every item."
            )
        rows = join(dict(sorted(blocks.items())), "particle", self._usual)
        self._usual = rows.failed(0)
        result = rows.result()
        if isinstance(result, Tensor) and result.ndim == 1 and not result.is_complex():
            return on_device(result.double(), swarm.device)
        return rows.changed(lambda part: on_device(part, swarm.device)).result()

    def close(self) -> None:
        """End the workers, if there are any. Another call starts new ones."""
        if isinstance(self.runner, Pool):
            self.runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _outcomes(self, items: list[tuple[int, Any]]) -> Generator[tuple[int, Any]]:
        if isinstance(self.runner, Pool):
            yield from self.runner.run(self.function, items)
            return
        try:
            for outcome in self.runner(_Task(self.function), items):
                yield outcome.result() if hasattr(outcome, "result") else outcome
        except BrokenExecutor as error:
            raise type(error)(
                "A process of map's pool died, and that breaks the whole pool. With workers= in "
                "place of map=, and on_error='fail', a crash fails only its own particle."
            ) from error
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            if "pickle" in str(error) or "local object" in str(error):
                error.add_note("With workers= in place of map=, the function may be a lambda.")
            raise

    def _row(self, index: int, outcome: Any) -> Rows:
        if isinstance(outcome, Failure):
            if self.on_error == "raise":
                outcome.stop(index)
            self._warner.warn(outcome, index)
            outcome = math.nan
        try:
            return Rows.of_point(outcome, predictions=True)
        except ValueError as error:
            raise ValueError(f"The function failed on particle {index}. {error}") from None


@dataclass
class _Task:
    """What a map runs. It catches errors, because a map doesn't say which item raised."""

    function: Callable[[Any], Any]

    def __call__(self, item: tuple[int, Any]) -> tuple[int, Any]:
        index, point = item
        try:
            return index, self.function(point)
        except Exception as error:
            return index, Failure.of(worker.report(error), error)


def _unstacked(batch: Any, particles: int) -> list[Any]:
    """Each particle's own numpy copy of its row of `batch`, or a tuple of those."""
    if isinstance(batch, tuple | list) and batch:
        return list(zip(*(_unstacked(part, particles) for part in batch), strict=True))
    rows = batch if isinstance(batch, Tensor) else as_tensor(batch, allow_complex=True)
    if rows is None or rows.shape[:1] != (particles,):
        found = type(batch).__name__ if rows is None else f"shape {tuple(rows.shape)}"
        raise ValueError(
            f"values must return a tensor with a row for each of the {particles} particles, or a "
            f"tuple of such tensors, got {found}."
        )
    return [row.copy() for row in rows.numpy(force=True)]
