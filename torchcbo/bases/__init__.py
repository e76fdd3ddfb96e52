"""Orthonormal bases: they turn rows of coefficients into functions."""

from torchcbo.bases._base import Basis
from torchcbo.bases._euclidean import EuclideanBasis
from torchcbo.bases._interval import CosineBasis, FourierBasis, HaarBasis, LegendreBasis, SineBasis

__all__ = [
    "Basis",
    "CosineBasis",
    "EuclideanBasis",
    "FourierBasis",
    "HaarBasis",
    "LegendreBasis",
    "SineBasis",
]
