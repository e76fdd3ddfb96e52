"""Match a labelled `error` to labelled `data`, for xarray and pandas, without importing either."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from torchcbo.objectives.energies import as_tensor

_REMEDY = "Give error the labels of data, or pass error.to_numpy() to match them by position."


@dataclass(frozen=True)
class Axis:
    """xarray names every axis, and pandas labels every one. Only xarray's names must agree."""

    name: Any
    labels: Any
    length: int
    is_xarray: bool

    def positions_in(self, other: "Axis") -> np.ndarray | None:
        """Where each of this axis's entries is on `other`; None if that is not the same axis."""
        if self.name != other.name and self.is_xarray and other.is_xarray:
            return None
        if self.labels is None or other.labels is None:
            same = self.name == other.name and self.length == other.length
            return np.arange(self.length) if same else None
        if self.labels.equals(other.labels):
            return np.arange(self.length)
        if not other.labels.is_unique:
            return None
        positions = other.labels.get_indexer(self.labels)
        return positions if (positions >= 0).all() else None


def matched(error: Any, data: Any) -> Any:
    """`error` in the order of `data`, if both have labels. Otherwise positions match them."""
    of_error, of_data = axes_of(error), axes_of(data)
    if not of_error or not of_data:
        return error
    given = as_tensor(error)
    if given is None:
        return error
    numbers = given.numpy()
    if (len(of_error), len(of_data)) == (2, 1):  # a covariance, whose axes can't share a name
        found = [of_data[0].positions_in(replace(axis, name=of_data[0].name)) for axis in of_error]
        if found[0] is None or found[1] is None:
            raise ValueError(f"The covariance's rows and columns aren't those of data. {_REMEDY}")
        return numbers[np.ix_(found[0], found[1])]

    options = [_places(axis, of_data) for axis in of_error]
    for index, (axis, fitting) in enumerate(zip(of_error, options, strict=True)):
        if not fitting:
            name = index if axis.name is None else axis.name
            raise ValueError(f"Axis {name!r} of error has the labels of none of data. {_REMEDY}")
    ways = [way for way in product(*options) if len(set(way)) == len(way)]
    if hasattr(error, "columns") and hasattr(data, "columns") and (0, 1) in ways:
        ways = [(0, 1)]  # between two frames, "rows" and "columns" are names
    results = []
    for way in ways:
        taken = numbers[np.ix_(*(fitting[k] for fitting, k in zip(options, way, strict=True)))]
        taken = taken.reshape(taken.shape + (1,) * (len(of_data) - len(way)))
        results.append(np.moveaxis(taken, range(len(way)), way))
    if not results or not all((one == results[0]).all() for one in results[1:]):
        raise ValueError(
            "The labels of error don't tell which axes of data are meant. Give each axis the same "
            "name in both, as with rename_axis, or pass an array that broadcasts to data."
        )
    return results[0]


def _places(axis: Axis, of_data: list[Axis]) -> dict[int, np.ndarray]:
    """The axes of the data that `axis` may be, each with its entries' positions on `axis`.

    Names decide first. Then an axis with all of the labels beats one with only some of them.
    """
    named = [k for k, own in enumerate(of_data) if axis.name is not None and own.name == axis.name]
    found = {k: of_data[k].positions_in(axis) for k in named or range(len(of_data))}
    fitting = {k: positions for k, positions in found.items() if positions is not None}
    return {k: at for k, at in fitting.items() if len(set(at)) == axis.length} or fitting


def axes_of(value: Any) -> list[Axis]:
    """Those of a pandas or xarray object; none for anything else."""
    if hasattr(value, "dims") and hasattr(value, "indexes") and hasattr(value, "shape"):
        return [Axis(name, value.indexes.get(name), value.sizes[name], True) for name in value.dims]
    if hasattr(value, "axes") and hasattr(value, "iloc"):
        return [Axis(labels.name, labels, len(labels), False) for labels in value.axes]
    return []
