"""A simulator of one point as a batched objective."""

import builtins
import copy
import functools
import math
import os
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.host import on_device
from torchcbo.objectives.energies import takes_swarm
from torchcbo.objectives.first_call import Batched
from torchcbo.objectives.outputs import Outputs, join
from torchcbo.objectives.scope import close_after_search
from torchcbo.objectives.terms import Terms
from torchcbo.simulators.call import Call
from torchcbo.simulators.failures import Failure, Warner, warn
from torchcbo.simulators.folders import Folders, remove_folder
from torchcbo.simulators.forms import Forms
from torchcbo.simulators.inputs import on_network, unstacked
from torchcbo.simulators.pool import Pool
from torchcbo.simulators.record.fingerprint import fingerprint
from torchcbo.simulators.record.replay import Replay
from torchcbo.simulators.runner import Map, Task, run


def per_particle(
    function: Callable[[Any], Any],
    *,
    values: Callable[[Tensor], Any] | None = None,
    model: nn.Module | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    map: Map = builtins.map,
    on_error: Literal["raise", "fail"] = "raise",
    retries: int = 0,
    folder: str | os.PathLike[str] | None = None,
    record: str | os.PathLike[str] | None = None,
) -> "Simulator":
    """An objective that calls `function` on each particle: here, in `workers`, or through `map`.

    A failed particle's row is NaN throughout. If all fail before any has succeeded, the sizes are
    unknown, and the result is (N,) NaNs. Errors warn anew if their type, place or words differ,
    apart from numbers and paths, up to ten times for a place.

    The workers are loky's, whose two idle helper processes stay until Python exits. A worker
    imports torch only if `function` uses it, as `Terms` does, or the default dtype was changed.

    An input on record is served as often as it was run, and then run anew, so noise is still seen.
    To recognize the simulator, a job runs two stored inputs again, outside `nfev`, and each up to
    12 times if the output differs. A failure on record is never served, but run again.

    Args:
        function: maps its own copy of one point, an (M,) numpy array, to a number, to `Terms`
            or to an array of predictions.
        values: maps the swarm to what `function` gets a row of instead, such as `field.on(x)`.
            It runs in this process. If it returns a tuple, `function` gets a tuple of rows; for
            `Unknowns`, or whatever returns a dict, it gets a dict of floats and arrays.
        model: a network. `function` gets it instead, holding the particle in its parameters.
            Each worker has its own copy.
        workers: the number of processes to run `function` in, which may be a lambda. They end
            with `minimize`, or with the objective's `close()`, `with` block or life.
        timeout: the seconds that one call may take. Without `workers` it starts one.
            A worker's start and the loading of `function` don't count.
        map: anything like the built-in, such as a thread pool's or a cluster executor's. It may
            return results in any order, or futures of them.
        on_error: if `function` raises, or its worker dies or overruns, "raise" stops the step with
            an error that names the particle; "fail" gives that particle NaN, and so no weight.
            It does the same for an output of another size than the others', as from half a file.
        retries: a call that fails in one of those ways is run again at once, up to so many times.
            Each attempt is on record, and the particle counts once. A NaN is not tried again.
        folder: a directory. Each call runs in a fresh copy of it, as its working directory. Up to
            ten copies of failed calls are kept, and their errors name them.
        record: an SQLite file, to which each call is committed as it ends. A later job is served
            from it, once a stored input has shown that the simulator is the same. See `runs()`.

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
    if not takes_swarm(function, may=True):
        raise TypeError(
            "function takes no argument, so it can't be given a particle. For a network, let it "
            "take the model, as in per_particle(lambda net: loss_fn(net(x), y), model=net)."
        )
    if model is not None and not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
    if model is not None and values is not None:
        raise ValueError("model= and values= both say what function gets. Leave one out.")
    retries = checks.count("retries", retries, least=0)
    if on_error not in ("raise", "fail"):
        raise ValueError(f"on_error must be 'raise' or 'fail', got {on_error!r}.")
    runner: Map | Pool = map
    if workers is not None or timeout is not None:
        if map is not builtins.map:
            raise ValueError(
                "workers= and timeout= start processes of their own, so they can't go with map=. "
                "Leave out one or the other."
            )
        size = 1 if workers is None else checks.count("workers", workers)
        seconds = math.inf if timeout is None else checks.number("timeout", timeout, above=0)
        runner = Pool(size, seconds)
    replay = None if record is None else Replay(record)
    folders = None if folder is None else Folders(folder, replay.table.path if replay else None)
    return Simulator(function, values, model, runner, on_error, retries, folders, replay)


@dataclass(eq=False)
class Simulator(Batched):
    """What `per_particle` returns: a function of (N, M) swarms, which may own processes."""

    function: Callable[[Any], Any]
    values: Callable[[Tensor], Any] | None
    model: nn.Module | None
    runner: Map | Pool
    on_error: str
    retries: int
    _folders: Folders | None = field(default=None, repr=False)
    _replay: Replay | None = field(default=None, repr=False)
    _warner: Warner = field(default_factory=Warner, repr=False)
    _usual: Outputs | None = field(default=None, repr=False)
    _forms: dict[int, Forms] = field(default_factory=dict, repr=False)  # by the swarm's width

    def __call__(self, swarm: Tensor) -> Tensor | Terms:
        if not isinstance(swarm, Tensor):
            swarm = checks.tensor("swarm", swarm)
        if swarm.ndim != 2:
            raise ValueError(f"The swarm must have shape (N, M), got {tuple(swarm.shape)}.")
        if not len(swarm):
            return self._usual.result() if self._usual is not None else swarm.new_empty(0)
        close_after_search(self)
        with torch.no_grad():
            inputs = swarm if self.values is None else self.values(swarm)
        calls = [Call(*item) for item in enumerate(unstacked(inputs, len(swarm)))]
        rows, is_own = None, self.runner is builtins.map or isinstance(self.runner, Pool)
        forms = self._forms.setdefault(swarm.shape[1], Forms())
        lent: AbstractContextManager[Callable[[Any], Any]] = nullcontext(self.function)
        if self.model is not None:
            lent = on_network(self.function, self.model, calls, is_shared=not is_own)
        try:
            with lent as function:
                rows = self._outputs(function, calls, forms)
        finally:
            for call in calls:
                if call.ended or is_own:  # another's pool goes on after an error
                    remove_folder(call)
            if self._replay is not None:
                self._replay.settle(calls, delivered=rows is not None)
        self._usual = rows.failed(0)
        result = rows.result()
        if isinstance(result, Tensor) and result.ndim == 1 and not result.is_complex():
            return on_device(result.double(), swarm.device)
        return rows.changed(lambda part: on_device(part, swarm.device)).result()

    def runs(self) -> dict[str, list[Any]]:
        """Every call on record, also of earlier jobs or a running one, in the order of their ends.

        The lists are `input`, what the function got; `output`, what it returned, or None after an
        error; `seconds`; and `error`, a message or None. `pandas.DataFrame` takes this dict.
        """
        if self._replay is None:
            raise ValueError("No calls were kept. Pass per_particle a file for them, as record=.")
        return self._replay.runs()

    def close(self) -> None:
        """End the workers and close the record, if there are any. Another call starts anew."""
        self._forms.clear()
        try:
            if self._replay is not None:
                self._replay.close()
        finally:
            if isinstance(self.runner, Pool):
                self.runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _outputs(self, function: Callable[[Any], Any], calls: list[Call], forms: Forms) -> Outputs:
        """End all `calls`, from the record or by running them, and join what they gave."""
        task, replay = Task(function, self._folders, None, forms.settled()), self._replay
        # A function may write into its point, so another attempt needs a copy.
        points = [copy.deepcopy(call.point) for call in calls] if self.retries else []
        if replay is not None:
            run_apart = functools.partial(self._run_apart, function)
            replay.serve(calls, fingerprint(self.function), run_apart)
            task.table = None if replay.backlog else replay.table
        for call in calls:
            if call.output is not None:
                forms.add(call.output)
        waiting = deque(self._with_folder(call) for call in calls if not call.ended)

        def fail(call: Call, stop: bool) -> None:
            if call.attempt == self.retries:
                self._report(call, stop)
                return
            remove_folder(call)
            if replay is not None:
                replay.write(call)
            again = Call(call.particle, copy.deepcopy(points[call.particle]), seed=call.seed)
            again.label, again.attempt = call.label and replace(call.label, row=0), call.attempt + 1
            calls[call.particle] = self._with_folder(again)
            waiting.appendleft(again)

        while True:
            with closing(run(self.runner, task, waiting)) as ended:
                for call in ended:
                    calls[call.particle] = call
                    if replay is not None and call.label and not call.label.row:
                        task.table = None
                        replay.write(call)
                    if call.failure is not None:
                        fail(call, stop=self.on_error == "raise")
                    elif call.output is not None:
                        forms.add(call.output)
                    task.usual = forms.settled()
            if missing := sum(not call.ended for call in calls):
                raise RuntimeError(
                    f"map gave results for {len(calls) - missing} of {len(calls)} particles. "
                    "It must apply its function to every item."
                )
            for call in calls:
                if call.failure is None and (oddity := forms.oddity(call.output)):
                    call.failure = Failure(oddity, kind="another size")
                    fail(call, stop=False)
            if not waiting:
                return self._joined(calls)

    def _with_folder(self, call: Call) -> Call:
        if self._folders is not None:
            self._folders.assign(call)
        return call

    def _run_apart(self, function: Callable[[Any], Any], call: Call) -> Call:
        """One call that is no particle's, and whose failure is not the search's."""
        try:
            task = Task(function, self._folders, None)
            [ended] = run(self.runner, task, deque([self._with_folder(call)]))
        finally:
            remove_folder(call)
        ended.folder = None
        return ended

    def _report(self, call: Call, stop: bool) -> None:
        assert call.failure is not None
        lenient = self.on_error == "fail"
        is_new = not lenient or self._warner.is_new(call.failure)
        if self._folders is not None:
            self._folders.keep(call, reported=is_new)
            remove_folder(call)
        if self._replay is not None:
            self._replay.write(call)
        if stop:
            call.failure.stop(call.title)
        if lenient and is_new:
            warn(call.failure, call.title)

    def _joined(self, calls: list[Call]) -> Outputs:
        """Without on_error="fail", outputs of different sizes are an error here."""
        blocks = {}
        for call in calls:
            counts = call.failure is None or self.on_error == "raise"
            blocks[call.particle] = (
                call.output if counts and call.output else Outputs.of_point(math.nan)
            )
        try:
            return join(blocks, "particle", self._usual)
        except ValueError as error:
            kept = next((c.failure.whereabouts() for c in calls if c.failure), "")
            raise ValueError(
                f"{error} To count an output of another size as failed, pass on_error='fail'. "
                f"{kept}".rstrip()
            ) from None
