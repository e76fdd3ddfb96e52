"""Bounds on the coefficients."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU
from torchcbo.host import row_blocks

# A bounce is worked out across the whole box, which loses an overshoot below this share of it.
_NEGLIGIBLE = 2.0**-20


@dataclass(frozen=True)
class Box:
    """`lower` and `upper`, each (M,) in the swarm's dtype; entries may be infinite or equal."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def parse(
        bounds: Any, dim: int, dtype: torch.dtype, limits: Tensor | None = None
    ) -> "Box | None":
        """Check a user's bounds, on the host, and cut them to the space's own (2, M) `limits`.

        None means that nothing is bounded.
        """
        if bounds is None and limits is None:
            return None
        sides = (None, None) if bounds is None else _sides(bounds, dim)
        lower = per_mode("bounds[0]", _filled(sides[0], -math.inf), dim)
        upper = per_mode("bounds[1]", _filled(sides[1], math.inf), dim)
        if limits is not None:
            lower, upper = lower.maximum(limits[0]), upper.minimum(limits[1])
        empty = ~(lower <= upper) | (lower == torch.inf) | (upper == -torch.inf)
        if empty.any():
            k = int(empty.nonzero()[0])
            raise ValueError(
                f"bounds leave no room for coefficient {k}: lower is {lower[k]:g} and upper is "
                f"{upper[k]:g}. Give (lower, upper) with lower <= upper, and None for no bound."
            )
        if lower.isinf().all() and upper.isinf().all():
            return None
        # Round inwards: 9.9 in float32 is below 9.9. Keep the nearest if no float lies between.
        low, high = lower.to(dtype), upper.to(dtype)
        inner_low = torch.where(low < lower, low.nextafter(low.new_tensor(torch.inf)), low)
        inner_high = torch.where(high > upper, high.nextafter(high.new_tensor(-torch.inf)), high)
        room = inner_low <= inner_high
        return Box(torch.where(room, inner_low, low), torch.where(room, inner_high, low))

    def to(self, device: torch.device) -> "Box":
        return Box(self.lower.to(device), self.upper.to(device))

    def clamp_(self, points: Tensor) -> Tensor:
        """Project (..., M) points onto the box, in place."""
        return points.clamp_(self.lower, self.upper)

    def reflect_(self, points: Tensor) -> Tensor:
        """Mirror (N, M) points into the box, in place. Clamping would pile them on its faces."""
        width = self.upper - self.lower
        closed = (2 * width).isfinite() & (width > 0)
        for block in row_blocks(points):
            nearest = block.clamp(self.lower, self.upper)
            bounced = self.upper - ((block - self.lower).remainder(2 * width) - width).abs()
            far = closed & ((block - nearest).abs() > _NEGLIGIBLE * width)
            block.copy_(torch.where(far, bounced, 2 * nearest - block))
        return self.clamp_(points)


def per_mode(name: str, value: Any, dim: int) -> Tensor:
    """Return a number, or one for each mode, as a float64 (M,) tensor on the host."""
    values = checks.tensor(name, value, device=CPU)
    if values.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be a number or have shape ({dim},), one for each coefficient, "
            f"got shape {tuple(values.shape)}."
        )
    return values.expand(dim)


def _sides(bounds: Any, dim: int) -> tuple[Any, Any]:
    """The lower and the upper side of bounds in any of the forms."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's, which makes a number a vector
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    count = _length(bounds)
    pairs = count == dim and all(_length(row) == 2 for row in bounds)
    if pairs and (dim != 2 or _rows_are_intervals(bounds)):
        return [row[0] for row in bounds], [row[1] for row in bounds]
    if count != 2:
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number or of shape ({dim},); or {dim} "
            "such pairs of numbers, one for each coefficient; or a scipy.optimize.Bounds."
        )
    return bounds[0], bounds[1]


def _rows_are_intervals(bounds: Any) -> bool:
    """Whether 2 x 2 bounds are an interval for each coefficient, and not (lower, upper)."""
    entries = [entry for row in bounds for entry in row]
    if any(entry is None for entry in entries) and isinstance(bounds[0], tuple):
        return True

    def table(*missing: float) -> Tensor:
        filled = [blank if e is None else e for e, blank in zip(entries, missing, strict=True)]
        return checks.tensor("bounds", _filled(filled, math.nan), device=CPU).view(2, 2)

    inf = math.inf
    intervals, (lower, upper) = table(-inf, inf, -inf, inf), table(-inf, -inf, inf, inf)
    if not (intervals[:, 0] <= intervals[:, 1]).all():
        return False
    if not ((lower <= upper) & (lower < inf) & (upper > -inf)).all():
        return True
    if not (intervals[:, 0] < intervals[:, 1]).all():
        return False
    # Tuples are SciPy's habit, and as (lower, upper) these would leave a coefficient no room.
    as_rows = isinstance(bounds[0], tuple) and bool((lower == upper).any())
    readings = [f"lower={lower.tolist()}, upper={upper.tolist()}", "an interval for each unknown"]
    warnings.warn(
        f"In two dimensions these bounds can be read in two ways. They are taken as "
        f"{readings[as_rows]}, and not as {readings[not as_rows]}. To be clear, write "
        "bounds=scipy.optimize.Bounds([lower_0, lower_1], [upper_0, upper_1]).",
        stacklevel=7,
    )
    return as_rows


def _length(value: Any) -> int | None:
    try:
        return None if isinstance(value, str | dict | set) else len(value)
    except TypeError:
        return None


def _filled(side: Any, no_bound: float) -> Any:
    """`side`, with `no_bound` for None."""
    if isinstance(side, list | tuple) or getattr(side, "dtype", None) == np.dtype(object):
        listed = side.tolist() if hasattr(side, "tolist") else side
        if isinstance(listed, list | tuple):
            return [_filled(entry, no_bound) for entry in listed]
        side = listed
    if isinstance(side, Tensor) and side.ndim == 0:
        return side.item()
    return no_bound if side is None else side
