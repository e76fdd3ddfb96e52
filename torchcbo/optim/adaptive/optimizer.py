"""The optimizer that needs no tuning."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.noise import Noise
from torchcbo.optim.adaptive.cloud import FULL_LIMIT, Cloud, Modes
from torchcbo.optim.adaptive.fold import fold_, unfold
from torchcbo.optim.adaptive.nested import NestedSearch
from torchcbo.optim.adaptive.pairs import rank_weights, shared_ranks
from torchcbo.optim.adaptive.wide import WideSearch
from torchcbo.optim.base import Space, SwarmOptimizer
from torchcbo.optim.host import on_host
from torchcbo.optim.start import Start
from torchcbo.optim.weights import Array, effective_size, weighted_mean

_FIRST_MODES = 8


class AdaptiveCBO(SwarmOptimizer):
    """Consensus-based optimization that learns its own noise, and so needs no tuning.

    Each step redraws the swarm in mirrored pairs about the last consensus, from a Gaussian whose
    size and shape are learned as in CMA-ES. It starts on the modes of largest prior variance and
    opens more as they matter, so a finer discretization costs no more evaluations. Where the
    objective proves smooth, the pairs' slopes and curvatures drive a quasi-Newton drift. Scaling
    or shifting the objective changes nothing. The paper's theorems don't cover this scheme.

    Args:
        space: a `Basis`, or parameters, named parameters or groups, flattened in order.
        noise: its eigenvalues, in any order, are the prior; a mode whose eigenvalue is zero stays
            fixed. By default 1/k^2 for a basis of functions, else all equal.
        particles: the swarm size N, by default 26. More search more globally.
        init: the (M,) centre of the first swarm, or the whole (N, M) swarm, which sets N.
        scale: the first swarm's deviation in the mode of most noise; a number or (M,).
        bounds: (lower, upper) on the coefficients, each a number or (M,).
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
    _COPIES = 3

    def __init__(
        self,
        space: Space,
        noise: Noise | None = None,
        *,
        particles: int | None = None,
        init: Any = None,
        scale: Any = 1.0,
        bounds: Any = None,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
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

    def _check_group(self, group: dict[str, Any]) -> dict[str, Any]:
        return {"lr": checks.number("lr", group["lr"], at_least=0)}

    def _default_particles(self) -> int:
        return 26

    @property
    def _search(self) -> NestedSearch | WideSearch:
        state = self._state
        return (WideSearch if state["wide"] else NestedSearch).over(state["search"])

    def _begin(self, start: Start, particles: int) -> None:
        state = self._state
        state["given"] = start.swarm is not None
        if start.swarm is not None:
            # Where chance explains a dormant mode's mean, it is taken as zero. Otherwise every
            # such mode would have to be opened, only to undo that chance.
            chance = start.centre.abs() < 5 * start.spread / math.sqrt(particles)
            state["centre"] = start.centre.masked_fill(chance & self._dormant_at_first(), 0)
            if self._box is not None:
                self._box.clamp_(state["centre"])
        self._centre_search(state["centre"], particles)
        if start.swarm is None:
            state["swarm"] = start.centre.new_empty(particles, len(start.centre))
            self._propose()
        else:
            state["swarm"] = start.swarm

    def _dormant_at_first(self) -> Tensor:
        """An (M,) mask."""
        spread = self._state["spread"]
        mask = np.zeros(len(spread), dtype=bool)
        mask[_first_modes(_array(self._noise.eigenvalues), _array(spread))[1]] = True
        return torch.from_numpy(mask).to(spread.device)

    def _centre_search(self, centre: Tensor, particles: int) -> None:
        """Begin a search from `centre`, with the run's first spread as its prior."""
        state, box = self._state, self._box
        prior, ceiling = state["spread"], torch.full_like(centre, math.inf)
        state["margin"] = None
        if box is not None:
            half = box.upper / 2 - box.lower / 2
            prior = state["margin"] = prior.minimum(half)
            # A swarm much wider than the box would fold into mere uniform draws.
            ceiling = torch.where(prior > 0, 1.5 * half / prior, ceiling)
            centre = unfold(centre, box, prior)
        widest = state["size_limit"] / 100
        active, dormant = _first_modes(_array(self._noise.eigenvalues), _array(prior))
        # With no mode free there is nothing to learn, which the wide search does at no cost.
        state["wide"] = not 0 < len(active) <= FULL_LIMIT
        if state["wide"]:
            state["search"] = vars(WideSearch(centre, prior, ceiling, particles, widest))
        else:
            eps = torch.finfo(centre.dtype).eps
            cloud = Cloud(_array(centre), _array(prior), _array(ceiling), active, dormant, eps)
            seed = self._generator.initial_seed()
            state["search"] = vars(NestedSearch(cloud, particles, widest, seed))

    def _advance(self, energies: Array, settings: dict[str, Any]) -> None:
        state = self._state
        # Failed particles bring inf and NaN, which the parts let through their comparisons.
        with np.errstate(all="ignore"):
            if state["given"]:
                self._form_consensus(rank_weights(shared_ranks(energies), energies < math.inf))
                centre = torch.where(self._dormant_at_first(), state["centre"], state["consensus"])
                self._centre_search(centre, len(energies))
                state["given"] = False
            else:
                eps, lr = state["energy_eps"], settings["lr"]
                self._form_consensus(self._search.advance(energies, eps, lr, state["steps"]))
            self._propose()

    def _form_consensus(self, weights: Array) -> None:
        """Set the consensus and variance. It spends the swarm, to need no copy of that size."""
        state, swarm = self._state, self.swarm
        # Relative to one particle, so that a mode in which all agree keeps its value exactly.
        consensus = swarm[int(weights.argmax())].clone()
        swarm.sub_(consensus)
        if weights.max() < 1:
            shift = weighted_mean(weights, swarm)
            swarm.sub_(shift)
            consensus.add_(shift)
            if self._box is not None:
                self._box.clamp_(consensus)
        state["consensus"], state["variance"] = consensus, swarm.square_().sum() / len(swarm)
        state["effective_size"] = effective_size(weights)

    def _propose(self) -> None:
        state = self._state
        self._search.propose(state["swarm"], self._generator, state["steps"])
        if self._box is not None:
            fold_(state["swarm"], self._box, state["margin"])

    def _converged(self) -> str | None:
        return self._search.converged()

    def _patience(self) -> float:
        search = self._search
        if isinstance(search, NestedSearch) and search.newton is not None:
            return math.inf  # the drift stands still while it measures, and ends by itself
        # Learning a spectrum takes longer the more modes there are for each particle.
        return min(150 + 30 * search.active_modes() / len(self.swarm), 2000)

    @property
    def _noisy(self) -> bool:
        return self._search.control.jitter > 0

    def _diagnostics(self) -> dict[str, float]:
        search = self._search
        return {
            "swarm/active_dimension": search.active_modes(),
            "swarm/step_size": search.step_size(),
        }


def _first_modes(eigenvalues: Array, prior: Array) -> tuple[Modes, Modes]:
    """The free modes that are active at first, and the dormant ones by falling eigenvalue."""
    free = np.flatnonzero(prior > 0)
    order = free[np.argsort(-eigenvalues[free], kind="stable")]
    if len(order) <= _FIRST_MODES:
        return order, order[:0]
    # Equal eigenvalues start together: the prior gives no reason to prefer one of them.
    count = np.count_nonzero(eigenvalues[free] >= eigenvalues[order[_FIRST_MODES - 1]] * (1 - 1e-6))
    return order[:count], order[count:]


def _array(values: Tensor) -> Array:
    return on_host(values).numpy().astype(np.float64)
