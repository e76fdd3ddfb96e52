"""The picture of a fit: the data against their predictions, above the residuals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchcbo.inverse.labels import Axis
from torchcbo.inverse.posterior import Posterior
from torchcbo.inverse.tangent import OUTLIER
from torchcbo.monitor.pictures import Grid, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The most outliers whose indices are written beside them, in one panel.
_MOST_NAMED = 8
# A residual of more errors than this would flatten all others, and makes their axis logarithmic.
_LINEAR_RESIDUALS = 60.0
# The most columns that get panels of their own: if they have names, and if they have none.
_MOST_NAMED_COLUMNS, _MOST_COLUMNS = 36, 12


def plot_fit(
    posterior: Posterior, label: str | Sequence[str] | None, log: bool, ax: "Axes | None"
) -> "Axes":
    """Two panels for each column of the data. Returns the first."""
    laplace, residuals = posterior._laplace, posterior.residuals.numpy()  # noqa: SLF001
    measurements = laplace.forward.data
    if np.isnan(residuals).all():
        raise RuntimeError(f"invert ended before it had a fit to draw. {posterior.message}")
    data, predictions = measurements.values, measurements.predictions(laplace.residuals)
    axes = measurements.axes or [Axis(None, None, length, False) for length in data.shape]
    indices: np.ndarray = np.arange(data.size).reshape(1, -1)
    names = [measurements.name or "data"]
    along = axes[0] if len(axes) == 1 else Axis(_datum(data.ndim), None, data.size, False)
    if (across := _axis_of_columns(axes)) is not None:
        indices, along = np.moveaxis(indices.reshape(data.shape), across, 0), axes[1 - across]
        names = _names(axes[across], "column" if across else "row")

    columns = math.ceil(math.sqrt(len(names))) if len(names) > 3 else len(names)
    rows = math.ceil(len(names) / columns)
    cells = [k + (k // columns + lower) * columns for k in range(len(names)) for lower in (0, 1)]
    heights = [0.6, 0.4] if rows == 1 else [0.45, 0.33] * rows
    found = panels(ax, Grid(columns, cells, max(0.6 * columns, 1), heights))
    for k, (own, name) in enumerate(zip(labels_of(label, len(names)), names, strict=True)):
        above, below = found[2 * k : 2 * k + 2]
        below.sharex(above)
        x = _coordinates(along, below)
        order = np.argsort(x, kind="stable")
        x, chosen = x[order], indices[k][order]
        _draw(above, below, x, *(array.flat[chosen] for array in (data, predictions, residuals)))
        _name_outliers(below, x, residuals, chosen)
        above.set(ylabel=own or name, yscale="log" if log else "linear")
        if isinstance(label, str) and len(names) > 1:
            above.set_title(name)
        if measurements.counts is not None:
            below.set_ylabel("deviance residual")
    found[0].legend()
    return found[0]


def labels_of(label: str | Sequence[str] | None, count: int) -> Sequence[str | None]:
    """The user's `label`, for each of `count` parts."""
    if label is None or isinstance(label, str):
        return [label] * count
    if not isinstance(label, Sequence) or len(label) != count:
        raise ValueError(f"label must be a string or a list of {count}, got {label!r}.")
    return label


def _datum(ndim: int) -> str:
    return "datum" if ndim < 2 else "datum, row by row"


def _has_words(axis: Axis) -> bool:
    return axis.labels is not None and axis.labels.inferred_type in ("string", "categorical")


def _axis_of_columns(axes: list[Axis]) -> int | None:
    """That which lists the quantities of a table: one with words, or else a short one."""
    if len(axes) != 2:
        return None
    named = [k for k in (1, 0) if _has_words(axes[k]) and axes[k].length <= _MOST_NAMED_COLUMNS]
    short = [k for k in (1, 0) if axes[k].length <= _MOST_COLUMNS and axes[1 - k].length > 1]
    return next(iter(named + short), None)


def _names(axis: Axis, kind: str) -> list[str]:
    if _has_words(axis):
        return list(map(str, axis.labels))
    labels = range(axis.length) if axis.labels is None else axis.labels
    texts = (f"{label:g}" if isinstance(label, float) else label for label in labels)
    return [f"{axis.name or kind} {text}" for text in texts]


def _coordinates(axis: Axis, ax: "Axes") -> np.ndarray:
    """Numbers and dates are drawn to scale. Other labels become the ticks of `ax`."""
    from matplotlib.dates import ConciseDateFormatter

    ax.set_xlabel(str(axis.name or "datum"))
    x: Any = np.arange(axis.length) if axis.labels is None else np.asarray(axis.labels)
    if x.dtype.kind == "m":
        ax.set_xlabel(f"{ax.get_xlabel()}, in seconds")
        return x / np.timedelta64(1, "s")
    if x.dtype.kind in "iuf":
        return x
    if axis.labels.inferred_type == "datetime64":
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return x
    ticks = np.arange(0, axis.length, math.ceil(axis.length / _MOST_COLUMNS))
    ax.set_xticks(ticks, map(str, x[ticks]), rotation=30, ha="right")
    return np.arange(axis.length)


def _draw(
    above: "Axes",
    below: "Axes",
    x: np.ndarray,
    data: np.ndarray,
    predictions: np.ndarray,
    residuals: np.ndarray,
) -> None:
    parts: dict[str, Any] = {"": np.real}
    if np.iscomplexobj(data):
        parts = {", real part": np.real, ", imaginary part": np.imag}
    outliers, known = np.abs(residuals) > OUTLIER, ~np.isnan(predictions)
    size = 4 if data.size <= 200 else 1.5
    for (suffix, part), color in zip(parts.items(), ("C0", "C2"), strict=False):
        above.plot(x, part(data), "o", ms=size, color=color, label=f"data{suffix}")
        above.plot(x[known], part(predictions[known]), "k", lw=1, label=None if suffix else "fit")
        below.plot(x, part(residuals), "o", ms=size, color=color)
        for panel, values in ((above, data), (below, residuals)) if outliers.any() else ():
            panel.plot(x[outliers], part(values[outliers]), "ro", ms=9, mfc="none")
    above.tick_params(labelbottom=False)
    below.axhspan(-2, 2, color="grey", alpha=0.2, lw=0)
    if (np.abs(residuals) > _LINEAR_RESIDUALS).any():
        below.set_yscale("symlog", linthresh=10, linscale=2)
        below.yaxis.set_major_formatter("{x:g}")
    below.margins(y=0.1)
    below.set_ylabel("(fit - data) / error")


def _name_outliers(ax: "Axes", x: np.ndarray, residuals: np.ndarray, chosen: np.ndarray) -> None:
    """Write their indices in the data, whose `chosen` flat entries are at `x`."""
    sizes = np.nan_to_num(np.abs(residuals.flat[chosen]))
    for k in np.argsort(-sizes)[: min((sizes > OUTLIER).sum(), _MOST_NAMED)]:
        text = ", ".join(map(str, np.unravel_index(chosen[k], residuals.shape)))
        residual = residuals.flat[chosen[k]]
        height = max(residual.real, residual.imag, key=abs)
        ax.annotate(text, (x[k], height), (7, -3), textcoords="offset points", color="red")
