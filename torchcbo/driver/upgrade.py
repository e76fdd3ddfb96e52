"""The lasting part of `minimize`'s file, from formats 1 and 2."""

from typing import Any

import torch

from torchcbo.driver.state import Course, SearchState
from torchcbo.objectives.evaluator import Counts, Purpose
from torchcbo.optim.tally import Tally
from torchcbo.schema import DamageError, dump, member


def upgraded(saved: dict[str, Any], tally: Tally) -> dict[str, Any]:
    """The file with today's `record` and `counts`. `tally` is that of its optimizer."""
    if saved["format"] > 2:
        return saved
    record = member(saved, "record", "it")
    # Both counted what was no step in one sum. Format 1 kept no failures of those.
    checks = member(record, "extra", "record")
    failures = member(record, "extra_failures", "record") if saved["format"] == 2 else 0
    counts = Counts(
        evaluations={Purpose.STEP.value: tally.evaluations, Purpose.CHECK.value: checks},
        failures={Purpose.STEP.value: tally.failures, Purpose.CHECK.value: failures},
    )
    if saved["format"] == 1:
        record = _record_of_format_1(record)
    return saved | {"record": record, "counts": dump(counts)}


def _record_of_format_1(old: Any) -> dict[str, Any]:
    """Under today's keys. What it did not have takes its default."""
    kept = "evaluations best_energy median_energy variance restarts varied kept_consensus witness"
    data = {key: member(old, key, "record") for key in kept.split()}
    data["random"] = member(old, "noisy", "record")
    data["kept_energy"] = member(old, "kept_level", "record")
    medians, recent = member(old, "levels", "record"), member(old, "recent", "record")
    for row in (medians, data["evaluations"]):
        if not isinstance(row, torch.Tensor) or row.ndim != 1:
            raise DamageError("record.levels or record.evaluations is not a row of numbers")
    data["evaluations"] = data["evaluations"].long()
    course = {"medians": medians, "lows": medians, "violations": 0 * medians, "recent": recent}
    return dump(SearchState()) | data | {"course": dump(Course()) | course}
