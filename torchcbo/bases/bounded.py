"""Pointwise bounds on a function."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import inputs


class Bounded(nn.Module):
    """Map values smoothly onto the closed interval from `lower` to `upper`.

    It is the middle of the interval plus half its width times sin(pi v / 2): 0 goes to the middle,
    and -1 and 1 to the ends. A sigmoid reaches its ends only at infinity, and a clamp is flat
    beyond them, which strands the steps of a `HaarBasis`; here an optimum on a bound is an ordinary
    smooth minimum.

    With one bound infinite, it is the other bound plus or minus (v + 1)^2 or (v - 1)^2.

    Args:
        lower, upper: numbers, or tensors that broadcast against the values. They may be equal.

    Example:
        >>> Bounded(0.6, 0.9)(torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64))
        tensor([0.6000, 0.7500, 0.9000], dtype=torch.float64)
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Any, upper: Any) -> None:
        super().__init__()
        lower, upper = inputs.precise("lower", lower), inputs.precise("upper", upper)
        try:
            lower, upper = torch.broadcast_tensors(lower, upper.to(lower))
        except RuntimeError as error:
            raise ValueError(
                f"lower and upper must broadcast, got shapes {tuple(lower.shape)} and "
                f"{tuple(upper.shape)}."
            ) from error
        if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
            raise ValueError(
                "lower must be at most upper, neither may be NaN, and there must be a finite "
                f"number between them; got lower={lower}, upper={upper}."
            )
        self.register_buffer("lower", lower.clone())
        self.register_buffer("upper", upper.clone())
        self._two_sided = bool(lower.isfinite().all() and upper.isfinite().all())

    def forward(self, values: Any) -> Tensor:
        """Values of any shape, each inside its bounds."""
        lower, upper, v = self._beside(values)
        if self._two_sided:
            return _between(lower, upper, v)
        has_lower, has_upper = lower.isfinite(), upper.isfinite()
        lower, upper = lower.where(has_lower, 0), upper.where(has_upper, 0)
        return torch.where(
            has_lower,
            torch.where(has_upper, _between(lower, upper, v), lower + (v + 1) ** 2),
            torch.where(has_upper, upper - (v - 1) ** 2, v),
        )

    def inverse(self, values: Any) -> Tensor:
        """The values nearest zero that map to `values`: for starting from a known control."""
        lower, upper, u = self._beside(values)
        if not ((lower <= u) & (u <= upper)).all():
            raise ValueError("values must lie between lower and upper to have an inverse.")
        sine = (2 * (u - lower) / (upper - lower) - 1).nan_to_num(0)  # equal bounds give 0 / 0
        return torch.where(
            lower.isfinite(),
            torch.where(upper.isfinite(), sine.asin() * (2 / math.pi), (u - lower).sqrt() - 1),
            torch.where(upper.isfinite(), 1 - (upper - u).sqrt(), u),
        )

    def extra_repr(self) -> str:
        if self.lower.ndim or not checks.has_values(self.lower):
            return f"shape={tuple(self.lower.shape)}"
        return f"{self.lower.item():g}, {self.upper.item():g}"

    def _beside(self, values: Any) -> tuple[Tensor, Tensor, Tensor]:
        if not (isinstance(values, Tensor) and values.is_floating_point()):
            values = inputs.real("values", values, self.lower.dtype, self.lower.device)
        return self.lower.to(values), self.upper.to(values), values


def _between(lower: Tensor, upper: Tensor, v: Tensor) -> Tensor:
    # lerp gives each end exactly, and never passes it by rounding.
    return torch.lerp(lower, upper, (1 + torch.sin(v * (math.pi / 2))) / 2)
