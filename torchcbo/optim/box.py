"""Bounds on the coefficients."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU
from torchcbo.host import row_blocks


@dataclass(frozen=True)
class Box:
    """`lower` and `upper`, each (M,) in the swarm's dtype; entries may be infinite or equal."""

    lower: Tensor
    upper: Tensor

    @staticmethod
    def parse(bounds: Any, dim: int, dtype: torch.dtype) -> "Box | None":
        """Check a user's `(lower, upper)`, on the host. None means that nothing is bounded."""
        if bounds is None:
            return None
        if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise ValueError(
                f"bounds must be a pair (lower, upper), each a number or of shape ({dim},)."
            )
        if dim == 2 and all(_is_interval(pair) for pair in bounds):
            raise ValueError(
                f"bounds={bounds} looks like SciPy's form, an interval for each coefficient, but "
                "here bounds is (lower, upper). Write ([lower_0, lower_1], [upper_0, upper_1])."
            )
        lower = per_mode("bounds[0]", -torch.inf if bounds[0] is None else bounds[0], dim)
        upper = per_mode("bounds[1]", torch.inf if bounds[1] is None else bounds[1], dim)
        empty = ~(lower <= upper) | (lower == torch.inf) | (upper == -torch.inf)
        if empty.any():
            k = int(empty.nonzero()[0])
            raise ValueError(
                f"bounds leave no room for coefficient {k}: lower is {lower[k]:g} and upper is "
                f"{upper[k]:g}. Give (lower, upper) with lower <= upper, and inf for no bound."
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
        closed = width.isfinite() & (width > 0)
        for block in row_blocks(points):
            nearest = block.clamp(self.lower, self.upper)
            bounced = self.upper - ((block - self.lower).remainder(2 * width) - width).abs()
            block.copy_(torch.where(closed & (nearest != block), bounced, 2 * nearest - block))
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


def _is_interval(pair: Any) -> bool:
    return isinstance(pair, tuple) and len(pair) == 2 and (None in pair or pair[0] < pair[1])
