"""What an objective gave for some particles, checked, and joined to what it gave for others."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcbo.objectives.energies import as_energies, as_energy, as_tensor
from torchcbo.objectives.packing import pack, unpack
from torchcbo.objectives.terms import PARTS, Terms

_PLAIN = "plain"


@dataclass(slots=True)
class Outputs:
    """The parts of `Terms`, each (n, ...); or, with no tolerance, one plain tensor.

    >>> solved = Outputs.of_point(Terms(residuals=[1.0, 2.0]))
    >>> join({0: solved, 1: Outputs.of_point(math.nan)}, "particle").result().residuals.tolist()
    [[1.0, 2.0], [nan, nan]]
    """

    parts: dict[str, Tensor]
    tolerance: float | None = None

    @staticmethod
    def of(result: Any, particles: int) -> "Outputs":
        """From a batched function's energies, `Terms` or predictions. It may share their memory."""
        if isinstance(result, Terms):
            parts = {name: _batched(name, part, particles) for name, part in _given(result)}
            return Outputs(parts, result.tolerance)
        array = as_tensor(result, allow_complex=True)
        if array is None or array.shape[:1] != (particles,) or array.numel() == particles:
            array = as_energies(result, particles)
        return Outputs({_PLAIN: array})

    @staticmethod
    def of_point(result: Any, predictions: bool = False) -> "Outputs":
        """From one point's energy or `Terms`, or else its array of `predictions`, as a copy."""
        if isinstance(result, Terms):
            parts = {name: _single(name, part)[None].clone() for name, part in _given(result)}
            return Outputs(parts, result.tolerance)
        array = as_tensor(result, allow_complex=True) if predictions else None
        if array is None or array.numel() == 1:
            array = as_energy(result) if array is None else array.reshape(())
        return Outputs({_PLAIN: array[None].clone()})

    @staticmethod
    def unpacked(packed: bytes) -> "Outputs":
        return Outputs(*unpack(packed))

    def packed(self) -> bytes:
        return pack(self.parts, self.tolerance)

    def __reduce__(self) -> tuple[Any, ...]:
        # Between processes, torch would share each tensor's memory and hold a file open for it.
        return Outputs.unpacked, (self.packed(),)

    def result(self) -> Tensor | Terms:
        """What a batched objective would return."""
        if self.tolerance is None:
            return self.parts[_PLAIN]
        return Terms(**self.parts, tolerance=self.tolerance)

    def changed(self, change: Callable[[Tensor], Tensor]) -> "Outputs":
        return Outputs({name: change(part) for name, part in self.parts.items()}, self.tolerance)

    def failed(self, particles: int) -> "Outputs":
        """Outputs of the same form, all NaN."""
        return self.changed(lambda part: part.new_full((particles, *part.shape[1:]), math.nan))

    def form(self) -> tuple[Any, ...]:
        """What all particles must have in common."""
        return self.tolerance, *((name, part.shape[1:]) for name, part in self.parts.items())

    def is_blank(self) -> bool:
        """Whether no entry is finite. A failure may come in any form, such as a plain NaN."""
        return not any(part.isfinite().any() for part in self.parts.values())

    def __len__(self) -> int:
        return len(next(iter(self.parts.values())))

    def describe(self, axis: int) -> str:
        """The form in words, with the shapes from `axis` on."""
        shapes = {name: tuple(part.shape[axis:]) for name, part in self.parts.items()}
        if self.tolerance is None:
            return f"shape {shapes[_PLAIN]}" if shapes[_PLAIN] else "a plain number"
        listed = ", ".join(f"{name} of shape {shape}" for name, shape in shapes.items())
        return f"Terms with {listed} and tolerance {self.tolerance:g}"


def join(blocks: Mapping[int, Outputs], source: str, usual: Outputs | None = None) -> Outputs:
    """All `blocks` in their order. Each is from the `source`, such as a rank, of that number.

    Blank blocks take the others' form; if there are no others, the `usual` one.
    """
    rows = list(blocks.values())
    kinds = {(r.form(), *((p.dtype, p.device) for p in r.parts.values())) for r in rows}
    if len(kinds) > 1 or (usual is not None and usual.form() != rows[0].form()):
        rows = _conformed(blocks, source, usual)
    parts = {name: torch.cat([block.parts[name] for block in rows]) for name in rows[0].parts}
    return Outputs(parts, rows[0].tolerance)


def _conformed(blocks: Mapping[int, Outputs], source: str, usual: Outputs | None) -> list[Outputs]:
    filled = {number: block for number, block in blocks.items() if not block.is_blank()}
    first = next(iter(filled or blocks))
    model = blocks[first] if filled or usual is None else usual
    rows = []
    for number, block in blocks.items():
        if block.form() == model.form():
            # A failure's dtype says nothing about the precision of the others.
            parts = {
                name: part.to(model.parts[name].device if number in filled else model.parts[name])
                for name, part in block.parts.items()
            }
            rows.append(Outputs(parts, block.tolerance))
        elif number not in filled:
            rows.append(model.failed(len(block)))
        else:
            axis = int(source == "particle")
            raise ValueError(
                f"The objective gave {model.describe(axis)} for {source} {first}, but "
                f"{block.describe(axis)} for {source} {number}. Return the same parts, of the same "
                "sizes, for every particle, and NaN for one that can't be evaluated."
            )
    return rows


def _given(terms: Terms) -> list[tuple[str, Any]]:
    return [(name, part) for name in PARTS if (part := getattr(terms, name)) is not None]


def _single(name: str, value: Any) -> Tensor:
    if name == "energy":
        return as_energy(value)
    part = as_tensor(value, allow_complex=name == "residuals")
    if part is None:
        raise ValueError(
            f"Terms' {name} must be a tensor or an array of real numbers, got "
            f"{getattr(value, 'dtype', type(value).__name__)}. Only residuals may be complex. "
            "Join several parts with torch.cat or torch.stack."
        )
    return part


def _batched(name: str, value: Any, particles: int) -> Tensor:
    if name == "energy":
        return as_energies(value, particles)
    part = _single(name, value)
    if part.ndim == 0 and particles == 1:
        part = part[None]
    if part.shape[:1] != (particles,):
        raise ValueError(
            f"Terms' {name} must have shape ({particles},) or ({particles}, ...), a row for each "
            f"particle, got {tuple(part.shape)}. Stack several along dim=1, and wrap a function "
            "of a single point in torchcbo.per_particle."
        )
    return part
