"""The covariance of the exploration, diagonal in the basis."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import inputs
from torchcbo.bases.base import Basis, frequencies_of
from torchcbo.checks import CPU


class Noise(nn.Module):
    """What the kinds of noise share: `eigenvalues` of shape (M,), `trace` and `common`."""

    eigenvalues: Tensor

    def __init__(self, eigenvalues: Any, *, common: bool = True) -> None:
        super().__init__()
        values = inputs.precise("eigenvalues", eigenvalues)
        if values.ndim != 1 or len(values) == 0:
            raise ValueError(
                f"eigenvalues must have shape (M,), one for each mode, got {tuple(values.shape)}."
            )
        if checks.has_values(values):
            if not (values.isfinite() & (values >= 0)).all():
                raise ValueError("eigenvalues must be finite and not negative: they are variances.")
            if not values.any():
                raise ValueError("eigenvalues are all zero; make at least one positive.")
        self.register_buffer("eigenvalues", values)
        self.common = checks.flag("common", common)

    @property
    def trace(self) -> Tensor:
        """The sum of the eigenvalues, a 0-d tensor: the paper's C_{Q,M}."""
        return self.eigenvalues.sum()

    def extra_repr(self) -> str:
        return f"dim={len(self.eigenvalues)}, common={self.common}"


class TraceClassNoise(Noise):
    """Gaussian noise whose variance in mode k is `eigenvalues[k]`.

    Summable eigenvalues keep the total noise bounded however many modes there are. With
    `common=True` one draw moves all particles, as the paper's theorems need; with `False` each
    particle has its own.

    >>> TraceClassNoise([1.0, 0.5, 0.25]).trace
    tensor(1.7500, dtype=torch.float64)
    """

    @classmethod
    def power_law(cls, dim: int, decay: float = 2.0, *, common: bool = True) -> "TraceClassNoise":
        """Eigenvalues k ** -decay for k = 1..dim. The trace stays bounded if decay > 1.

        >>> TraceClassNoise.power_law(2).eigenvalues
        tensor([1.0000, 0.2500], dtype=torch.float64)
        """
        decay = checks.number("decay", decay, at_least=0)
        return cls(_ones(dim).cumsum(0) ** -decay, common=common)

    @classmethod
    def matern(
        cls, basis: Basis, length_scale: float, smoothness: float, *, common: bool = True
    ) -> "TraceClassNoise":
        """The Matern spectrum on `basis`, scaled so that its largest eigenvalue is 1.

        A mode of frequency w in d dimensions gets
        (2 smoothness / length_scale**2 + w**2) ** -(smoothness + d / 2). Draws vary over about
        `length_scale`, in the units of the domain, and have about `smoothness` derivatives.
        """
        length_scale = checks.number("length_scale", length_scale, above=0)
        smoothness = checks.number("smoothness", smoothness, above=0)
        if not isinstance(basis, Basis):
            raise TypeError(f"basis must be a torchcbo Basis, got {type(basis).__name__}.")
        frequencies, dimension = frequencies_of(basis)
        squares = (inputs.precise("frequencies", frequencies) * length_scale) ** 2
        logs = -(smoothness + dimension / 2) * torch.log1p(squares / (2 * smoothness))
        return cls((logs - logs.max()).exp(), common=common).to(basis.device, basis.dtype)


class IsotropicNoise(Noise):
    """All eigenvalues 1: the paper's baseline, whose trace grows with the number of modes."""

    def __init__(self, dim: int, *, common: bool = True) -> None:
        super().__init__(_ones(dim), common=common)


class AnisotropicNoise(Noise):
    """Noise that `HilbertCBO` scales in each coordinate by that coordinate's distance to the
    consensus, in place of the particle's whole distance. Its eigenvalues are all 1."""

    def __init__(self, dim: int, *, common: bool = False) -> None:
        super().__init__(_ones(dim), common=common)


def _ones(dim: int) -> Tensor:
    dim = checks.count("dim", dim)
    checks.fits_in_memory(f"A noise with dim={dim:,}", 3 * 8 * dim, CPU, "Use fewer modes.")
    return torch.ones(dim, dtype=inputs.widest(None))
