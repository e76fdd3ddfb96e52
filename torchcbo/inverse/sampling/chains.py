"""Markov chains of the posterior: tune them, run them, and say whether they have mixed."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis
from torchcbo.bases.unknowns import has_names
from torchcbo.driver.result import summary
from torchcbo.host import Array
from torchcbo.inverse.forward import Forward
from torchcbo.inverse.minima import MOST_MINIMA, Minima
from torchcbo.inverse.sampling.delayed import DelayedChains, Surrogate, acceptance_of
from torchcbo.inverse.sampling.diagnostics import SHORTEST, diagnose
from torchcbo.inverse.sampling.transport import Transport
from torchcbo.inverse.sampling.walkers import Walkers
from torchcbo.inverse.summary import Summary
from torchcbo.objectives.evaluator import Purpose

# The most of the budget that goes to finding and measuring further minima.
_FOR_MINIMA = 1 / 4
# Where there are several minima, one move in so many is a jump between them.
_JUMP_EVERY = 4
# The share of the budget for tuning, and the most draws on which the transports are compared.
_WARM_UP, _MOST_TRIALS = 1 / 6, 128
# The posterior is curved if a shift raises the acceptance by this factor.
_CURVED = 1.03
# The share of proposals that tuning aims to have accepted.
_ACCEPTANCE = 0.35
# A step of 1 is an independent draw. Tuned to this, one step in six is still shorter.
_LONGEST_STEP = 4.0
# Either kind of move gets at least this share of the evaluations, whatever tuning has seen.
_LEAST_SHARE = 0.15
# The rounds of tuning on a coarse model.
_COARSE_TUNINGS = 20
# A coarse model is of no use to the chains if the fine one would accept less than this share.
_LEAST_ACCEPTED = 0.15
# Chains have mixed if every coefficient is within these.
_MOST_R_HAT, _LEAST_SIZE = 1.05, 100


@dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """The outcome of `Posterior.sample`.

    Attributes:
        draws: (chains, length, M) coefficients, on the CPU, in the order of ArviZ's axes.
        effective_size: (M,) how many independent draws they are worth, for each coefficient.
        r_hat: (M,) the spread of all chains over that within each. It is near 1 once they mix.
        tail_size: (M,) the effective size for the 5% and 95% quantiles, whichever is less.
        nfev: the evaluations of this call, with those for tuning.
        space: that of the posterior.
        message: whether they have mixed, and what ended them early, if anything.
    """

    draws: Tensor
    effective_size: Tensor
    r_hat: Tensor
    tail_size: Tensor
    nfev: int
    space: Basis | None
    message: str = ""

    def __repr__(self) -> str:
        chains, length, dim = self.draws.shape
        return summary(
            message=self.message,
            draws=f"{chains} chains of {length:,} points, each of {dim:,} coefficients",
            effective_size=f"at least {float(self.effective_size.min()):,.0f}",
            r_hat=f"at most {float(self.r_hat.max()):.3f}",
            **(self._summary.printed() if length and has_names(self.space) else {}),
            nfev=self.nfev,
        )

    def summary(self) -> dict[str, list[Any]]:
        """As `Posterior.summary`, but each `value` is the median of the draws."""
        return self._summary.columns()

    def correlation(self) -> Tensor:
        """`(K, K)` on the CPU, of the rows of `summary`."""
        return self._summary.correlation()

    @cached_property
    def _summary(self) -> Summary:
        return Summary.of_draws(self.space, self.draws.flatten(0, 1))


def run_chains(
    minima: Minima, budget: int, count: int, progress: bool, random: np.random.Generator
) -> Chains:
    """Tune and run `count` chains, for `budget` evaluations."""
    from tqdm.auto import tqdm

    forward, prior = minima.best.forward, minima.best.forward.prior
    if budget < (least := _least_budget(minima, count)):
        raise ValueError(
            f"max_evaluations is {budget}, and {count} chains need at least {least} to start. "
            "Useful ones take some thousands."
        )
    size = 2 * budget * len(prior.centre) * prior.dtype.itemsize
    checks.fits_in_memory("The draws", size, checks.CPU, "Sample in several calls, and thin each.")

    # What it finds must not change the next call with the same seed.
    minima, answer = replace(minima), minima.best
    draws: list[Tensor] = []
    first, doubts = forward.evaluations, []
    bar = tqdm(total=budget, unit=" evaluations", disable=not progress)

    def left() -> int:
        bar.update(forward.evaluations - first - bar.n)
        return first + budget - forward.evaluations

    with bar, forward.within(Purpose.CHAINS, first + budget, batch=count):
        try:
            if not minima.complete(min(_FOR_MINIMA * budget, budget - least), random):
                doubts.append(
                    "There seem to be further minima, which the chains may miss. Raise "
                    f"max_evaluations, unless there are more than {MOST_MINIMA}, the most it keeps."
                )
            helper = minima.best.helper if len(minima.measured) == 1 else None
            states = _states if helper is None else partial(_delayed_states, helper)
            for z in states(minima, left, count, random):
                draws.append(prior.points(z).cpu())
        except KeyboardInterrupt:
            pass
        except Exception as error:
            if not draws:
                raise
            text = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])
            doubts.append(f"An error ended the chains, and the draws so far are kept. {text}")

    if answer not in minima.measured:
        doubts.append(
            f"The chains are at a far lower minimum than invert's x: {minima.best.energy:.6g} "
            f"against {answer.energy:.6g}. Invert again, with more restarts."
        )
    empty = torch.empty(count, 0, len(prior.centre), dtype=prior.dtype, device=checks.CPU)
    stacked = torch.stack(draws, dim=1) if draws else empty
    sizes, r_hats, tail_sizes = diagnose(stacked.numpy())
    if not (r_hats.max() <= _MOST_R_HAT and min(sizes.min(), tail_sizes.min()) >= _LEAST_SIZE):
        doubts.append(
            f"The chains have not mixed: the largest r_hat is {r_hats.max():.3f}, the least "
            f"effective_size {sizes.min():.0f} and the least tail_size {tail_sizes.min():.0f}, "
            f"where at most {_MOST_R_HAT} and at least {_LEAST_SIZE} are needed. Raise "
            "max_evaluations, or use fewer chains."
        )
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    between = f", between {len(minima.measured)} minima" if len(minima.measured) > 1 else ""
    message = " ".join(doubts) or f"The chains have mixed{between}."
    diagnostics = torch.from_numpy(sizes), torch.from_numpy(r_hats), torch.from_numpy(tail_sizes)
    return Chains(stacked, *diagnostics, forward.evaluations - first, prior.basis, message)


def _least_budget(minima: Minima, count: int) -> int:
    costs = [transport.cost for transport in Transport.choices(minima.measured)]
    return count * (sum(costs) + 2 * SHORTEST * max(costs))


def _states(
    minima: Minima, left: Callable[[], int], count: int, random: np.random.Generator
) -> Iterator[Array]:
    """Tune the chains, and then give their points after each move, while evaluations are `left`."""
    transports, budget = Transport.choices(minima.measured), left()
    costs = sum(transport.cost for transport in transports)
    trials = max(min(int(_WARM_UP * budget / 2 / costs), _MOST_TRIALS), count)
    walkers = _started(transports, trials, count, random)
    cost = count * walkers.transport.cost  # of any move, at most
    step, roaming = _tuned(walkers, lambda: left() - 2 * cost >= (1 - _WARM_UP) * budget)
    due, moves = 0.0, 0
    while left() >= cost:
        moves += 1
        if len(minima.measured) > 1 and moves % _JUMP_EVERY == 0:
            walkers.jump()
        elif (due := due + roaming) >= 1:
            due -= 1
            walkers.roam()
        else:
            walkers.follow(step)
        yield walkers.z


def _delayed_states(
    helper: Forward,
    minima: Minima,
    left: Callable[[], int],
    count: int,
    random: np.random.Generator,
) -> Iterator[Array]:
    """As `_states`, with the moves made on a coarse model. Only the fine one's count is limited."""
    fine, rounds = minima.best, max(int(min(_WARM_UP * left(), _MOST_TRIALS) / count), 2)
    with helper.within(Purpose.CHAINS, math.inf, batch=count):
        surrogate, tunings = Surrogate.at(fine, helper), iter(range(_COARSE_TUNINGS))
        walkers = _started(Transport.choices([surrogate.as_minimum()]), _MOST_TRIALS, count, random)
        step, roaming = _tuned(walkers, lambda: next(tunings, None) is not None)
        chains = DelayedChains(surrogate, walkers, step, roaming)
        if chains.warm_up(rounds) >= _LEAST_ACCEPTED:
            yield from chains.states(lambda: left() >= count)
            return
    yield from _states(minima, left, count, random)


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
        if len(walkers.transport.minima) > 1:
            walkers.jump()
    # Each kind gets evaluations in proportion to how far one of them takes a chain.
    cost = walkers.transport.cost
    reaches = math.sqrt(followed / cost), math.sqrt(roamed)
    share = min(max(reaches[1] / (sum(reaches) or 1), _LEAST_SHARE), 1 - _LEAST_SHARE)
    return step, share / (share + (1 - share) / cost)


def _started(
    transports: list[Transport], trials: int, count: int, random: np.random.Generator
) -> Walkers:
    """Chains on the transport that promises the most for each evaluation, on the same draws."""
    minima = transports[0].minima
    normal = random.standard_normal((trials, len(minima[0].z)))
    regions = np.arange(trials) % len(minima)
    if_gaussian = np.array([one.energy for one in minima])[regions] + (normal**2).sum(axis=1) / 2
    excesses = [transport(normal, regions)[1] - if_gaussian for transport in transports]

    acceptances = np.array([acceptance_of(excess) for excess in excesses])
    # A low acceptance also means places where chains stick, hence the cube.
    promises = acceptances**3 / [transport.cost for transport in transports]
    if acceptances.max() > _CURVED * acceptances[0]:
        promises[0] = 0  # with no shift the chains would miss a curved tail, and yet seem mixed
    best = int(promises.argmax())
    # Start apart, so that r_hat can tell; but at no wild draw, and for a failed one at the centre.
    excess = excesses[best]
    chosen = np.sort(np.argsort(excess)[: max(count, trials // 2)])[:count]
    starts = np.where(excess[chosen, None] < math.inf, normal[chosen], 0.0)
    return Walkers(transports[best], starts, regions[chosen], random)
