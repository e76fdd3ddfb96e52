"""Markov chains of the posterior: tune them, run them, and say whether they have mixed."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis
from torchcbo.inverse.diagnostics import SHORTEST, diagnose
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.transport import Transport
from torchcbo.inverse.walkers import Walkers
from torchcbo.objectives.evaluator import Purpose

# The share of the budget for tuning, and the most draws on which the transports are compared.
_WARM_UP, _MOST_TRIALS = 1 / 6, 128
# The share of proposals that tuning aims to have accepted.
_ACCEPTANCE = 0.35
# A step of 1 is an independent draw. Tuned to this, one step in six is still shorter.
_LONGEST_STEP = 4.0
# Either kind of move gets at least this share of the evaluations, whatever tuning has seen.
_LEAST_SHARE = 0.15
# Chains have mixed if every coefficient is within these.
_MOST_R_HAT, _LEAST_SIZE = 1.05, 100


@dataclass(frozen=True, eq=False)
class Chains:
    """The outcome of `Posterior.sample`.

    Attributes:
        draws: (chains, length, M) coefficients, on the CPU, in the order of ArviZ's axes.
        effective_size: (M,) how many independent draws they are worth, for each coefficient.
        r_hat: (M,) the spread of all chains over that within each. It is near 1 once they mix.
        nfev: the evaluations of this call, with those for tuning.
        space: that of the posterior.
    """

    draws: Tensor = field(repr=False)
    effective_size: Tensor
    r_hat: Tensor
    nfev: int
    space: Basis | None = field(repr=False)


def run_chains(
    laplace: Laplace,
    gaussian: Gaussian,
    budget: int,
    count: int,
    progress: bool,
    random: np.random.Generator,
) -> Chains:
    """Tune and run `count` chains, for `budget` evaluations."""
    from tqdm.auto import tqdm

    forward, prior = laplace.forward, laplace.forward.prior
    transports = Transport.choices(laplace, gaussian)
    costs = [transport.cost for transport in transports]
    if budget < (least := count * (sum(costs) + 2 * SHORTEST * max(costs))):
        raise ValueError(
            f"max_evaluations is {budget}, and {count} chains need at least {least} to start. "
            "Useful ones take some thousands."
        )
    size = 2 * budget * len(prior.centre) * prior.dtype.itemsize
    checks.fits_in_memory("The draws", size, checks.CPU, "Sample in several calls, and thin each.")

    draws: list[Tensor] = []
    first = forward.evaluations
    bar = tqdm(total=budget, unit=" evaluations", disable=not progress)

    def spent() -> int:
        bar.update(forward.evaluations - first - bar.n)
        return forward.evaluations - first

    with (
        bar,
        forward.within(Purpose.CHAINS, first + budget, batch=count),
        suppress(KeyboardInterrupt),
    ):
        trials = max(min(int(_WARM_UP * budget / 2 / sum(costs)), _MOST_TRIALS), count)
        walkers = _started(transports, trials, count, random)
        cost = count * walkers.transport.cost  # of either move, at most
        step, roaming = _tuned(walkers, lambda: spent() + 2 * cost <= _WARM_UP * budget)
        due = 0.0
        while spent() + cost <= budget:
            due += roaming
            if due >= 1:
                due -= 1
                walkers.roam()
            else:
                walkers.follow(step)
            draws.append(prior.points(walkers.z).cpu())

    empty = torch.empty(count, 0, len(prior.centre), dtype=prior.dtype, device=checks.CPU)
    stacked = torch.stack(draws, dim=1) if draws else empty
    sizes, r_hats = diagnose(stacked.numpy())
    if not (r_hats.max() <= _MOST_R_HAT and sizes.min() >= _LEAST_SIZE):
        warnings.warn(
            f"The chains have not mixed: the largest r_hat is {r_hats.max():.3f} and the least "
            f"effective_size {sizes.min():.0f}, where at most {_MOST_R_HAT} and at least "
            f"{_LEAST_SIZE} are needed. Raise max_evaluations, or use fewer chains.",
            RuntimeWarning,
            stacklevel=3,
        )
    nfev = forward.evaluations - first
    return Chains(stacked, torch.from_numpy(sizes), torch.from_numpy(r_hats), nfev, prior.basis)


def _tuned(walkers: Walkers, has_budget: Callable[[], bool]) -> tuple[float, float]:
    """The step for `follow`, and the share of the moves that are to `roam`."""
    step, tunings, followed, roamed = 1.0, 0, 0.0, 0.0
    while has_budget():
        tunings, start = tunings + 1, walkers.z
        change = 2 * (walkers.follow(step).mean() - _ACCEPTANCE) / math.sqrt(tunings)
        step, middle = min(step * math.exp(change), _LONGEST_STEP), walkers.z
        walkers.roam()
        followed += np.square(middle - start).sum()
        roamed += np.square(walkers.z - middle).sum()
    # Each kind gets evaluations in proportion to how far one of them takes a chain.
    cost = walkers.transport.cost
    reaches = math.sqrt(followed / cost), math.sqrt(roamed)
    share = min(max(reaches[1] / (sum(reaches) or 1), _LEAST_SHARE), 1 - _LEAST_SHARE)
    return step, share / (share + (1 - share) / cost)


def _started(
    transports: list[Transport], trials: int, count: int, random: np.random.Generator
) -> Walkers:
    """Chains on the transport that promises the most for each evaluation, on the same draws."""
    normal = random.standard_normal((trials, len(transports[0].laplace.z)))
    excesses = [
        transport(normal)[1] - np.square(normal).sum(axis=1) / 2 for transport in transports
    ]

    def promise(index: int) -> float:
        if (least := excesses[index].min()) == math.inf:
            return 0.0
        weights = np.exp(least - excesses[index])
        acceptance = np.minimum.outer(weights, weights).mean() / weights.mean()
        # Of independent proposals. A low one also means places where chains stick, hence the cube.
        return acceptance**3 / transports[index].cost

    best = max(range(len(transports)), key=promise)
    # Start apart, so that r_hat can tell; but at no wild draw, and for a failed one at the centre.
    excess = excesses[best]
    chosen = np.sort(np.argsort(excess)[: max(count, trials // 2)])[:count]
    return Walkers(transports[best], normal[chosen] * (excess[chosen, None] < math.inf), random)
