"""Composite Gauss rules, in float64 on the CPU."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU

Rule = tuple[Tensor, Tensor]  # points (P, d) and weights (P,)

ORDER = 24  # nodes in a panel: they integrate five whole waves to rounding error


@functools.cache
def _reference(order: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(order)


def even_edges(interval: tuple[float, float], panels: int) -> Tensor:
    """The edges of equal panels."""
    return torch.linspace(*interval, panels + 1, dtype=torch.float64, device=CPU)


def gauss(edges: Tensor, order: int = ORDER) -> Rule:
    """The Gauss rule on the panels between `edges`."""
    _require_room(order * len(edges), 1)
    nodes, weights = map(torch.from_numpy, _reference(order))
    half = edges.diff()[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).reshape(-1, 1), (half * weights).flatten()


def subdivided(edges: Tensor, panels: int) -> Tensor:
    """Each panel cut into equal parts, as many as keep the total within `panels`."""
    fractions = even_edges((0, 1), max(panels // (len(edges) - 1), 1))[:-1]
    return torch.cat(
        [torch.lerp(edges[:-1, None], edges[1:, None], fractions).flatten(), edges[-1:]]
    )


def product(rules: Sequence[Rule]) -> Rule:
    """The rule on a product of domains; the last varies fastest."""
    size = math.prod(len(weights) for _, weights in rules)
    _require_room(size, len(rules))
    x, w = rules[0]
    for y, v in rules[1:]:
        x = torch.cat([x.repeat_interleave(len(y), dim=0), y.repeat(len(x), 1)], dim=1)
        w = torch.outer(w, v).flatten()
    return x, w


def adapted(
    edges: Tensor, sample: Callable[[Tensor], Tensor], rounding: float, modes: int
) -> Tensor:
    """The edges of panels that have been halved around the jumps and kinks of a function.

    A panel is kept once the polynomial through its nodes predicts the function at its middle and
    next to both its ends, where a jump could otherwise hide behind the last node.
    """
    nodes, _ = _reference(ORDER)
    probes = np.array([-1 + 1e-7, 0.0, 1 - 1e-7])
    vander = functools.partial(np.polynomial.legendre.legvander, deg=ORDER - 1)
    predict = torch.from_numpy(np.linalg.solve(vander(nodes).T, vander(probes).T))
    offsets = torch.from_numpy(np.concatenate([nodes, probes]) + 1) / 2

    left, right = edges[:-1], edges[1:]
    narrowest = 256 * rounding * float(edges.abs().max())
    budget = min(max(2**21 // modes, 1024), 2**15)  # of halvings, as noise is never resolved
    kept, size = [edges[:1]], None
    while len(left):
        x = left[:, None] + (right - left)[:, None] * offsets
        # Stay off the domain's ends, where an integrable singularity may sit.
        x = x.clamp(edges[0] + narrowest / 256, edges[-1] - narrowest / 256)
        values = sample(x.reshape(-1, 1)).detach().reshape(-1, *x.shape)
        if size is None:
            size = values[..., :ORDER].abs().amax(dim=(1, 2), keepdim=True)
        miss = (values[..., :ORDER] @ predict - values[..., ORDER:]).abs()
        single = torch.equal(values, values.float().double())  # a function that works in float32
        tolerance = max(1e-5 if single else 1e-10, 100 * rounding) * size
        halve = (miss > tolerance).any(dim=2).any(dim=0) & (right - left > narrowest)
        budget -= int(halve.sum())
        halve &= budget >= 0
        kept.append(right[~halve])
        left, right = left[halve], right[halve]
        middle = (left + right) / 2
        left, right = torch.cat([left, middle]), torch.cat([middle, right])
    return torch.cat(kept).sort().values


def _require_room(points: int, d: int) -> None:
    checks.fits_in_memory(
        f"A quadrature rule of {points:,} points",
        32 * points * (d + 1),  # with the copies that evaluating a function makes
        CPU,
        "Use fewer modes or fewer axes.",
    )
