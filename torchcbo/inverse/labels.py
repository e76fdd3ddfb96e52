"""Match a labelled `error` to labelled `data`, for xarray and pandas, without importing either."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_REMEDY = "Give error the labels of data, or pass error.to_numpy() to match them by position."


@dataclass(frozen=True)
class _Axis:
    """xarray names every axis, and pandas labels every one, by an index of its own."""

    name: Any
    labels: Any
    length: int

    def positions_in(self, other: "_Axis") -> np.ndarray | None:
        """Where each of this axis's entries is on `other`; None if that is not the same axis."""
        if self.name != other.name and None not in (self.name, other.name):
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
    of_error, of_data = _axes(error), _axes(data)
    if not of_error or not of_data:
        return error
    numbers = np.asarray(error)
    if (len(of_error), len(of_data)) == (2, 1):  # a covariance, whose axes can't share a name
        found = [of_data[0].positions_in(_unnamed(axis, of_data[0])) for axis in of_error]
        if found[0] is None or found[1] is None:
            raise ValueError(f"The covariance's rows and columns aren't those of data. {_REMEDY}")
        return numbers[np.ix_(found[0], found[1])]

    places = []
    for index, axis in enumerate(of_error):
        options = {k: own.positions_in(axis) for k, own in enumerate(of_data) if k not in places}
        fitting = {k: positions for k, positions in options.items() if positions is not None}
        if not fitting:
            name = index if axis.name is None else axis.name
            raise ValueError(f"Axis {name!r} of error has the labels of none of data. {_REMEDY}")
        # Labels such as 0, 1, 2 may fit several axes. Then position decides, as in broadcasting.
        usual = index + len(of_data) - len(of_error)
        places.append(usual if usual in fitting else max(fitting))
        numbers = numbers.take(fitting[places[-1]], axis=index)
    numbers = numbers.reshape(numbers.shape + (1,) * (len(of_data) - len(of_error)))
    return np.moveaxis(numbers, range(len(places)), places)


def _unnamed(axis: _Axis, like: _Axis) -> _Axis:
    return _Axis(like.name, axis.labels, axis.length)


def _axes(value: Any) -> list[_Axis]:
    if hasattr(value, "dims") and hasattr(value, "indexes") and hasattr(value, "shape"):
        return [_Axis(name, value.indexes.get(name), value.sizes[name]) for name in value.dims]
    if hasattr(value, "axes") and hasattr(value, "iloc"):
        return [_Axis(None, labels, len(labels)) for labels in value.axes]
    return []
