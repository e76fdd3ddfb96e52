"""A search: an optimizer stepped with stopping, restarts, checks and checkpoints."""

from torchcbo.driver.result import Result

__all__ = ["Result"]
