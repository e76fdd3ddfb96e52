"""The pictures of a posterior: the unknowns with their error bars."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis, EuclideanBasis
from torchcbo.bases.base import is_vector
from torchcbo.bases.unknowns import names_of_numbers, parts_of
from torchcbo.inverse.plot_fit import labels_of, plot_fit
from torchcbo.inverse.posterior import Posterior, mirrored_draws
from torchcbo.inverse.sampling.chains import Chains
from torchcbo.inverse.summary import rounded
from torchcbo.monitor.pictures import Grid, Picture, panels, pictures
from torchcbo.monitor.plots import plot_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Draws for one picture: enough for a smooth band, and fewer where their values would fill memory.
_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 4000, 200, 10**7
# Up to so many named numbers are drawn in pairs too. A longer array of them is drawn as a vector.
_MOST_PAIRED = 8
# The most dots in the panel of a pair, and the bins of a histogram.
_MOST_DOTS, _BINS = 1500, 30
# The share of the draws at either end that a number's axis leaves out, since tails may be long.
_CUT_OFF = 0.002


def plot_posterior(
    posterior: Posterior | Chains,
    *,
    label: str | Sequence[str] | None = None,
    log: bool | None = None,
    fit: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the unknown in its own units, with its error bars, and return the first axes.

    A function of one variable, or a vector, is drawn as its mean in a band that holds 90% of the
    posterior at each point. A function of two gets a panel for its mean and one for its deviation.
    A `DirectSum` gets panels for each part. Each number of `Unknowns` gets a histogram, and up to
    eight also get the draws of each pair.

    Args:
        posterior: the result of `invert`, for its Gaussian approximation, or that of `sample`.
        label: the name of the quantity, for the axis or the colour bars; or one for each part.
        log: whether to draw the median on a logarithmic scale. By default, for a `Field` that its
            transform keeps positive and that spans two decades.
        fit: draw the data against their predictions instead, above the residuals, with the
            outliers marked. Each column of a table gets its own panels.

    >>> from torchcbo import SineBasis, invert
    >>> posterior = invert(lambda c: c[:, :2], [1.0, 0.5], SineBasis(8), error=0.1, seed=0)
    >>> plot_posterior(posterior, label="load").get_ylabel()
    'load'
    """
    if not isinstance(posterior, Posterior | Chains):
        raise TypeError(
            f"plot_posterior takes the result of invert or of its sample, got "
            f"{type(posterior).__name__}. For coefficients alone, use plot_function."
        )
    log = None if log is None else checks.flag("log", log)
    if checks.flag("fit", fit):
        if not isinstance(posterior, Posterior):
            raise TypeError("fit=True takes the result of invert, and not that of its sample.")
        return plot_fit(posterior, label, bool(log), ax)

    found, numbers = _separated(posterior, label, log)
    count = sum(2 if picture.planar else 1 for picture, _ in found)
    wide = ax is None or ax.bbox.width > ax.bbox.height
    grids = [_grid_of_numbers(len(numbers))] if numbers else []
    if found:
        grids.append(Grid.of(count, in_pairs=wide and count > len(found)))
    axes = panels(ax, *grids)
    if numbers:
        _plot_numbers(numbers, axes)
    unused = iter(axes[len(axes) - count :])
    # Planar parts come first, so that each has a row to itself.
    for picture, name in sorted(found, key=lambda one: not one[0].planar):
        panel, logarithmic = next(unused), _is_logarithmic(picture, log)
        if picture.planar:
            _plot_planar(picture, name, logarithmic, panel, next(unused))
        else:
            _plot_curve(picture, name, logarithmic, panel)
        if isinstance(label, str) and picture.part:
            panel.set_title(picture.part)
    return axes[0]


class _Number(NamedTuple):
    name: str
    title: str
    draws: np.ndarray
    log: bool


def _separated(
    posterior: Posterior | Chains, label: str | Sequence[str] | None, log: bool | None
) -> tuple[list[tuple[Picture, str | None]], list[_Number]]:
    """The functions and vectors with their labels, and the numbers that get their own axes."""
    space, rows = _draws(posterior)
    found, names = pictures(space, rows), names_of_numbers(space, space.dim)
    others, numbers = [], []
    for picture, own, part in zip(
        found, labels_of(label, len(found)), parts_of(space), strict=False
    ):
        if not (part.name and is_vector(part.basis) and part.basis.dim <= _MOST_PAIRED):
            others.append((picture, own or picture.part))
            continue
        table = posterior.summary()
        for k, draws in enumerate(picture.values.T):
            name = names[part.columns.start + k]
            value, std = (table[key][table["name"].index(name)] for key in ("value", "std"))
            title = f"{rounded(value, std)} ± {rounded(std, std)}"
            if own and not isinstance(label, str):
                name = own + name.removeprefix(part.name)
            alone = replace(picture, values=draws[:, None])
            logarithmic = _is_logarithmic(alone, log and bool((draws > 0).all()))
            numbers.append(
                _Number(name, title if std < math.inf else "undetermined", draws, logarithmic)
            )
    return others, numbers


