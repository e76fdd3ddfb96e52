"""Inverse problems: the most probable point, its error bars, and exact samples."""

from torchcbo.inverse.inversion import invert
from torchcbo.inverse.plots import plot_posterior
from torchcbo.inverse.posterior import Posterior

__all__ = ["Posterior", "invert", "plot_posterior"]
