"""The pictures of a posterior: the unknown with its error bars, and the data against the fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis, EuclideanBasis
from torchcbo.inverse.posterior import Posterior, data_and_predictions
from torchcbo.inverse.sampling.chains import Chains
from torchcbo.inverse.tangent import OUTLIER
from torchcbo.monitor.pictures import Picture, panels, pictures
from torchcbo.monitor.plots import plot_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Draws for one picture: enough for a smooth band, and fewer where their values would fill memory.
_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 4000, 200, 10**7
# The most outliers whose indices are written beside them.
_MOST_NAMED = 8
# A residual of more errors than this would flatten all others, and makes their axis logarithmic.
_LINEAR_RESIDUALS = 60.0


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
    A `DirectSum` gets panels for each part.

    Args:
        posterior: the result of `invert`, for its Gaussian approximation, or that of `sample`.
        label: the name of the quantity, for the axis or the colour bars; or one for each part.
        log: whether to draw the median on a logarithmic scale. By default, for a `Field` that its
            transform keeps positive and that spans two decades.
        fit: draw the data against their predictions instead, above the residuals, with the
            outliers marked.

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
        return _plot_fit(posterior, _labels(label, 1)[0], bool(log), ax)

    found = pictures(*_draws(posterior))
    labels = _labels(label, len(found))
    logs = [_is_logarithmic(picture, log) for picture in found]
    count = sum(2 if picture.planar else 1 for picture in found)
    wide = ax is None or ax.bbox.width > ax.bbox.height
    axes = panels(ax, count, in_pairs=wide and count > len(found))
    unused = iter(axes)
    # Planar parts come first, so that each has a row to itself.
    for k in sorted(range(len(found)), key=lambda k: not found[k].planar):
        picture, panel = found[k], next(unused)
        name = labels[k] or picture.part
        if picture.planar:
            _plot_planar(picture, name, logs[k], panel, next(unused))
        else:
            _plot_curve(picture, name, logs[k], panel)
        if isinstance(label, str) and picture.part:
            panel.set_title(picture.part)
    return axes[0]


def _labels(label: str | Sequence[str] | None, count: int) -> Sequence[str | None]:
    if label is None or isinstance(label, str):
        return [label] * count
    if not isinstance(label, Sequence) or len(label) != count:
        raise ValueError(f"label must be a string or a list of {count}, got {label!r}.")
    return label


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


def _plot_fit(posterior: Posterior, name: str | None, log: bool, ax: "Axes | None") -> "Axes":
    data, predictions = data_and_predictions(posterior)
    shape, residuals = data.shape, posterior.residuals.numpy().ravel()
    if np.isnan(residuals).all():
        raise RuntimeError(f"invert ended before it had a fit to draw. {posterior.message}")
    index, outliers = np.arange(data.size), np.abs(residuals) > OUTLIER
    parts: dict[str, Any] = {"": np.real}
    if np.iscomplexobj(data):
        parts = {", real part": np.real, ", imaginary part": np.imag}

    above, below = panels(ax, 2)
    dots: dict[str, Any] = {
        "linestyle": "none",
        "marker": "o",
        "markersize": 4 if data.size <= 200 else 1.5,
    }
    marks: dict[str, Any] = {
        "linestyle": "none",
        "marker": "o",
        "ms": 9,
        "color": "red",
        "mfc": "none",
    }
    for (suffix, part), color in zip(parts.items(), ("C0", "C2"), strict=False):
        measured, missed = part(data.ravel()), part(residuals)
        above.plot(index, measured, color=color, label=f"data{suffix}", **dots)
        above.plot(index, part(predictions.ravel()), "k", lw=1, label=None if suffix else "fit")
        below.plot(index, missed, color=color, **dots)
        if outliers.any():
            above.plot(index[outliers], measured[outliers], **marks)
            below.plot(index[outliers], missed[outliers], **marks)
    for k in np.argsort(-np.nan_to_num(np.abs(residuals)))[: min(outliers.sum(), _MOST_NAMED)]:
        text = ", ".join(map(str, np.unravel_index(k, shape)))
        height = max((part(residuals[k]) for part in parts.values()), key=abs)
        below.annotate(text, (k, height), (7, -3), textcoords="offset points", color="red")

    above.set(ylabel=name or "data", yscale="log" if log else "linear")
    above.legend()
    below.axhspan(-2, 2, color="grey", alpha=0.2, lw=0)
    if np.nanmax(np.abs(residuals)) > _LINEAR_RESIDUALS:
        below.set_yscale("symlog", linthresh=10, linscale=2)
        below.yaxis.set_major_formatter("{x:g}")
    below.margins(y=0.1)
    below.set(xlabel="datum" if len(shape) < 2 else "datum, row by row")
    below.set(ylabel="(fit - data) / error", xlim=above.get_xlim())
    return above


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
    # Mirrored pairs make the mean of a linear function exact. The seed leaves later draws alone.
    half = posterior.draw(count // 2, seed=0)
    return space, torch.cat([half, 2 * rows - half])
