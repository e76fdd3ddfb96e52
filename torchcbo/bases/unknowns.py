"""Unknowns with names, in their own units."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo.bases import inputs
from torchcbo.bases.base import SOURCES, Basis, Source
from torchcbo.bases.direct_sum import DirectSum
from torchcbo.bases.numbers import Numbers
from torchcbo.host import Array, as_array


class Unknowns(DirectSum):
    """A `DirectSum` with names. Called on coefficients, it gives a dict of values in your units.

    For `invert`, a distribution is the prior, and a guess has none. For `minimize` and the
    optimizers, a distribution gives the start, the width and the limits; a guess is the start, and
    half its size the width (or 1, if it is 0).

    Args:
        entries: each is a guess, or a continuous distribution of SciPy's, and may be an array. Or
            it is a function: `field.on(points)` arrives as its values there, and a bare `Field` or
            basis as its coefficients.

    Example:
        >>> from scipy import stats
        >>> unknowns = Unknowns(resistance=0.5, ideality=stats.uniform(1, 1))
        >>> start = unknowns.project({"ideality": 2.0})
        >>> {name: float(value) for name, value in unknowns(start).items()}
        {'resistance': 0.5, 'ideality': 2.0}
    """

    def __init__(self, /, **entries: Any) -> None:
        if not entries:
            raise ValueError("Unknowns needs at least one, given by name: Unknowns(rate=0.5).")
        sources = {name: _source(name, entry) for name, entry in entries.items()}
        parts = [source.basis for source in sources.values()]
        functions = [part for part in parts if not isinstance(part, Numbers)]
        for part in parts:
            if functions and isinstance(part, Numbers):
                part.to(functions[0].device, functions[0].dtype)
        super().__init__(*parts)
        self._sources = sources
        self._samplers = nn.ModuleList(
            nn.Identity() if source.derivative is None else entry
            for entry, source in zip(entries.values(), sources.values(), strict=True)
        )

    def forward(self, coefficients: Any) -> dict[str, Tensor]:  # type: ignore[override]
        """Each unknown's values `(..., *its shape)`, from coefficients `(..., M)`."""
        values = {}
        parts = zip(
            self._sources, self._parts, self._samplers, self.split(coefficients), strict=True
        )
        for name, part, sampler, c in parts:
            if isinstance(part, Numbers):
                values[name] = part(c).reshape(c.shape[:-1] + part.shape)
            else:
                values[name] = sampler(c)
        return values

    def project(self, function: Any, points: Any = None) -> Tensor:
        """Coefficients `(..., M)` from a dict of values, as for `init=`.

        A function may be a callable too. What is left out stays at its guess, median or mean.
        """
        if not isinstance(function, Mapping) or points is not None:
            raise TypeError(f"project takes only a dict, with names from {list(self._sources)}.")
        if strangers := [name for name in function if name not in self._sources]:
            raise ValueError(f"There is no unknown {strangers[0]!r}, only {list(self._sources)}.")
        parts = [self._like.new_zeros(part.dim) for part in self._parts]
        for k, (name, source) in enumerate(self._sources.items()):
            try:
                if name in function:
                    parts[k] = _projected(source, function[name])
            except (TypeError, ValueError) as error:
                raise type(error)(f"Can't project {name}: {error}") from error
        return self._joined(parts)


class Part(NamedTuple):
    """A part of a space that is no `DirectSum`, and its `columns` among the coefficients."""

    name: str | None
    basis: Basis
    columns: slice


def parts_of(space: Basis | None, name: str | None = None, first: int = 0) -> Iterator[Part]:
    """All the parts of a space, however deeply they are nested. Parameters have none."""
    if isinstance(space, DirectSum):
        names = [name and f"{name}[{k}]" for k in range(len(space.bases))]
        if isinstance(space, Unknowns):
            names = list(space._sources)
        for own, part in zip(names, space._parts, strict=True):
            yield from parts_of(part, own, first)
            first += part.dim
    elif space is not None:
        yield Part(name, space, slice(first, first + space.dim))


def has_names(space: Basis | None) -> bool:
    return any(part.name for part in parts_of(space))


def limits_of(space: Basis | None) -> Tensor | None:
    """`(2, M)` on the host: the least and the largest coefficients that distributions allow."""
    if space is None or not has_names(space):
        return None
    limits = np.outer([-np.inf, np.inf], np.ones(space.dim))
    for _, part, columns in parts_of(space):
        if isinstance(part, Numbers):
            limits[:, columns] = part.limits
    return torch.from_numpy(limits)


def names_of_numbers(space: Basis | None, dim: int) -> dict[int, str]:
    """By its column, the name of each coefficient that is a plain number and no function's mode."""
    if space is None:
        return {k: f"x[{k}]" for k in range(dim)}
    names = {}
    for name, part, columns in parts_of(space):
        shape = part.shape if isinstance(part, Numbers) else (part.dim,)
        for k, index in enumerate(np.ndindex(shape) if part._vector else (), columns.start):
            suffix = str(list(index)) if index else ""
            names[k] = f"{name}{suffix}" if name else f"x[{k}]"
    return names


def values_of_numbers(space: Basis | None, rows: Tensor) -> Array:
    """`(N, K)`: those numbers in their own units, from coefficients `(N, M)`."""
    if space is None:
        return as_array(rows)
    values = [as_array(part(rows[:, at])) for _, part, at in parts_of(space) if part._vector]
    return np.hstack([np.empty((len(rows), 0)), *values])


def _source(name: str, entry: Any) -> Source:
    """An entry that was not made by `on` has a derivative of None."""
    if isinstance(entry, Basis):
        return Source(entry, None, None)
    if not isinstance(entry, nn.Module):
        return Source(Numbers(name, entry), None, None)
    if entry not in SOURCES:
        raise TypeError(
            f"{name} is a module of unknown origin. Pass what on(points) of one Field or basis "
            "returns, and no copy of it."
        )
    return SOURCES[entry]


def _projected(source: Source, value: Any) -> Tensor:
    basis = source.basis
    if isinstance(basis, Numbers) or callable(value):
        return basis.project(value)
    if source.derivative is None:
        return inputs.coefficients(value, basis.dim, torch.empty(0).to(basis.device, basis.dtype))
    if np.any(source.derivative):
        raise ValueError("its values are derivatives, which don't determine it. Pass a function.")
    return basis.project(value, source.points)
