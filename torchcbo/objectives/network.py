"""A network's loss as a batched objective."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.objectives.closures import Thrifty
from torchcbo.objectives.energies import explain_backward, takes_swarm
from torchcbo.objectives.layout import Layout
from torchcbo.objectives.observing import forked_generators, is_observing, tracks_statistics
from torchcbo.objectives.outputs import Outputs
from torchcbo.objectives.seeded import Points, Seeded
from torchcbo.objectives.terms import Terms


def vectorize(
    model: nn.Module, loss: Callable[[Any], Any], *, chunk_size: int | None = None
) -> Callable[[Tensor], Any]:
    """An objective that runs all particles through `model` in one `torch.func.vmap`.

    All particles share one dropout mask. BatchNorm layers in training mode normalize each
    particle by its own batch statistics. Their running statistics follow the model's own weights,
    the consensus, which takes one more call of `loss`.

    Args:
        model: the module whose parameters, or some of them, the optimizer was given.
        loss: maps the model, holding one particle's weights, to a scalar tensor or to `Terms`.
        chunk_size: at most this many particles at a time, to save memory. The result is the same.

    >>> from torchcbo import HilbertCBO
    >>> model, x = nn.Linear(3, 1), torch.ones(8, 3)
    >>> optimizer = HilbertCBO(model.parameters(), particles=20, seed=0)
    >>> objective = vectorize(model, lambda net: net(x).square().mean())
    >>> objective(optimizer.swarm).shape
    torch.Size([20])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}.")
    if not callable(loss) or not takes_swarm(loss, may=True):
        raise TypeError("loss must take the model, as in lambda net: loss_fn(net(x), y).")
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size)
    return _Vectorized(_Loss(model, loss), chunk_size)


class _Loss(nn.Module):
    """With the loss as `forward`, it sees a particle's weights however it reaches the model."""

    def __init__(self, model: nn.Module, loss: Callable[[Any], Any]) -> None:
        super().__init__()
        self.model = model
        self.losses = [loss]  # in a list, lest a loss that is a module become a child

    def forward(self) -> Outputs:
        return Outputs.of_point(self.losses[0](self.model))


class _Vectorized(Thrifty):
    def __init__(self, loss: _Loss, chunk_size: int | None) -> None:
        self.loss, self.chunk_size = loss, chunk_size

    def __call__(self, swarm: Points) -> Tensor | Terms:
        layout, slots = self._columns(swarm)
        modules = dict(self.loss.named_modules())
        statistics = {
            f"{prefix}.{name}": (buffer, isinstance(module, torch.jit.ScriptModule))
            for prefix, module in modules.items()
            if tracks_statistics(module)
            for name, buffer in module.named_buffers(recurse=False)
        }
        for module in modules.values():
            if isinstance(module, nn.parallel.DistributedDataParallel):
                # As it does itself after any pass under no_grad; here it would send stand-ins.
                module.require_forward_param_sync = False
        tolerance = None

        def energy(*weights: Tensor) -> dict[str, Tensor]:
            nonlocal tolerance  # only tensors can leave vmap
            replaced: dict[str, Any] = {name: weights[index] for name, index in slots.items()}
            # Without their running statistics, these layers compute the same and update nothing.
            # A scripted one can't do without, so each particle updates a scratch copy.
            for name, (buffer, scripted) in statistics.items():
                replaced[name] = _scratch(buffer, weights[0]) if scripted else None
            row = torch.func.functional_call(self.loss, replaced, (), tie_weights=False)
            tolerance = row.tolerance
            return row.parts

        def energies(chunk: Tensor) -> dict[str, Tensor]:
            # A trainer may have converted or moved the model since the optimizer was built.
            weights = map(Tensor.to, layout.split(chunk), layout.tensors)
            try:
                return torch.func.vmap(energy, randomness="same")(*weights)
            except RuntimeError as error:
                explain_backward(error)
                error.add_note(
                    "vectorize runs the loss under torch.func.vmap, which rules out .item(), "
                    "numpy, branching on a tensor and a few layers. A plain closure takes any code."
                )
                raise

        size = self.chunk_size or len(swarm)
        *chunks, last = (slice(first, first + size) for first in range(0, len(swarm), size))
        results = []
        with torch.no_grad(), ExitStack() as hooks:
            for module in filter(tracks_statistics, modules.values()):
                if not isinstance(module, torch.jit.ScriptModule):
                    hooks.enter_context(module.register_forward_pre_hook(_require_training))
            for chunk in chunks:
                with forked_generators(swarm.device):  # so that each chunk draws the same masks
                    results.append(energies(swarm[chunk]))
            results.append(energies(swarm[last]))
            if statistics and not is_observing():
                self.loss()
        parts = {name: torch.cat([chunk[name] for chunk in results])[:, 0] for name in results[0]}
        return Outputs(parts, tolerance).result()

    def _columns(self, swarm: Points) -> tuple[Layout, dict[str, int]]:
        """The layout of the swarm, and which of its tensors goes under each name in the model."""
        if not isinstance(swarm, Tensor | Seeded) or len(swarm.shape) != 2:
            raise ValueError("A vectorized objective takes a swarm: a tensor of shape (N, M).")
        layout = Layout.of(self.loss.model, swarm.shape[1])
        if layout.dim != swarm.shape[1]:
            raise ValueError(
                f"The swarm has {swarm.shape[1]} columns, but the model has {layout.dim} "
                "parameters that aren't frozen. Build the optimizer on this model's parameters."
            )
        # Each module once, and each of its names: torch's own handling of ties leaves a module
        # that is used twice holding the particles.
        indices = {tensor: index for index, tensor in enumerate(layout.tensors)}
        slots = {
            name: indices[parameter]
            for prefix, module in self.loss.named_modules()
            for name, parameter in module.named_parameters(prefix, False, remove_duplicate=False)
            if parameter in indices
        }
        if len(set(slots.values())) < len(indices):
            raise ValueError(
                "The optimizer holds a tensor that is not a parameter of the model, and vectorize "
                "can't vary it. Make it one, e.g. by putting all modules in an nn.ModuleList."
            )
        return layout, slots


def _scratch(buffer: Tensor, weight: Tensor) -> Tensor:
    """A copy of `buffer`; if it is no mere count, one for each particle, like `weight`."""
    if not buffer.is_floating_point():
        return buffer.clone()
    return weight.new_zeros(buffer.shape, dtype=buffer.dtype) + buffer


def _require_training(module: nn.Module, _: Any) -> None:
    if not module.training:
        raise ValueError(
            "The loss switched a normalization layer to eval mode, while vectorize had set its "
            "running statistics aside. Call model.eval() before the step, not inside the loss."
        )
