"""Sparse linear solves for a whole swarm at once, from torch, SciPy or scikit-fem matrices.

A particle whose solve fails gets a row of NaN, to which the optimizers give no weight.
"""

from torchcbo.pde.conjugate_gradient import ConjugateGradient
from torchcbo.pde.direct import DirectSolver
from torchcbo.pde.operator import AffineOperator

__all__ = ["AffineOperator", "ConjugateGradient", "DirectSolver"]
