"""`minimize`: one call that steps an optimizer, with stopping, restarts and checkpoints."""

from torchcbo.driver.entry import minimize
from torchcbo.driver.result import Result

__all__ = ["Result", "minimize"]
