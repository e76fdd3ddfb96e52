"""`minimize`, and its loop: the steps, and all that happens between two of them."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from torchcbo import checks
from torchcbo.driver.checkpoint import Checkpoint
from torchcbo.driver.report import report
from torchcbo.driver.result import Result
from torchcbo.driver.search import Search
from torchcbo.driver.stopping import Ending, Limits, Stop
from torchcbo.monitor.tensorboard import TensorBoardMonitor, ThriftyMonitor
from torchcbo.objectives.ranks import Ranks, watching_ranks
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.base import Space, SwarmOptimizer
from torchcbo.optim.errors import SearchError
from torchcbo.optim.handle import Run

# SciPy's arguments, and what to write here.
_INSTEAD = {
    "x0": "Pass the starting point as init=.",
    "constraints": "Let the objective return torchcbo.Terms(energy, zero=..., nonpositive=...), "
    "with a row for each particle.",
    "args": "Bind the objective's other arguments with a lambda or functools.partial.",
    "jac": "It uses no derivatives.",
    "options": "Pass them by keyword, such as max_evaluations= or tol=.",
    "maxiter": "Limit the search with max_evaluations=.",
    "maxfev": "Limit the search with max_evaluations=.",
}


def minimize(
    objective: Callable[..., Any],
    space: Space,
    *,
    method: Callable[..., SwarmOptimizer] = AdaptiveCBO,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    restarts: int | None = None,
    progress: bool | None = None,
    log_dir: Any = None,
    minimum: float | None = None,
    checkpoint: Any = None,
    callback: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Result:
    """Minimize `objective` over `space`, with nothing to tune.

    With no limit it stops once its answer has been checked to be a minimum, or when it stagnates.
    A budget of evaluations or seconds is spent, until the target is reached, on restarts with
    larger swarms, or on averaging a noisy objective. Ctrl-C returns the best so far. Parameters
    are left holding the result.

    Args:
        objective: either kind of closure that `step` takes. It returns energies or `Terms`.
        space: a `Basis`, or parameters, named parameters or groups.
        method: `AdaptiveCBO` or `HilbertCBO`.
        max_evaluations: never exceeded. The last few go to checking the answer.
        max_seconds: stop after the step in which this call has run so long.
        target: stop once the objective is this good.
        tol: a run converges once the gain that it still expects is below this share of the gain
            since the first swarm. There are then no restarts, unless `restarts` asks for some.
        restarts: at most this many restarts.
        progress: whether to show a bar; by default, on a terminal.
        log_dir: a folder for TensorBoard's logs.
        minimum: the optimal value, for the gaps in those logs.
        checkpoint: a file to save to as the search goes, and to resume from if it exists.
        callback: called with the optimizer after each step. Return True to stop.
        options: for `method`, such as `scale`, `init`, `bounds`, `maximize` and `seed`.

    >>> from torchcbo import EuclideanBasis
    >>> result = minimize(lambda x: (x - 3).square().sum(dim=1), EuclideanBasis(2), seed=0)
    >>> result.success, result.x.round(decimals=6).tolist()
    (True, [3.0, 3.0])
    """
    began = time.monotonic()
    limits = Limits.parse(max_evaluations, max_seconds, target, tol, restarts)
    if not callable(objective):
        raise TypeError(f"objective must be callable, got {type(objective).__name__}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, got {type(callback).__name__}.")
    _refuse_scipys_names(options)
    if minimum is not None:
        minimum = checks.number("minimum", minimum)
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    opt = method(space, **options) if callable(method) else None
    if not isinstance(opt, SwarmOptimizer):
        raise TypeError(
            f"method must be torchcbo.AdaptiveCBO or torchcbo.HilbertCBO, got {method!r}."
        )

    run = Run(opt)
    search = Search(run, objective, limits)
    loop = _Loop(search, began + limits.seconds, checks.flag("progress", progress), callback)
    if checkpoint is not None:
        loop.checkpoint = Checkpoint(checkpoint, search, method, options)
        loop.checkpoint.resume()
    with loop.outputs, watching_ranks(loop.teams):
        if log_dir is not None:
            # Evaluations for the logs would either exceed a budget or shorten the search.
            kind = TensorBoardMonitor if limits.evaluations == float("inf") else ThriftyMonitor
            loop.monitor = loop.outputs.enter_context(kind(opt, log_dir, minimum=minimum))
        result = report(search, loop.run())
    if opt.steps and run.basis is None:
        run.layout.write(result.x)
    return result


def _refuse_scipys_names(options: dict[str, Any]) -> None:
    for name in options.keys() & _INSTEAD.keys():
        raise TypeError(f"minimize has no argument {name}=. {_INSTEAD[name]}")


@dataclass
class _Loop:
    search: Search
    deadline: float
    progress: bool
    callback: Callable[[Any], Any] | None
    checkpoint: Checkpoint | None = None
    monitor: TensorBoardMonitor | None = None
    bar: Any = None
    # The ranks that share this search. They are known only once the objective has run.
    teams: set[Ranks] = field(default_factory=set)
    outputs: ExitStack = field(default_factory=ExitStack)
    stepped: bool = False

    def run(self) -> Stop:
        search = self.search
        try:
            while (stop := search.decide() or self._step()) is None:
                pass
            self._save()
            if stop.ending is not Ending.FAILED:
                search.take_look()
        except SearchError as error:
            stop = Stop(Ending.FAILED, str(error))
        except KeyboardInterrupt:
            stop = Stop(Ending.INTERRUPTED)
            search.note_step()
            self._save()
        if isinstance(self.monitor, ThriftyMonitor) and search.look:
            self.monitor.write_consensus_energy(search.run.sign * search.look.at_consensus)
        return stop

    def _step(self) -> Stop | None:
        search = self.search
        stepped, self.stepped = search.advance(), True
        if stepped:
            if type(self.monitor) is TensorBoardMonitor:
                search.record.extra += (
                    1  # the consensus; all ranks count it, though one evaluates it
                )
            search.note_step()
        if self._writes():
            if self.checkpoint is not None:
                self.checkpoint.save_if_due()
            if self.progress:
                self._show_progress()

        called_off, late = stepped and self._called_off(), time.monotonic() >= self.deadline
        for team in self.teams:  # clocks and callbacks differ, but the ranks must stop together
            votes = team.gather(torch.tensor([called_off, late], dtype=torch.int32))
            called_off, late = votes.any(dim=0).tolist()
        if called_off:
            return Stop(Ending.CALLBACK)
        if late:
            seconds = search.limits.seconds
            return search.decide() or Stop(Ending.TIME, f"max_seconds={seconds:g} have passed.")
        return None

    def _called_off(self) -> bool:
        if self.callback is None:
            return False
        try:
            answer = self.callback(self.search.run.opt)
        except StopIteration:  # SciPy's way
            return True
        if isinstance(answer, torch.Tensor):
            answer = answer.tolist()
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _writes(self) -> bool:
        return (
            self.stepped
            and self.search.run.tally.steps > 0
            and all(team.rank == 0 for team in self.teams)
        )

    def _save(self) -> None:
        if self.checkpoint is not None and self._writes():
            self.checkpoint.save()

    def _show_progress(self) -> None:
        search = self.search
        if self.bar is None:
            from tqdm.auto import tqdm

            budget = search.limits.evaluations
            total = budget if budget < float("inf") else None
            bar = tqdm(total=total, initial=search.evaluations, unit=" evaluations")
            self.bar = self.outputs.enter_context(bar)
        best = search.run.sign * search.run.tally.best_energy
        self.bar.set_postfix_str(f"best {best:.6g}, {search.record.restarts} restarts", False)
        self.bar.update(search.evaluations - self.bar.n)
