"""The pieces of a function's picture: its values where it is drawn, and the axes for each part."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcbo.bases import Basis, Bounded, Field, inputs
from torchcbo.bases.base import canvas_of, is_vector
from torchcbo.bases.numbers import Numbers
from torchcbo.bases.unknowns import has_names, parts_of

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
        axis: the name of the coordinate along a line; empty for one number.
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
        if not self.axis:
            ax.set(xticks=[], xlim=(-1, 1))
        elif not self.joined:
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
    parts = list(parts_of(space))
    if not (has_names(space) or any(isinstance(p, Field) or canvas_of(p) for _, p, _ in parts)):
        return [_picture(space, rows)]
    return [
        replace(
            _picture(part, rows[:, columns]),
            unbounded=_is_unbounded(part),
            part=name or (f"part {k}" if len(parts) > 1 else None),
        )
        for k, (name, part, columns) in enumerate(parts)
    ]


class Grid(NamedTuple):
    """Panels in some `cells` of a grid, which count row by row.

    `width` and the rows' `heights` are shares of matplotlib's usual figure.
    """

    columns: int
    cells: Sequence[int]
    width: float
    heights: list[float]

    @staticmethod
    def of(count: int, in_pairs: bool = False) -> "Grid":
        """`count` panels; with `in_pairs`, two in each row."""
        columns = 2 if in_pairs else math.ceil(count / _MOST_ROWS)
        rows = math.ceil(count / columns)
        height = 0.7 if in_pairs else max(1 / 2, 1 / rows)
        return Grid(columns, range(count), (columns + 1) / 2, [height] * rows)


def panels(ax: "Axes | None", *grids: Grid) -> list["Axes"]:
    """The axes of `grids`, one below the other, in the place of `ax` or on a new figure.

    `ax` is the first of them. Asked again, it gives the same axes, so pictures can be overlaid.
    """
    grids = grids or (Grid.of(1),)
    heights = [sum(grid.heights) for grid in grids]
    if ax is None:
        from matplotlib import pyplot  # with no display, this picks a backend that writes files

        width, height = pyplot.rcParams["figure.figsize"]
        size = width * max(grid.width for grid in grids), height * sum(heights)
        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    if (count := sum(len(grid.cells) for grid in grids)) == 1:
        return [ax]
    if len(vars(ax).get("torchcbo_panels", ())) != count:
        place = ax.get_subplotspec()
        if place is None:
            box = ax.get_position()
            sides = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
            place = ax.figure.add_gridspec(**sides)[0]
        stack, places = place.subgridspec(len(grids), 1, height_ratios=heights), []
        for k, grid in enumerate(grids):
            inner = stack[k].subgridspec(
                len(grid.heights), grid.columns, height_ratios=grid.heights
            )
            places += [inner[cell] for cell in grid.cells]
        ax.set_subplotspec(places[0])
        vars(ax)["torchcbo_panels"] = [ax, *map(ax.figure.add_subplot, places[1:])]
    return vars(ax)["torchcbo_panels"]


def _is_unbounded(part: Basis) -> bool:
    if isinstance(part, Numbers):
        return bool(part.bend.all())
    return isinstance(part, Field) and not isinstance(part.transform, Bounded | None)


def _picture(space: Basis, rows: Tensor) -> Picture:
    canvas = canvas_of(space)
    if canvas is None:
        in_units = isinstance(space, Field | Numbers) and is_vector(space)
        values = inputs.on_host("coefficients", space(rows) if in_units else rows).numpy()
        axis = "entry" if in_units else "coefficient"
        is_scalar = isinstance(space, Numbers) and not space.shape
        return Picture(np.arange(space.dim), values, "" if is_scalar else axis, False)
    points = canvas.points.numpy()
    values = inputs.on_host("values", space(rows, None if canvas.nodal else canvas.points)).numpy()
    if points.ndim == 1:
        order = points.argsort(kind="stable")
        points, values = points[order], values[:, order]
    triangles = None if canvas.triangles is None else canvas.triangles.numpy()
    return Picture(points, values, canvas.axis, triangles=triangles)
