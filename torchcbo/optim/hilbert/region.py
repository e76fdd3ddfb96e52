"""`project`: the set that every swarm is mapped into, together with any bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.host import is_small, on_host
from torchcbo.objectives.energies import as_tensor
from torchcbo.optim.box import Box
from torchcbo.optim.errors import SearchError

Project = Callable[[Tensor], Any]

# Alternating between two sets converges linearly; one that needs more rounds barely meets the box.
_ROUNDS = 1000
# A projection may be this inexact: eps to this power, relative to the point's largest coefficient.
_DIGITS = 0.75


class ProjectionError(SearchError, ValueError):
    """`project` gave nothing usable."""


@dataclass(frozen=True)
class Region:
    """The set, for (N, M) points. `project` may write to its argument, and keep its result."""

    project: Project
    box: Box | None

    def admit(self, swarm: Tensor, out: Tensor) -> Tensor:
        """Use up `swarm` and write its image to `out`, unless there is an error."""
        points, lost, outside = self._mapped(swarm)
        if lost:
            raise ProjectionError(
                f"project gave NaN or an infinity for {len(lost)} of {len(swarm)} particles, first "
                f"in row {lost[0]}. It must map every point into the set, the origin too, onto "
                "which bounds can clamp a particle. The optimizer is as it was."
            )
        if outside:
            raise ProjectionError(
                f"project keeps moving {len(outside)} of {len(swarm)} particles out of bounds, so "
                "its set and the box barely meet, if at all. Widen the bounds, or leave them out "
                "and let project keep to them. The optimizer is as it was."
            )
        return out.copy_(points)

    def confine(self, points: Tensor, members: Tensor) -> Tensor:
        """The points in the set. Where `project` is undefined, the nearest of `members` stands in.

        The mean of a swarm on a sphere may well be its centre.
        """
        mapped, lost, outside = self._mapped(points.clone())
        mapped = mapped.clone()
        for row in lost + outside:
            mapped[row] = members[(members - points[row]).norm(dim=1).argmin()]
        return mapped

    def gives(self, points: Tensor, images: Tensor) -> bool:
        """Whether it maps the points to `images`, as far as two machines would agree."""
        mapped = self._mapped(points.clone())[0]
        slack = torch.finfo(points.dtype).eps ** 0.5 * images.abs().amax(dim=1, keepdim=True)
        return not _rows_where(~((mapped - images).abs() <= slack).all(dim=1))

    def _mapped(self, points: Tensor) -> tuple[Tensor, list[int], list[int]]:
        """Use up `points`. Their images, the rows that aren't finite, and those out of the box."""
        outside: list[int] = []
        if self.box is None:
            points = self._projected(points)
        else:
            self.box.clamp_(points)
            for _ in range(_ROUNDS):
                projected = self._projected(points)
                points = self.box.clamp_(projected.clone())
                points.masked_fill_(projected.isinf(), torch.nan)  # the box must not hide them
                slack = torch.finfo(points.dtype).eps ** _DIGITS * points.abs().amax(dim=1)
                if not (outside := _rows_where((points - projected).abs().amax(dim=1) > slack)):
                    break
        return points, _not_finite(points), outside

    def _projected(self, points: Tensor) -> Tensor:
        try:
            with torch.set_grad_enabled(False):  # half the cost of no_grad
                result = self.project(points)
        except Exception as error:
            error.add_note(
                f"Raised by project, on points of shape {tuple(points.shape)}. It must take any "
                "number of rows. The optimizer is as it was."
            )
            raise
        if type(result) is Tensor and _form(result) == _form(points):
            return result
        images = as_tensor(result)
        if images is None or images.shape != points.shape:
            got = type(result).__name__ if images is None else f"shape {tuple(images.shape)}"
            raise ProjectionError(
                f"project must return real points of the shape it is given, {tuple(points.shape)}, "
                f"but gave {got}. Map each row by itself, and return the result. The optimizer is "
                "as it was."
            )
        return images.to(points)


def check_same_set(region: Region | None, witness: Tensor | None, swarm: Tensor) -> None:
    """Refuse to go on in `region` with a saved swarm and the `witness` of its `project`."""
    if witness is None:
        if region is None:
            return
        fault = "without project, and this optimizer has one"
    elif region is None:
        fault = "with project, which can't be saved, and this optimizer has none"
    # The second test lets a function pass that is random, or that the user changes on the way.
    elif region.gives(witness[:1], witness[1:]) or region.gives(swarm, swarm):
        return
    else:
        fault = "with another project, and its swarm lies outside this one's set"
    raise ValueError(
        f"The checkpoint was written {fault}. Build the optimizer with the same project, or start "
        "a new run with init= its best point."
    )


def _form(points: Tensor) -> tuple[Any, ...]:
    return points.shape, points.dtype, points.device, points.requires_grad


def _not_finite(points: Tensor) -> list[int]:
    # One sum is far cheaper than a test of each entry.
    total = np.vdot(x := points.numpy(), x) if is_small(points) else on_host(points.sum())
    return [] if math.isfinite(total) else _rows_where(~points.isfinite().all(dim=1))


def _rows_where(mask: Tensor) -> list[int]:
    return mask.nonzero()[:, 0].tolist() if checks.has_values(mask) else []
