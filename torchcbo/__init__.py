"""Gradient-free optimization over functions and network weights, in PyTorch."""

from torchcbo.bases import (
    Basis,
    CosineBasis,
    EuclideanBasis,
    FourierBasis,
    HaarBasis,
    LegendreBasis,
    SineBasis,
)

__all__ = [
    "Basis",
    "CosineBasis",
    "EuclideanBasis",
    "FourierBasis",
    "HaarBasis",
    "LegendreBasis",
    "SineBasis",
]
