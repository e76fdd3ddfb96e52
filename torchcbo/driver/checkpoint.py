"""The checkpoint file of `minimize`: what it holds, and that only its own problem resumes it."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchcbo import checks
from torchcbo.checks import CPU
from torchcbo.driver.archive import REMEDY, Archive, Pace, resuming_from
from torchcbo.driver.check import Check
from torchcbo.driver.search import Search
from torchcbo.driver.stages.descent import Descent
from torchcbo.driver.stages.side_search import SideSearch
from torchcbo.driver.stages.stage import Stage
from torchcbo.driver.state import SearchState
from torchcbo.driver.upgrade import upgraded
from torchcbo.driver.witnesses import objection
from torchcbo.noise import Noise
from torchcbo.objectives.evaluator import Counts, Purpose
from torchcbo.objectives.observing import observing
from torchcbo.optim import snapshot
from torchcbo.optim.handle import Run
from torchcbo.schema import DamageError, dump, member

_KIND = "minimize"


class Checkpoint:
    """`sequel` is plain data of work that follows the search, and is kept in the revisable part."""

    def __init__(
        self, path: Any, search: Search, method: Callable[..., Any], options: dict[str, Any]
    ) -> None:
        self._archive = path if isinstance(path, Archive) else Archive(path)
        self.name, self.search = self._archive.name, search
        self.problem = _describe_problem(search.context.run, method, options)
        self._defaults = _describe_problem(search.context.run, method, {})
        self._pace = Pace()
        self.sequel: Any = None

    def save_if_due(self) -> None:
        """Save after every step, unless that would take more than a tenth of the time."""
        if self._pace.is_due():
            self.save()

    def save(self) -> None:
        with self._pace.saving():
            self._archive.write(self._contents())

    def _contents(self) -> dict[str, Any]:
        context, stage = self.search.context, self.search.stage
        revisable = {"revision": snapshot.REVISION, "sequel": self.sequel}
        state = context.state
        if isinstance(stage, SideSearch):  # a resumed search begins that check anew
            state, stage = replace(state, check=Check()), Descent()
        # A resumed search takes the final sample anew too, and so counts like an unbroken one.
        counts = context.evaluator.counts.without(Purpose.SIDE_SEARCH, Purpose.FINAL_SAMPLE)
        revisable["stage"] = dump(stage)
        if (constraints := context.run.tally.best_constraints) is not None:
            revisable["constraints"] = torch.from_numpy(constraints)
        return {
            "format": snapshot.FORMAT,
            "optimizer": _KIND,
            "problem": self.problem,
            "record": dump(state, revisable),
            "counts": dump(counts),
            "revisable": revisable,
            "state_dict": context.run.opt.state_dict(),
        }

    def resume(self) -> None:
        """Load the file into the search, if there is one."""
        if not self._archive.exists():
            return
        layout = self.search.context.run.layout
        before = layout.read()
        try:
            self._load()
            with observing(before.device):
                cause = objection(self.search.context)
            if cause:
                raise ValueError(
                    f"Can't resume from {self.name}. The checkpoint belongs to another problem: "
                    f"{cause}. {REMEDY}"
                )
        except BaseException:
            layout.write(before)
            raise

    def _load(self) -> None:
        run = self.search.context.run
        with resuming_from(self.name):
            saved = self._archive.read()
            snapshot.check_header(saved, {"optimizer": _KIND})
            self._check_problem(member(saved, "problem", "it"))
            run.opt.load_state_dict(member(saved, "state_dict", "it"))
            saved = upgraded(saved, run.tally)
            reader = snapshot.reader_for(saved, run.scheme.swarm)
            state = reader.read(SearchState, member(saved, "record", "it"), "record")
            run.evaluator.counts = reader.read(Counts, member(saved, "counts", "it"), "counts")
            stage: Stage = Descent()
            if (revisable := reader.revisable) is not None:
                stage = reader.read(
                    Stage, member(revisable, "stage", "revisable"), "revisable.stage"
                )
                self.sequel = member(revisable, "sequel", "revisable")
                if (constraints := revisable.get("constraints")) is not None:
                    shape = (run.tally.columns and run.tally.columns.constraints,)
                    if not isinstance(constraints, torch.Tensor) or constraints.shape != shape:
                        raise DamageError("revisable.constraints are not those of the objective")
                    run.tally.best_constraints = constraints.numpy()
            self.search.resume(state, stage)

    def _check_problem(self, saved: dict[str, str]) -> None:
        if not isinstance(saved, dict):
            raise DamageError("problem is not a dict")
        # An option that the file's release did not have was as good as left out.
        for name, then in (self._defaults | saved).items():
            now = self.problem.get(name)
            # A seed may be left out on resuming, and so may a scale of 1, once the default.
            left_out = now == "None" and (name == "seed" or (name, then) == ("scale", "1"))
            if now != then and not left_out:
                raise ValueError(
                    f"The checkpoint belongs to another problem or optimizer: its {name} is "
                    f"{then}, and this call's is {now}."
                )


def _describe_problem(
    run: Run, method: Callable[..., Any], options: dict[str, Any]
) -> dict[str, str]:
    """What the user asked for. Not what was derived from it, which a release may improve."""
    arguments = inspect.signature(method).bind_partial(**options)
    arguments.apply_defaults()
    basis = run.basis
    return {
        "method": run.method,
        "space": "parameters" if basis is None else f"{type(basis).__name__} on {basis.domain}",
        "dimension": str(run.layout.dim),
        **{name: _describe(value) for name, value in arguments.arguments.items()},
    }


def _describe(value: Any) -> str:
    if isinstance(value, Noise):
        return f"{type(value).__name__}({_describe(value.eigenvalues)}, common={value.common})"
    if isinstance(value, dict):
        return str({name: _describe(item) for name, item in sorted(value.items())})
    if value is None or isinstance(value, str):
        return str(value)
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, tuple | list) and len(value) == 2:  # bounds, whose parts may be ragged
        return f"({_describe(value[0])}, {_describe(value[1])})"
    try:
        values = checks.tensor("option", value, device=CPU)
    except TypeError:
        return type(value).__name__
    if values.shape[:1] == (2,):
        return _describe(tuple(values))
    if values.ndim == 0:
        return f"{float(values):.12g}"
    # In float32, so that last digits that differ between machines don't count.
    digest = hashlib.sha256(values.float().numpy().tobytes()).hexdigest()[:12]
    return f"an array of shape {tuple(values.shape)} with hash {digest}"
