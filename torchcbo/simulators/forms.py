"""The form that a simulator's outputs have as a rule. Half a file gives another one."""

from collections import Counter
from typing import Any

from torchcbo.objectives.outputs import Outputs


class Forms:
    """Counts the forms of outputs. The usual one is the commonest, or in a tie the largest."""

    def __init__(self) -> None:
        self._counts: Counter[Any] = Counter()
        self._examples: dict[Any, Outputs] = {}

    def add(self, output: Outputs) -> None:
        if not output.is_blank():  # a NaN stands for a failure in any form
            self._examples.setdefault(output.form(), output)
            self._counts[output.form()] += 1

    def settled(self) -> Any:
        """The usual form, once two outputs have had it; else None."""
        usual = self._usual()
        return usual if self._counts[usual] > 1 else None

    def oddity(self, output: Outputs | None) -> str:
        """What is unusual about `output`, to complete "The function ..."; empty if nothing."""
        usual = self._usual()
        if output is None or usual is None or output.form() == usual:
            return ""
        if output.is_blank() and _size(output):
            return ""
        return f"gave {output.describe(1)} in place of {self._examples[usual].describe(1)}"

    def _usual(self) -> Any:
        if len(self._examples) < 2:
            return next(iter(self._examples), None)
        return max(self._examples, key=lambda f: (self._counts[f], _size(self._examples[f])))


def _size(output: Outputs) -> int:
    return sum(part.numel() for part in output.parts.values())
