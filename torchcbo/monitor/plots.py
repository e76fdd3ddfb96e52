"""Pictures of a run. Each function draws on the axes it is given, or new ones, and returns them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchcbo import checks
from torchcbo.bases import Basis, inputs
from torchcbo.bases.simplices import along_a_line
from torchcbo.monitor.pictures import Grid, panels, pictures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARTICLES = 1000  # enough for the quantiles of a band
_MOST_SLENDER = 10  # a domain's length over its width, beyond which it is not drawn to scale


def plot_convergence(
    history: Any,
    key: str = "best_energy",
    *,
    minimum: float | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a quantity over a run, on a logarithmic axis unless it is ever negative.

    Args:
        history: the `history` of a result of `minimize`, drawn against evaluations; or one
            number for each step.
        key: the entry of a result's history to draw.
        minimum: the optimal value. If given, the distance to it is drawn.
        label: the curve's name in the legend.

    >>> plot_convergence([3.0, 1.1, 1.001], minimum=1.0).get_yscale()
    'log'
    """
    if isinstance(history, Mapping):
        if key not in history or "evaluations" not in history:
            raise ValueError(f"history needs {key!r} and 'evaluations'; it has {list(history)}.")
        values, name = _array("history", history[key]), key.replace("_", " ")
        x, x_name = _array("history", history["evaluations"]), "evaluations"
    else:
        values, name = _array("history", history), ""
        x, x_name = np.arange(values.size), "step"
    if values.ndim != 1:
        raise ValueError(f"history must hold one number a step, got shape {values.shape}.")
    if minimum is not None:
        values, name = np.abs(values - checks.number("minimum", minimum)), "gap to the optimum"

    (ax,) = panels(ax)
    ax.plot(x, values, label=label, marker="o" if len(values) == 1 else None)
    # Look at every curve on the axes: a logarithmic axis would hide an earlier negative one.
    drawn = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in ax.lines])
    drawn = drawn[np.isfinite(drawn)]
    ax.set_yscale("log" if (drawn > 0).any() and (drawn >= 0).all() else "linear")
    ax.set(xlabel=x_name, ylabel=name or ax.get_ylabel() or "value")
    ax.grid(True, alpha=0.3)
    if label is not None:
        ax.legend()
    return ax


