"""Orthonormal bases: they turn rows of coefficients into functions."""

from torchcbo.bases._base import Basis
from torchcbo.bases._bounded import Bounded
from torchcbo.bases._direct_sum import DirectSum
from torchcbo.bases._euclidean import EuclideanBasis
from torchcbo.bases._interval import CosineBasis, FourierBasis, HaarBasis, LegendreBasis, SineBasis
from torchcbo.bases._mesh import MeshBasis
from torchcbo.bases._orthonormalized import OrthonormalizedBasis
from torchcbo.bases._tensor_product import TensorProductBasis

__all__ = [
    "Basis",
    "Bounded",
    "CosineBasis",
    "DirectSum",
    "EuclideanBasis",
    "FourierBasis",
    "HaarBasis",
    "LegendreBasis",
    "MeshBasis",
    "OrthonormalizedBasis",
    "SineBasis",
    "TensorProductBasis",
]
