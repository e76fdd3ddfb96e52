"""`minimize`: one call that steps an optimizer, with stopping, restarts and checkpoints."""

from torchcbo.driver.loop import minimize
from torchcbo.driver.result import Result

__all__ = ["Result", "minimize"]
