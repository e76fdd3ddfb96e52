"""Orthonormal bases: they turn rows of coefficients into functions."""

from torchcbo.bases.base import Basis
from torchcbo.bases.bounded import Bounded
from torchcbo.bases.direct_sum import DirectSum
from torchcbo.bases.euclidean import EuclideanBasis
from torchcbo.bases.field import Field
from torchcbo.bases.interval import CosineBasis, FourierBasis, HaarBasis, LegendreBasis, SineBasis
from torchcbo.bases.mesh import MeshBasis
from torchcbo.bases.orthonormalized import OrthonormalizedBasis
from torchcbo.bases.tensor_product import TensorProductBasis
from torchcbo.bases.unknowns import Unknowns

__all__ = [
    "Basis",
    "Bounded",
    "CosineBasis",
    "DirectSum",
    "EuclideanBasis",
    "Field",
    "FourierBasis",
    "HaarBasis",
    "LegendreBasis",
    "MeshBasis",
    "OrthonormalizedBasis",
    "SineBasis",
    "TensorProductBasis",
    "Unknowns",
]
