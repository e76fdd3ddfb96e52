"""The checkpoint file of `minimize`: what it holds, and that only its own problem resumes it."""

import hashlib
import inspect
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from torchcbo import checks
from torchcbo.checks import CPU
from torchcbo.driver.answer import agree, batch_effect
from torchcbo.driver.archive import Archive
from torchcbo.driver.record import Course, Record
from torchcbo.driver.search import Search
from torchcbo.noise import Noise
from torchcbo.objectives.observing import observing
from torchcbo.optim import snapshot
from torchcbo.schema import DamageError, Reader, dump, member

_KIND = "minimize"
_REMEDY = "The file was left as it is. To start afresh, delete it or give another checkpoint path."


class Checkpoint:
    def __init__(
        self, path: Any, search: Search, method: Callable[..., Any], options: dict[str, Any]
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, got {type(path).__name__}.")
        self.path, self.search = Path(path), search
        if self.path.is_dir():
            raise ValueError(f"checkpoint must name a file, but {self.path} is a folder.")
        self._archive = Archive(self.path)
        # Now, so that a folder that can't be made doesn't cost a step's evaluations.
        self._archive.path.parent.mkdir(parents=True, exist_ok=True)
        self.problem = _describe_problem(search, method, options)
        self._defaults = _describe_problem(search, method, {})
        self._due = 0.0

    def save_if_due(self) -> None:
        """Save after every step, unless that would take more than a tenth of the time."""
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        contents = {
            "format": snapshot.FORMAT,
            "optimizer": _KIND,
            "problem": self.problem,
            "record": dump(self.search.record),
            "state_dict": self.search.run.opt.state_dict(),
        }
        self._archive.write(contents)
        now = time.monotonic()
        self._due = now + 9 * (now - began)

    def resume(self) -> None:
        """Load the file into the search, if there is one."""
        if not self.path.exists():
            return
        layout = self.search.run.layout
        before = layout.read()
        try:
            self._load()
            self._check_objective()
        except BaseException:
            layout.write(before)
            raise

    def _load(self) -> None:
        opt = self.search.run.opt
        try:
            saved = self._archive.read()
            snapshot.check_header(saved, {"optimizer": _KIND})
            self._check_problem(member(saved, "problem", "it"))
            opt.load_state_dict(member(saved, "state_dict", "it"))
            self.search.resume(_record(saved, opt.swarm))
        except (ValueError, DamageError) as error:
            cause = error if isinstance(error, ValueError) else f"It is damaged: {error}."
            raise ValueError(f"Can't resume from {self.path}. {cause} {_REMEDY}") from error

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

    def _check_objective(self) -> None:
        """Code can't be compared, so evaluate a saved point again."""
        search, run, record = self.search, self.search.run, self.search.record
        if record.witness is None or record.best_energy[0] == math.inf:
            return
        saved = record.best_energy[0]
        rounding = 256 * torch.finfo(record.witness.dtype).eps * abs(saved)
        slack = rounding + batch_effect(saved, record)
        seen = set()
        with observing(record.witness.device):
            # A value that differs may be noise; the same one, time and again, is another objective.
            for _ in range(12 if record.is_random(run) else 4):
                evaluation = run.evaluate(search.objective, record.witness.clone()[None])
                energy, violation = float(evaluation.energies[0]), evaluation.violation(0)
                if math.isfinite(energy):
                    seen.add((energy, violation))
                    same = math.isclose(
                        violation,
                        record.witness_violation,
                        rel_tol=1e-3,
                        abs_tol=run.tally.tolerance,
                    )
                    if len(seen) > 1 or (same and agree(energy, saved, run, slack)):
                        return
        raise ValueError(
            f"Can't resume from {self.path}. The checkpoint belongs to another problem: one of its "
            f"points had energy {run.sign * saved:.17g}, and this objective gives "
            f"{run.sign * energy if math.isfinite(energy) else math.nan:.17g}"
            + (" or other constraints" if run.tally.violations is not None else "")
            + f". {_REMEDY}"
        )


def _record(saved: dict[str, Any], swarm: torch.Tensor) -> Record:
    data = member(saved, "record", "it")
    if saved["format"] == 1:
        data = _upgraded_record(data)
    return Reader({"M": swarm.shape[1]}, swarm.dtype, swarm.device).read(Record, data, "record")


def _upgraded_record(old: Any) -> dict[str, Any]:
    """Format 1's record under today's keys. What it did not have takes its default."""
    kept = "evaluations best_energy median_energy variance restarts extra varied"
    data = {key: member(old, key, "record") for key in [*kept.split(), "kept_consensus", "witness"]}
    data["random"], data["kept_energy"] = (
        member(old, k, "record") for k in ("noisy", "kept_level")
    )
    medians, recent = member(old, "levels", "record"), member(old, "recent", "record")
    if not all(
        isinstance(rows, torch.Tensor) and rows.ndim == 1 for rows in (medians, data["evaluations"])
    ):
        raise DamageError("record.levels or record.evaluations is not a row of numbers")
    data["evaluations"] = data["evaluations"].long()
    # Its word that a run had converged is not taken: the best point is checked when a run ends.
    course = {"medians": medians, "lows": medians, "violations": 0 * medians, "recent": recent}
    return dump(Record()) | data | {"course": dump(Course()) | course}


def _describe_problem(
    search: Search, method: Callable[..., Any], options: dict[str, Any]
) -> dict[str, str]:
    """What the user asked for. Not what was derived from it, which a release may improve."""
    run = search.run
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
