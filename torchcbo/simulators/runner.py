"""Running a simulator's calls: here, through a `map`, or in a `Pool`."""

import functools
import os
import pickle
import threading
import time
from collections import deque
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
        point = call.point if call.seed is None else (call.point, call.seed)
        return point, self.folders.order(call) if self.folders else None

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
        # Ctrl-C reaches a thread's program too. That is a failure only if the caller goes on.
        is_interrupted = call.failure is not None and worker.is_ctrl_c(call.failure.error)
        if self.table is not None and self.table.is_in_reach() and not is_interrupted:
            with suppress(OSError, ValueError):  # the caller tries again, and warns
                self.table.put(call)
        if call.output is not None and call.output.form() == self.usual:
            remove_folder(call)
        return call


def run(runner: Map | Pool, task: Task, waiting: deque[Call]) -> Generator[Call]:
    """The calls, or copies of them, as they end. The caller may add to `waiting` meanwhile.

    Closing the generator kills the calls under way in a `Pool`.
    """
    if isinstance(runner, Pool) and waiting:
        function = functools.partial(worker.call, task.function)
        with closing(runner.run(function, waiting, task.order)) as results:
            for call, result, seconds in results:
                yield task.finish(call, result, seconds)
    try:
        while waiting and not isinstance(runner, Pool):
            calls = [waiting.popleft() for _ in range(1 if runner is map else len(waiting))]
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
