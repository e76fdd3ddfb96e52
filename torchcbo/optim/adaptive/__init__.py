"""`AdaptiveCBO` and its parts. docs/method.md has the method, and docs/architecture.md a map."""

from torchcbo.optim.adaptive.optimizer import AdaptiveCBO

__all__ = ["AdaptiveCBO"]
