"""Gradient-free optimization over functions and network weights, in PyTorch."""

from torchcbo import problems, theory
from torchcbo.bases import (
    Basis,
    Bounded,
    CosineBasis,
    DirectSum,
    EuclideanBasis,
    FourierBasis,
    HaarBasis,
    LegendreBasis,
    MeshBasis,
    OrthonormalizedBasis,
    SineBasis,
    TensorProductBasis,
)
from torchcbo.noise import AnisotropicNoise, IsotropicNoise, TraceClassNoise
from torchcbo.optim.hilbert import HilbertCBO

__all__ = [
    "AnisotropicNoise",
    "Basis",
    "Bounded",
    "CosineBasis",
    "DirectSum",
    "EuclideanBasis",
    "FourierBasis",
    "HaarBasis",
    "HilbertCBO",
    "IsotropicNoise",
    "LegendreBasis",
    "MeshBasis",
    "OrthonormalizedBasis",
    "SineBasis",
    "TensorProductBasis",
    "TraceClassNoise",
    "problems",
    "theory",
]