def plot_function(
    basis: Basis,
    coefficients: Any,
    swarm: Any = None,
    *,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the function with the given coefficients, in a band that holds 90% of the swarm.

    The band shows how widely the swarm still searches; it is no error bar. A `Field` is drawn in
    its own units, on a logarithmic scale if it is positive and spans two decades. A function of
    two variables is drawn as a field, with no band. Where the basis has no picture, as for plain
    vectors, the coefficients themselves are drawn. For a `DirectSum` the axes are split into a
    panel for each part, and the first is returned.

    Args:
        coefficients: `(M,)`, such as `opt.consensus`.
        swarm: `(N, M)`, such as `opt.swarm`.
        label: the curve's name in the legend, or the field's title.

    >>> from torchcbo.bases import SineBasis
    >>> plot_function(SineBasis(2), [1.0, 0.5], label="u").get_xlabel()
    'x'
    """
    if not isinstance(basis, Basis):
        raise TypeError(f"basis must be a torchcbo Basis, got {type(basis).__name__}.")
    first, rest = _rows(basis, coefficients, swarm)
    found, spread = pictures(basis, first[None]), None if rest is None else pictures(basis, rest)
    axes = panels(ax, Grid.of(len(found)))
    for k, (picture, panel) in enumerate(zip(found, axes, strict=True)):
        if picture.planar:
            plot_field(
                picture.points,
                picture.values[0],
                triangles=picture.triangles,
                log=picture.spans_decades,
                label=picture.part or "value",
                ax=panel,
            )
            panel.set_title(label or panel.get_title())
            continue
        color = picture.curve(panel, picture.values[0], label)
        if picture.spans_decades or (spread is not None and spread[k].spans_decades):
            panel.set_yscale("log")
        if spread is not None:
            spread[k].band(panel, color, "swarm's spread (90%)")
        if (spread is not None or label is not None) and not any(a.get_legend() for a in axes[:k]):
            panel.legend(fontsize="small" if len(axes) > 1 else None)
    return axes[0]


def plot_field(
    points: Any,
    values: Any,
    *,
    triangles: Any = None,
    limits: tuple[float, float] | None = None,
    log: bool = False,
    cmap: str = "viridis",
    colorbar: bool = True,
    label: str = "value",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a function of two variables, on a grid, on a mesh or at scattered points.

    Args:
        points: `(P, 2)`, in any order.
        values: `(P,)`, one for each point; or `(T,)`, one for each triangle.
        triangles: `(T, 3)`, the indices of each triangle's points. Without them the points'
            convex hull is filled, so give them for a domain with holes or inward corners.
        limits: the values at the ends of the colour scale, to share one between pictures.
        log: whether the colour scale is logarithmic.
        label: the colour bar's.

    >>> points = torch.cartesian_prod(torch.linspace(0, 1, 9), torch.linspace(0, 1, 9))
    >>> plot_field(points, points.prod(dim=1)).get_ylabel()
    'y'
    """
    points, values = _array("points", points), _array("values", values)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"points must have shape (P, 2), got {points.shape}; transpose a (2, P).")
    if not len(points) or not np.isfinite(points).all():
        raise ValueError("points must be finite, and there must be at least one.")
    shapes = [(len(points),)]
    if triangles is not None:
        triangles = _array("triangles", triangles).astype(int)
        if triangles.ndim != 2 or triangles.shape[1] != 3:
            raise ValueError(
                f"triangles must have shape (T, 3), got {triangles.shape}; transpose a (3, T)."
            )
        shapes.append((len(triangles),))
    if values.shape not in shapes:
        raise ValueError(
            f"values must have shape {' or '.join(map(str, shapes))}, got {values.shape}."
        )

    (ax,) = panels(ax)
    low, high = (None, None) if limits is None else limits
    style: dict[str, Any] = {"cmap": cmap, "vmin": low, "vmax": high, "rasterized": True}
    if checks.flag("log", log):
        style["norm"] = "log"
    x, y = points.T
    if triangles is None and along_a_line(torch.from_numpy(points)) is not None:
        image: Any = ax.scatter(x, y, c=values, clip_on=False, **style)  # there is no area to fill
    elif triangles is None and (grid := _as_grid(points, values)) is not None:
        image = ax.pcolormesh(*grid, shading="nearest", **style)
    elif len(values) == len(points):
        image = ax.tripcolor(x, y, values, triangles=triangles, shading="gouraud", **style)
    else:
        image = ax.tripcolor(x, y, facecolors=values, triangles=triangles, **style)
    width, length = sorted(np.ptp(points, axis=0))
    ax.set(aspect="equal" if length <= _MOST_SLENDER * width else "auto", xlabel="x", ylabel="y")
    ax.margins(0)
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label=label)
    return ax


def _rows(basis: Basis, coefficients: Any, swarm: Any) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The coefficients, and a sample of the swarm."""
    first = checks.tensor("coefficients", coefficients, basis.dtype, basis.device)
    if first.shape != (basis.dim,):
        raise ValueError(f"coefficients must have shape ({basis.dim},), got {tuple(first.shape)}.")
    if swarm is None:
        return first, None
    rest = checks.tensor("swarm", swarm, basis.dtype, basis.device)
    if rest.shape[1:] != first.shape or len(rest) == 0:
        raise ValueError(f"swarm must have shape (N, {basis.dim}), got {tuple(rest.shape)}.")
    return first, rest[:: -(-len(rest) // _MOST_PARTICLES)]


def _as_grid(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Return the two axes and the values as an image, if the points are a whole grid."""
    (x, column), (y, row) = (np.unique(axis, return_inverse=True) for axis in points.T)
    if len(x) * len(y) != len(points):
        return None
    image = np.full((len(y), len(x)), np.nan)
    image[row, column] = values
    return x, y, image


def _array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, list | tuple):  # such as the 0-d tensors that `step` returns, on a GPU
        value = [item.tolist() if isinstance(item, torch.Tensor) else item for item in value]
    return inputs.on_host(name, value).numpy()