def _grid_of_numbers(count: int) -> Grid:
    """A lower triangle for the pairs; or if there are too many, a square for the histograms."""
    columns, cells = count, [i * count + j for i in range(count) for j in range(i + 1)]
    if count > _MOST_PAIRED:
        columns, cells = math.ceil(math.sqrt(count)), list(range(count))
    height = max(0.37, 0.8 / columns)
    return Grid(columns, cells, max(0.3 * columns, 1), [height] * (cells[-1] // columns + 1))


def _plot_numbers(numbers: list[_Number], axes: list["Axes"]) -> None:
    unused, paired = iter(axes), len(numbers) <= _MOST_PAIRED
    color = f"C{len(axes[0].patches)}"  # each picture on these axes has left one histogram
    for row, number in enumerate(numbers):
        is_lowest = row == len(numbers) - 1 or not paired
        for column, other in enumerate(numbers[:row] if paired else []):
            panel, dots = next(unused), slice(None, None, -(-len(number.draws) // _MOST_DOTS))
            panel.plot(other.draws[dots], number.draws[dots], ".", ms=2, alpha=0.25, color=color)
            _scale(panel, "x", other, labelled=is_lowest)
            _scale(panel, "y", number, labelled=column == 0)
        panel = next(unused)
        ends = _scale(panel, "x", number, labelled=is_lowest)
        bins = (np.geomspace if number.log else np.linspace)(*ends, _BINS + 1)
        heights = np.histogram(number.draws, bins)[0] / len(number.draws)
        panel.stairs(heights, bins, fill=True, alpha=0.5, color=color)
        panel.set_title(f"{number.name}\n{number.title}" if paired else number.title, size="small")
        panel.set_yticks([])


def _scale(ax: "Axes", side: str, number: _Number, labelled: bool) -> tuple[float, float]:
    """Give the "x" or "y" axis to a number, and return its ends."""
    from matplotlib.ticker import MaxNLocator

    low, high = np.quantile(number.draws, [_CUT_OFF, 1 - _CUT_OFF])
    axis = ax.xaxis if side == "x" else ax.yaxis
    low, high = axis.get_major_locator().nonsingular(low, high) if low == high else (low, high)
    ax.set(**{f"{side}scale": "log" if number.log else "linear", f"{side}lim": (low, high)})
    if not number.log:  # whole values, with no offset that would stand over the next panel
        axis.set_major_locator(MaxNLocator(3))
        axis.set_major_formatter(lambda value, _: rounded(value, high - low))
    axis.set_label_text(number.name if labelled else "")
    axis.set_tick_params(labelsize="small", label1On=labelled, rotation=30 * (side == "x"))
    return low, high


def _is_logarithmic(picture: Picture, log: bool | None) -> bool:
    if log and not (picture.values > 0).all():
        raise ValueError(
            "log=True needs a positive unknown, and some draws are not. Leave it out, or keep the "
            "unknown positive with Field(basis, transform=torch.exp)."
        )
    return picture.spans_decades if log is None else log


def _plot_curve(picture: Picture, name: str | None, log: bool, ax: "Axes") -> None:
    if log:  # the largest draws would carry the mean to the top of the band
        color = picture.curve(ax, np.median(picture.values, axis=0), "posterior median")
        ax.set_yscale("log")
    else:
        color = picture.curve(ax, picture.values.mean(axis=0), "posterior mean")
    picture.band(ax, color, "90% credible band")
    ax.set_ylabel(name or ax.get_ylabel())
    ax.legend()


def _plot_planar(
    picture: Picture, name: str | None, log: bool, left: "Axes", right: "Axes"
) -> None:
    def titled(statistic: str) -> str:
        return f"{statistic} of {name}" if name else f"posterior {statistic}"

    if log:
        centre, spread = np.median(picture.values, axis=0), np.log10(picture.values).std(axis=0)
        labels = titled("median"), f"{titled('deviation')}, in decades"
    else:
        centre, spread = picture.values.mean(axis=0), picture.values.std(axis=0)
        labels = titled("mean"), titled("deviation")
    points, triangles = picture.points, picture.triangles
    plot_field(points, centre, triangles=triangles, log=log, label=labels[0], ax=left)
    plot_field(points, spread, triangles=triangles, cmap="magma", label=labels[1], ax=right)


def _draws(posterior: Posterior | Chains) -> tuple[Basis, Tensor]:
    rows = posterior.x[None] if isinstance(posterior, Posterior) else posterior.draws.flatten(0, 1)
    if not len(rows):
        raise ValueError("These chains have no draws: they ended while tuning. Sample again.")
    space = posterior.space
    if space is None:
        space = EuclideanBasis(rows.shape[1])
    size = max(rows.shape[1], sum(len(picture.points) for picture in pictures(space, rows[:1])))
    count = min(max(_MOST_VALUES // size, _LEAST_DRAWS), _MOST_DRAWS)
    if isinstance(posterior, Chains):
        return space, rows[:: -(-len(rows) // count)]
    return space, mirrored_draws(posterior, count)
