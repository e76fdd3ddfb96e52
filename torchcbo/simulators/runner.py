"""Running a simulator's calls: here, through a `map`, or in a `Pool`."""

import functools
import os
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any

from torchcbo.objectives.outputs import Outputs
from torchcbo.simulators import worker
from torchcbo.simulators.call import Call
from torchcbo.simulators.failures import Failure
from torchcbo.simulators.folders import Folders, remove_folder
from torchcbo.simulators.pool import Pool
from torchcbo.simulators.record.table import CallTable

Map = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]


@dataclass
class Task:
    """What a map runs, maybe in another process. A map may hold its results back until all are
    there, and doesn't say which item raised. So this catches errors, and commits each call.

    Attributes:
        usual: the form of an output, once that is known. Any other may turn out to be a failure.
    """

    function: Callable[[Any], Any]
    folders: Folders | None
    table: CallTable | None
    usual: Any = None
    caller: tuple[int, int] = field(default_factory=lambda: (os.getpid(), threading.get_ident()))

    def __call__(self, call: Call) -> Call:
        here = os.getpid(), threading.get_ident()
        is_alone = here == self.caller or threading.current_thread() is threading.main_thread()
        if self.folders is not None and not is_alone:
            raise ValueError(
                "folder= can't go with a map that uses threads, since they share one working "
                "directory. Pass workers=, or the map of a pool of processes."
            )
        began = time.perf_counter()
        try:
            result = worker.call(self.function, self.order(call))
        except Exception as error:
            result = Failure.of(worker.report(error), error)
        return self.finish(call, result, time.perf_counter() - began)

    def order(self, call: Call) -> tuple[Any, worker.Copy | None]:
        return call.point, self.folders.order(call) if self.folders else None

    def finish(self, call: Call, result: Any, seconds: float) -> Call:
        call.point, call.seconds = None, seconds
        if isinstance(result, Failure):
            call.failure = result
        else:
            try:
                call.output = Outputs.of_point(result, predictions=True)
            except ValueError as error:
                remove_folder(call)
                raise ValueError(
                    f"The function failed on particle {call.particle}. {error}"
                ) from None
        if self.table is not None and self.table.is_in_reach():
            with suppress(OSError):  # the caller tries again, and warns
                self.table.put(call)
        if call.output is not None and call.output.form() == self.usual:
            remove_folder(call)
        return call


def run(runner: Map | Pool, task: Task, calls: list[Call]) -> Generator[Call]:
    """The calls, or copies of them, as they end. Closing it kills those under way in a `Pool`."""
    if not calls:
        return
    if isinstance(runner, Pool):
        orders = list(enumerate(map(task.order, calls)))
        with closing(runner.run(functools.partial(worker.call, task.function), orders)) as results:
            for index, result, seconds in results:
                yield task.finish(calls[index], result, seconds)
        return
    try:
        for outcome in runner(task, calls):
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
