"""What Lightning does to a closure before the optimizer sees it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torchcbo.objectives.energies import takes_swarm


def unwrapped(closure: partial[Any]) -> Callable[..., Any]:
    """The closure to step with: a batched one is taken out of Lightning's wrapper.

    That wrapper takes no argument, and so couldn't pass the swarm on.
    """
    package = (getattr(closure.func, "__module__", None) or "").partition(".")[0]
    if package not in ("lightning", "pytorch_lightning") or len(closure.args) != 3:
        return closure
    module, optimizer, inner = closure.args
    if not hasattr(type(module), "trainer") or not callable(inner):
        return closure
    if (batches := module.trainer.accumulate_grad_batches) > 1:
        raise ValueError(
            f"accumulate_grad_batches={batches} adds up gradients, which this optimizer doesn't "
            f"read, so it would learn from only one batch in {batches}. Leave the option out, and "
            "use a larger batch_size."
        )
    if not takes_swarm(inner):
        return closure
    closure.func(module, optimizer, lambda: None)  # runs the on_before_optimizer_step hooks
    return inner
