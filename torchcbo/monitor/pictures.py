"""The pieces of a function's picture: its values where it is drawn, and the axes for each part."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchcbo.bases import Basis, Bounded, DirectSum, Field, inputs
from torchcbo.bases.base import canvas_of, is_vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 3  # of panels, before their labels crowd each other
_DECADES = 100.0  # the largest value over the least, beyond which a scale is logarithmic


@dataclass(frozen=True)
class Picture:
    """The values of N functions where they are drawn; for a space with no picture, N vectors.

    Attributes:
        points: `(P,)` in ascending order, or `(P, 2)`.
        values: `(N, P)`.
        axis: the name of the coordinate along a line.
        joined: whether the values lie on a curve, and are not separate numbers.
        triangles: `(T, 3)`, for a mesh in the plane.
        unbounded: whether they come through a transform, such as exp, that sets no upper bound.
        part: its name, if it is one of several.
    """

    points: np.ndarray
    values: np.ndarray
    axis: str
    joined: bool = True
    triangles: np.ndarray | None = None
    unbounded: bool = False
    part: str | None = None

    @property
    def planar(self) -> bool:
        """Whether this is a function of two variables."""
        return self.points.ndim == 2

    @property
    def spans_decades(self) -> bool:
        """Whether this is a positive field whose band calls for a logarithmic scale."""
        if not (self.unbounded and (self.values > 0).all() and np.isfinite(self.values).all()):
            return False
        low, high = np.quantile(self.values, [0.05, 0.95], axis=0)
        return bool(high.max() > _DECADES * low.min())

    def curve(self, ax: "Axes", values: np.ndarray, label: str | None = None) -> Any:
        """Draw values `(P,)` as a curve or as dots, label the axes, and return the colour."""
        style = {} if self.joined else {"linestyle": "none", "marker": "o", "markersize": 4}
        (line,) = ax.plot(self.points, values, label=label, **style)  # type: ignore[arg-type]
        ax.set(xlabel=self.axis, ylabel=ax.get_ylabel() or self.part or "value")
        if not self.joined:
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        return line.get_color()

    def band(self, ax: "Axes", color: Any, label: str) -> None:
        """Shade where the middle 90% of the values lie, and name that for the legend."""
        with np.errstate(invalid="ignore"):  # a transform may have overflowed
            low, high = np.quantile(self.values, [0.05, 0.95], axis=0)
        if self.joined:
            ax.fill_between(self.points, low, high, color=color, alpha=0.2, lw=0, label=label)
        else:
            ax.vlines(self.points, low, high, color=color, alpha=0.4, label=label)


def pictures(space: Basis, rows: Tensor) -> list[Picture]:
    """A picture of the coefficients `(N, M)` for each unknown: several only for a `DirectSum`."""
    parts = list(_parts(space, rows))
    if not any(isinstance(part, Field) or canvas_of(part) for part, _ in parts):
        return [_picture(space, rows)]
    return [
        replace(
            _picture(part, columns),
            unbounded=isinstance(part, Field) and not isinstance(part.transform, Bounded | None),
            part=f"part {k}" if len(parts) > 1 else None,
        )
        for k, (part, columns) in enumerate(parts)
    ]


def panels(ax: "Axes | None", count: int = 1, in_pairs: bool = False) -> list["Axes"]:
    """`count` axes in the place of `ax`, which is the first of them, or on a new figure.

    Asked again of the same `ax`, it gives the same axes, so that pictures can be overlaid.
    With `in_pairs` there are two in each row.
    """
    columns = 2 if in_pairs else math.ceil(count / _MOST_ROWS)
    rows = math.ceil(count / columns)
    if ax is None:
        from matplotlib import pyplot  # with no display, this picks a backend that writes files

        width, height = pyplot.rcParams["figure.figsize"]
        size = (width * (columns + 1) / 2, height * (0.7 * rows if in_pairs else max(rows / 2, 1)))
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if count == 1:
        return [ax]
    if len(vars(ax).get("torchcbo_panels", ())) != count:
        place = ax.get_subplotspec()
        if place is None:
            box = ax.get_position()
            sides = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
            place = ax.figure.add_gridspec(**sides)[0]
        grid = place.subgridspec(rows, columns)
        ax.set_subplotspec(grid[0])
        vars(ax)["torchcbo_panels"] = [
            ax,
            *(ax.figure.add_subplot(grid[k]) for k in range(1, count)),
        ]
    return vars(ax)["torchcbo_panels"]


def _parts(space: Basis, rows: Tensor) -> Iterator[tuple[Basis, Tensor]]:
    if isinstance(space, DirectSum):
        for part, columns in zip(space.bases, space.split(rows), strict=True):
            assert isinstance(part, Basis)
            yield from _parts(part, columns)
    else:
        yield space, rows


def _picture(space: Basis, rows: Tensor) -> Picture:
    canvas = canvas_of(space)
    if canvas is None:
        in_units = isinstance(space, Field) and is_vector(space)
        values = inputs.on_host("coefficients", space(rows) if in_units else rows).numpy()
        return Picture(np.arange(space.dim), values, "entry" if in_units else "coefficient", False)
    points = canvas.points.numpy()
    values = inputs.on_host("values", space(rows, None if canvas.nodal else canvas.points)).numpy()
    if points.ndim == 1:
        order = points.argsort(kind="stable")
        points, values = points[order], values[:, order]
    triangles = None if canvas.triangles is None else canvas.triangles.numpy()
    return Picture(points, values, canvas.axis, triangles=triangles)
