"""A list of models, cheapest first, and each one's share of the limits, the logs and the file."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchcbo import checks
from torchcbo.driver.limits import Limits
from torchcbo.levels.sections import Section, SectionedFile
from torchcbo.monitor.tensorboard import write_history
from torchcbo.objectives.ranks import is_first_process


@dataclass(frozen=True)
class Fidelity:
    """Number `number` of `count` models, from 1. `options` are `Job`'s, but for the checkpoint."""

    model: Callable[..., Any]
    limits: Limits
    number: int
    count: int
    options: dict[str, Any]
    file: SectionedFile | None
    deadline: float

    @property
    def is_last(self) -> bool:
        return self.number == self.count

    @property
    def title(self) -> str:
        return f"level {self.number} of {self.count}"

    def seconds_left(self) -> float:
        """For a search that begins now. Finer levels are left half of the time."""
        return (self.deadline - time.monotonic()) / (1 if self.is_last else 2)

    def section(self, name: str) -> Section | None:
        """Its part of the checkpoint for the work of this `name`."""
        return None if self.file is None else self.file.section(f"{name} {self.number}")

    @contextmanager
    def named_in_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(f"That was on {self.title}.")
            raise

    @contextmanager
    def bar(self) -> Iterator[Callable[[int], object]]:
        """Gives a function that shows the count of evaluations outside any search."""
        from tqdm.auto import tqdm

        hidden = not (checks.progress(self.options.get("progress")) and is_first_process())
        with tqdm(desc=f"{self.title}, correcting", unit=" evaluations", disable=hidden) as bar:
            yield lambda evaluations: bar.update(evaluations - bar.n)

    def log(self, history: dict[str, list[float]]) -> None:
        """Write the `history` of a level that needed no search to TensorBoard."""
        if (log_dir := self.options.get("log_dir")) is not None:
            write_history(log_dir, history["best_energy"], self.options.get("minimum"))


def unlisted(model: Any, max_evaluations: Any) -> tuple[Any, Any]:
    """A list of one model is that model, and a list of one budget is that budget."""
    model, max_evaluations = (
        one[0] if isinstance(one, list | tuple) and len(one) == 1 else one
        for one in (model, max_evaluations)
    )
    return model, max_evaluations


def reusable(space: Any) -> Any:
    """With lists for iterators, such as `net.parameters()`, which are read more than once."""
    if isinstance(space, dict):
        return {key: reusable(value) for key, value in space.items()}
    return [reusable(item) for item in space] if isinstance(space, Iterator | list) else space


def parse(
    models: list[Any] | tuple[Any, ...], limits: tuple[Any, ...], options: dict[str, Any]
) -> list[Fidelity]:
    """`limits` are the arguments of `Limits.parse`, and `options` the keywords of `Job`."""
    if not models:
        raise ValueError("The list of levels is empty. Give the models, cheapest first.")
    for number, model in enumerate(models, start=1):
        if not callable(model):
            raise TypeError(f"Level {number} must be callable, got {type(model).__name__}.")
    (budgets, *others), count = limits, len(models)
    if not isinstance(budgets, list | tuple):
        budgets = [budgets] * count
    if len(budgets) != count:
        raise ValueError(
            f"max_evaluations has {len(budgets)} entries for {count} levels. Give one number that "
            "holds for each level, or one for each; None is no limit."
        )
    checks.progress(options.get("progress"))
    parsed = [Limits.parse(budget, *others) for budget in budgets]
    deadline = time.monotonic() + parsed[0].seconds if parsed[0].seconds < math.inf else math.inf
    options = dict(options)
    path = options.pop("checkpoint", None)
    file = None if path is None else SectionedFile(path, count)
    return [
        Fidelity(model, own, number, count, _own_options(options, number, count), file, deadline)
        for number, (model, own) in enumerate(zip(models, parsed, strict=True), start=1)
    ]


def did_not_help(fidelity: Fidelity) -> str:
    """For the message."""
    return (
        f"Level {fidelity.number - 1} didn't help, so level {fidelity.number} was searched from "
        "the start. The first fails, has too small a budget, or is too unlike the second."
    )


def _own_options(options: dict[str, Any], number: int, count: int) -> dict[str, Any]:
    """The last level logs where a single model would, and the others in folders below that."""
    log_dir = options.get("log_dir")
    if number == count or log_dir is None:
        return options
    if hasattr(log_dir, "add_scalar"):
        log_dir = log_dir.get_logdir() if hasattr(log_dir, "get_logdir") else None
    if isinstance(log_dir, str | os.PathLike):
        log_dir = Path(log_dir) / f"level-{number}"
    return options | {"log_dir": log_dir, "minimum": None}
