"""A search's loop, and all that happens between two batches: saving, showing and calling back."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch

from torchcbo import checks
from torchcbo.driver.checkpoint import Checkpoint
from torchcbo.driver.limits import Ending, Limits, Stop
from torchcbo.driver.report import report
from torchcbo.driver.result import Result
from torchcbo.driver.search import Search
from torchcbo.monitor.tensorboard import TensorBoardMonitor, ThriftyMonitor
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.objectives.ranks import is_first_process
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
    "integrality": "Round those unknowns inside the objective, as in x[:, 0].round().",
    "maxfev": "Limit the search with max_evaluations=.",
}


class Job:
    """One search, for `minimize` or `invert`. The keywords are `minimize`'s, and are checked here.

    If there is a `checkpoint`, the job is resumed from it, and `evaluator` gets the saved counts.

    Attributes:
        deadline: by `time.monotonic`.
        stop: how `run` has ended.
    """

    def __init__(
        self,
        objective: Callable[..., Any],
        space: Space,
        limits: Limits,
        evaluator: Evaluator,
        /,
        *,
        method: Callable[..., SwarmOptimizer] = AdaptiveCBO,
        progress: bool | None = None,
        log_dir: Any = None,
        minimum: float | None = None,
        checkpoint: Any = None,
        callback: Callable[[Any], Any] | None = None,
        **options: Any,
    ) -> None:
        self.deadline = time.monotonic() + limits.seconds
        if not callable(objective):
            raise TypeError(f"objective must be callable, got {type(objective).__name__}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, got {type(callback).__name__}.")
        for name in options.keys() & _INSTEAD.keys():
            raise TypeError(f"minimize has no argument {name}=. {_INSTEAD[name]}")
        self._progress, self._callback = checks.progress(progress), callback
        self._log_dir = log_dir
        self._minimum = None if minimum is None else checks.number("minimum", minimum)
        opt = method(space, **options) if callable(method) else None
        if not isinstance(opt, SwarmOptimizer):
            raise TypeError(
                f"method must be torchcbo.AdaptiveCBO or torchcbo.HilbertCBO, got {method!r}."
            )
        run = Run(opt)
        run.use(evaluator)
        self.search = Search(run, objective, limits)
        self.context = self.search.context
        self._outputs = ExitStack()
        self._bar: Any = None
        self.title: str | None = None  # of the bar
        self.stop: Stop | None = None
        self.checkpoint: Checkpoint | None = None
        if checkpoint is not None:
            self.checkpoint = Checkpoint(checkpoint, self.search, method, options)
            self.checkpoint.resume()

    def run(self) -> Result:
        run, budget = self.context.run, self.context.limits.evaluations
        with self._outputs, run.evaluator.within(budget, self.deadline):
            monitor = self._open_monitor()
            stop = self.stop = self._search()
            if isinstance(monitor, ThriftyMonitor) and (sample := self.search.final_sample):
                monitor.write_consensus_energy(run.sign * sample.at_consensus)
            result = report(self.search, stop)
        if run.tally.steps and run.basis is None:
            run.layout.write(result.x)
        return result

    def _open_monitor(self) -> TensorBoardMonitor | None:
        if self._log_dir is None:
            return None
        opt, counts = self.context.run.opt, self.context.evaluator.counts
        # Evaluations for the logs would either exceed a budget or shorten the search.
        thrifty = self.context.limits.evaluations < math.inf
        if not thrifty and not is_first_process():  # one rank evaluates them, and all count them
            hook = opt.register_step_post_hook(lambda *_: counts.add(Purpose.LOG, 1))
            self._outputs.enter_context(hook)
        kind = ThriftyMonitor if thrifty else TensorBoardMonitor
        return self._outputs.enter_context(kind(opt, self._log_dir, minimum=self._minimum))

    def _search(self) -> Stop:
        search = self.search
        try:
            while (stop := search.decide() or self._advance()) is None:
                pass
            self._save()
            if stop.ending is not Ending.FAILED:
                search.take_final_sample()
        except SearchError as error:
            stop = Stop(Ending.FAILED, str(error))
        except KeyboardInterrupt:
            stop = Stop(Ending.INTERRUPTED)
            search.note_step()
            self._save()
        return stop

    def _advance(self) -> Stop | None:
        search, evaluator, opt = self.search, self.context.evaluator, self.context.run.opt
        steps = opt.steps
        search.advance()
        if self._writes():
            if self.checkpoint is not None:
                self.checkpoint.save_if_due()
            if self._progress:
                self._show_progress()
        if evaluator.on_any_rank(opt.steps > steps and self._is_called_off()):
            return search.at_target() or Stop(Ending.CALLBACK)
        if evaluator.is_late():
            return search.decide() or self.context.limits.out_of_time()
        return None

    def _is_called_off(self) -> bool:
        if self._callback is None:
            return False
        try:
            answer = self._callback(self.context.run.opt)
        except StopIteration:  # SciPy's way
            return True
        if isinstance(answer, torch.Tensor):
            answer = answer.tolist()
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _writes(self) -> bool:
        return self.context.evaluator.is_first_rank and self.context.run.tally.steps > 0

    def _save(self) -> None:
        if self.checkpoint is not None and self._writes():
            self.checkpoint.save()

    def _show_progress(self) -> None:
        run, evaluator = self.context.run, self.context.evaluator
        if (bar := self._bar) is None:
            from tqdm.auto import tqdm

            total = evaluator.budget if evaluator.budget < math.inf else None
            bar = tqdm(None, self.title, total, initial=evaluator.evaluations, unit=" evaluations")
            self._bar = self._outputs.enter_context(bar)
        best = run.sign * run.tally.best_energy
        bar.set_postfix_str(f"best {best:.6g}, {self.context.state.restarts} restarts", False)
        bar.update(evaluator.evaluations - bar.n)
