"""The optimizer that needs no tuning."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.noise import Noise
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim import groups
from torchcbo.optim.adaptive import format1, relay, units
from torchcbo.optim.adaptive.covariance import FULL_LIMIT
from torchcbo.optim.adaptive.knowledge import first_modes
from torchcbo.optim.adaptive.scheme import AdaptiveScheme
from torchcbo.optim.adaptive.strategy import Strategy
from torchcbo.optim.base import Space, SwarmOptimizer
from torchcbo.optim.scheme import Scheme, Settings
from torchcbo.optim.start import Start

# Twelve mirrored pairs, the centre and a spare.
_PARTICLES = 26
# A mean within this many standard errors of zero is put down to chance.
_CHANCE = 5


class AdaptiveCBO(SwarmOptimizer):
    """Consensus-based optimization that learns its own noise, and so needs no tuning.

    Each step redraws the swarm in mirrored pairs about the last consensus, from a Gaussian whose
    size and shape are learned as in CMA-ES. It starts on the modes of largest prior variance and
    opens more as they matter, so a finer discretization costs no more evaluations. Where the
    objective proves smooth, a trust-region method on differences moves the consensus. Scaling
    or shifting the objective changes nothing. The paper's theorems don't cover this scheme.

    On a network it takes the steps of an evolution strategy, and the consensus is their average.

    Args:
        space: a `Basis`, or parameters, named parameters or groups, flattened in order.
        noise: its eigenvalues, in any order, are the prior; a mode whose eigenvalue is zero stays
            fixed. By default a `Field`'s prior, 1/k^2 for another basis of functions, and
            else all equal.
        particles: the swarm size N, by default 26. More search more globally.
        init: the (M,) centre of the first swarm, or the whole (N, M) swarm, which sets N.
        scale: the first swarm's deviation in the mode of most noise; a number or (M,). By default
            1, but plain vectors take theirs from a finite box or else from `init`, and parameters
            from each tensor's values. A group of parameters may have its own. Noise never
            widens the swarm beyond a scale that is given for parameters.
        bounds: (lower, upper) on the coefficients, each a number or (M,); or SciPy's forms.
        maximize: look for the largest energy.
        seed: for the optimizer's own generator; None draws one from torch's.

    The parameter groups have an `"lr"` of 1.0, for schedulers: the share of each move of the
    swarm's centre that is taken.

    >>> from torchcbo import SineBasis
    >>> target = 1 / torch.arange(1.0, 1001.0) ** 3
    >>> optimizer = AdaptiveCBO(SineBasis(1000), seed=0)
    >>> for _ in range(30):
    ...     energy = optimizer.step(lambda swarm: (swarm - target).square().sum(dim=1))
    >>> float(optimizer.best_energy) < 1e-6
    True
    """

    _KIND = "AdaptiveCBO"
    _COPIES = 2
    _SCHEMES = (AdaptiveScheme, Strategy)
    _SEEDS = True

    def __init__(
        self,
        space: Space,
        noise: Noise | None = None,
        *,
        particles: int | None = None,
        init: Any = None,
        scale: Any = None,
        bounds: Any = None,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
        self._has_scale = scale is not None
        super().__init__(
            space,
            noise,
            {"lr": 1.0},
            particles=particles,
            init=init,
            scale=scale,
            bounds=bounds,
            maximize=maximize,
            seed=seed,
        )

    def _check_group(self, group: dict[str, Any]) -> Settings:
        return {"lr": checks.number("lr", group["lr"], at_least=0)}

    def _default_particles(self) -> int:
        return _PARTICLES

    def _default_scale(self, values: Tensor) -> list[float]:
        return units.first_widths(self._layout.split(values))

    def _headroom(self, like: Tensor) -> Tensor:
        parts = like.split(groups.sizes(self.param_groups, layered=len(like) < self._layout.dim))
        given = [self._has_scale or group.get("scale") is not None for group in self.param_groups]
        rooms = [1.0 if has_scale else units.headroom(self._layout.dim) for has_scale in given]
        return torch.cat(list(map(torch.full_like, parts, rooms)))

    def _prepared(self, start: Start) -> Start:
        if self._basis is None:
            start = replace(start, headroom=self._headroom(start.spread))
            # In so many weights, a dropout mask for each particle would hide their differences.
            self._layout.shares_draws = self._layout.dim > FULL_LIMIT
        # Where chance explains a dormant mode's mean in a given swarm, it is taken as zero.
        # Otherwise every such mode would have to be opened, only to undo that chance.
        if start.swarm is None:
            return start
        dormant = torch.from_numpy(first_modes(self._setup.noise.eigenvalues, start.spread)[1])
        chance = start.centre.abs() < _CHANCE * start.spread / math.sqrt(len(start.swarm))
        dormant, centre = dormant.to(chance.device), start.centre.clone()
        centre[dormant] = centre[dormant].masked_fill(chance[dormant], 0)
        box = self._setup.box
        return replace(start, centre=centre if box is None else box.clamp_(centre))

    def _begin(self, start: Start, particles: int) -> Scheme:
        if start.headroom is None:  # in a restart from elsewhere
            start = replace(start, headroom=self._start.dense().headroom)
        last = getattr(self, "_scheme", None)
        if isinstance(last, AdaptiveScheme) and (last.modelled or last.active_modes <= FULL_LIMIT):
            start = replace(start, modelled=True)  # an earlier run has found no noise
        if start.swarm is None and relay.suits_strategy(start, self._setup):
            return Strategy.begin(start, particles, self._layout.sizes, self._setup)
        return AdaptiveScheme.begin(start, particles, self._setup)

    def _advanced(self, scheme: Scheme, evaluation: Evaluation) -> Scheme:
        return relay.advanced(scheme, evaluation, self._start, self._layout.sizes, self._setup)

    def _upgrade(self, state_dict: dict[str, Any]) -> AdaptiveScheme:
        return format1.upgraded(state_dict)
