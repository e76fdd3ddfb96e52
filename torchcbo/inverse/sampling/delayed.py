"""Chains that move on a coarse model, and ask the fine one only whether to keep the result.

This is Liu's surrogate transition, or delayed acceptance (Christen and Fox, 2005). A run of moves
is reversible for the surrogate's posterior. Accepting its end by the ratio of the two posteriors
makes the chain exact for the fine one, however poor the surrogate is. The surrogate is corrected a
few times early on, from the fine model's evaluations so far.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.forward import Forward
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.sampling.walkers import Walkers

# The least and the most moves on the surrogate for each evaluation of the fine model.
_FEWEST_MOVES, _MOST_MOVES = 2, 30
# There are so many moves that a chain keeps this correlation with where it was.
_MEMORY = 0.05
# The ridges that are tried for the surrogate's correction, beside its features' variance.
_RIDGES = 10.0 ** np.arange(-6, 3)
# The correction is fitted anew each time that the evaluations have grown by this factor.
_GROWTH = 1.5
# It is fitted to at most so many, since the fit's time is cubic in their number.
_MOST_PAIRS = 1000


@dataclass
class Surrogate:
    """The `helper`'s residuals, plus their difference from the fine model's as far as it is known.

    That is `offset` at the minimum, and changes by `slopes` (dim, D). Where the helper fails, the
    linearized model stands in, so that the chains can go there.
    """

    minimum: Laplace
    helper: Forward
    offset: Array
    slopes: Array

    @staticmethod
    def at(minimum: Laplace, helper: Forward) -> "Surrogate":
        offset = minimum.residuals - helper(minimum.z[None])[0]
        return Surrogate(minimum, helper, offset, np.zeros((len(minimum.z), len(offset))))

    def __call__(self, z: Array) -> Array:
        minimum, offsets = self.minimum, z - self.minimum.z
        assert minimum.tangent is not None
        residuals = self.helper(z) + self.offset + offsets @ self.slopes
        linear = minimum.residuals + minimum.tangent.change(offsets)
        return np.where(np.isnan(residuals), linear, residuals)

    def as_minimum(self) -> Laplace:
        """The fine model's minimum and Gaussian, with this in the place of the model."""
        stand_in: Any = copy.copy(self.minimum)
        stand_in.forward = self
        return stand_in

    def fit(self, z: Array, differences: Array) -> Array:
        """To the models' (N, D) `differences` at (N, dim), by the ridge regression that predicts
        best. Returns by how much it misses each of them, when that one is left out."""
        gaussian, offsets = self.minimum.gaussian, z - self.minimum.z
        # A mode's discretization error is expected to grow with its response.
        sizes = np.zeros(z.shape[1])
        sizes[gaussian.modes] = np.linalg.norm(gaussian.columns, axis=1)
        sizes /= (np.square(offsets) @ sizes).mean() + 1e-300
        variances, axes = np.linalg.eigh(1 + (offsets * sizes) @ offsets.T)
        at_minimum = self.minimum.residuals - self.helper(self.minimum.z[None])[0]
        if np.isnan(at_minimum[0]):
            at_minimum = differences.mean(axis=0)
        least, turned = differences - at_minimum, axes.T @ (differences - at_minimum)
        self.offset, self.slopes = at_minimum, np.zeros_like(self.slopes)
        for ridge in _RIDGES:
            weights = axes @ (turned / (variances + ridge)[:, None])
            misses = weights / (np.square(axes) @ (1 / (variances + ridge)))[:, None]
            if np.square(misses).sum() < np.square(least).sum():
                least, self.offset = misses, at_minimum + weights.sum(axis=0)
                self.slopes = (offsets * sizes).T @ weights
        return least


@dataclass
class DelayedChains:
    """`walkers` move on the `surrogate`: they `follow` by `step`, or with chance `roaming` roam.

    Attributes:
        energies: (N,) the fine model's at the chains' points; infinite until they have started.
        pairs: points, with the fine model's residuals and the helper's, where both work.
    """

    surrogate: Surrogate
    walkers: Walkers
    step: float
    roaming: float
    moves: int = _FEWEST_MOVES
    energies: Array | float = math.inf
    pairs: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def warm_up(self, rounds: int) -> float:
        """Tune, start and correct the surrogate. Returns the share that may then be accepted."""
        self._choose_moves()
        for _ in range(rounds):
            self._round()
        return self._refit()

    def states(self, has_budget: Callable[[], bool]) -> Iterator[Array]:
        """The chains' points after each round, once all have started."""
        fitted = len(self.pairs)
        while has_budget():
            self._round()
            if np.all(self.energies < math.inf):
                yield self.walkers.z.copy()
            if len(self.pairs) > _GROWTH * fitted:
                fitted = len(self.pairs)
                self._refit()

    def _round(self) -> None:
        walkers, fine = self.walkers, self.surrogate.minimum
        z, normal, energy = walkers.z.copy(), walkers.normal.copy(), walkers.energy.copy()
        for _ in range(self.moves):
            self._move()
        residuals = fine.forward(walkers.z)
        if len(self.pairs) < _MOST_PAIRS:
            rows = zip(walkers.z.copy(), residuals, self.surrogate.helper(walkers.z), strict=True)
            self.pairs += [row for row in rows if not np.isnan(row[1][0] + row[2][0])]
        proposed = fine.likelihood.energies(walkers.z, residuals)
        allowed = self.energies + walkers.energy - energy + walkers.random.exponential(size=len(z))
        back = (proposed >= allowed) & (self.energies < math.inf)
        for now, before in ((walkers.z, z), (walkers.normal, normal), (walkers.energy, energy)):
            now[back] = before[back]
        self.energies = np.where(back, self.energies, proposed)

    def _move(self) -> None:
        # The kind is drawn afresh for each move: a fixed order would not be reversible.
        if self.walkers.random.random() < self.roaming:
            self.walkers.roam()
        else:
            self.walkers.follow(self.step)

    def _choose_moves(self) -> None:
        """As many as make a chain forget where it was."""
        fine, path = self.surrogate.minimum, []
        for _ in range(3 * _MOST_MOVES):
            self._move()
            path.append(fine.gaussian.whitened(self.walkers.z - fine.z))
        centred = np.array(path) - np.mean(path, axis=(0, 1))
        for lag in range(_FEWEST_MOVES, _MOST_MOVES + 1):
            self.moves = lag
            if (centred[lag:] * centred[:-lag]).mean() < _MEMORY * centred.var():
                break

    def _refit(self) -> float:
        """Correct the surrogate. Returns the acceptance that it promises."""
        if not self.pairs:
            return 0.0
        z, residuals, theirs = map(np.array, zip(*self.pairs, strict=True))
        misses, walkers = self.surrogate.fit(z, residuals - theirs), self.walkers
        walkers.normal = walkers.transport.inverse(walkers.z)
        walkers.energy = walkers.transport.energies(walkers.z)
        energies = self.surrogate.minimum.likelihood.energies
        return acceptance_of(energies(z, residuals) - energies(z, residuals - misses))


def acceptance_of(excesses: Array) -> float:
    """Of independent proposals, whose energies exceed their own distribution's by so much."""
    if (least := excesses.min()) == math.inf:
        return 0.0
    weights = np.exp(least - excesses)
    return float(np.minimum.outer(weights, weights).mean() / weights.mean())
