"""Gradient-free optimization over functions and network weights, in PyTorch."""

from torchcbo import pde, problems, theory
from torchcbo.bases import (
    Basis,
    Bounded,
    CosineBasis,
    DirectSum,
    EuclideanBasis,
    Field,
    FourierBasis,
    HaarBasis,
    LegendreBasis,
    MeshBasis,
    OrthonormalizedBasis,
    SineBasis,
    TensorProductBasis,
    Unknowns,
)
from torchcbo.driver import Result
from torchcbo.inverse import Posterior, invert, plot_posterior
from torchcbo.minimization import minimize
from torchcbo.monitor import TensorBoardMonitor, plot_convergence, plot_field, plot_function
from torchcbo.noise import AnisotropicNoise, IsotropicNoise, TraceClassNoise
from torchcbo.objectives.cluster import sharded
from torchcbo.objectives.network import vectorize
from torchcbo.objectives.terms import Terms
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.hilbert import HilbertCBO
from torchcbo.simulators.simulator import per_particle

__version__ = "0.3.0"

__all__ = [
    "AdaptiveCBO",
    "AnisotropicNoise",
    "Basis",
    "Bounded",
    "CosineBasis",
    "DirectSum",
    "EuclideanBasis",
    "Field",
    "FourierBasis",
    "HaarBasis",
    "HilbertCBO",
    "IsotropicNoise",
    "LegendreBasis",
    "MeshBasis",
    "OrthonormalizedBasis",
    "Posterior",
    "Result",
    "SineBasis",
    "TensorBoardMonitor",
    "TensorProductBasis",
    "Terms",
    "TraceClassNoise",
    "Unknowns",
    "invert",
    "minimize",
    "pde",
    "per_particle",
    "plot_convergence",
    "plot_field",
    "plot_function",
    "plot_posterior",
    "problems",
    "sharded",
    "theory",
    "vectorize",
]
