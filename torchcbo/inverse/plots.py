"""The picture of a posterior."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchcbo.bases import Basis, EuclideanBasis
from torchcbo.inverse.chains import Chains
from torchcbo.inverse.posterior import Posterior
from torchcbo.monitor.pictures import panels, pictures
from torchcbo.monitor.plots import plot_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Draws for one picture: enough for a smooth band, and fewer where their values would fill memory.
_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 4000, 200, 10**7


def plot_posterior(
    posterior: Posterior | Chains, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the unknown in its own units, with its error bars, and return the first axes.

    A function of one variable, or a vector, is drawn as its mean in a band that holds 90% of the
    posterior at each point. A function of two gets a panel for its mean and one for its deviation.
    A `DirectSum` gets panels for each part.

    Args:
        posterior: the result of `invert`, for its Gaussian approximation, or that of `sample`.
        label: the name of the quantity, for the axis or the colour bars.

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
    found = pictures(*_draws(posterior))
    axes = panels(ax, sum(2 if picture.planar else 1 for picture in found))
    unused = iter(axes)
    for picture in found:
        mean = picture.values.mean(axis=0)
        if picture.planar:
            for name, values, cmap in (
                ("mean", mean, "viridis"),
                ("deviation", picture.values.std(axis=0), "magma"),
            ):
                plot_field(
                    picture.points,
                    values,
                    triangles=picture.triangles,
                    cmap=cmap,
                    label=f"{name} of {label}" if label else f"posterior {name}",
                    ax=next(unused),
                )
            continue
        panel = next(unused)
        picture.band(panel, picture.curve(panel, mean, "posterior mean"), "90% credible band")
        panel.set_ylabel(label or panel.get_ylabel())
        panel.legend()
    return axes[0]


def _draws(posterior: Posterior | Chains) -> tuple[Basis, Tensor]:
    rows = posterior.x[None] if isinstance(posterior, Posterior) else posterior.draws.flatten(0, 1)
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
