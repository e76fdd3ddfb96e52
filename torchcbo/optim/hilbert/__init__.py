"""The scheme of Herty, Huang and Kouhkouh: their Definition 2.1 and Algorithm 1."""

from torchcbo.optim.hilbert.optimizer import HilbertCBO

__all__ = ["HilbertCBO"]
