"""Chains that move on a coarse model, and ask the fine one only whether to keep the result.

This is Liu's surrogate transition, or delayed acceptance (Christen and Fox, 2005). A run of moves
is reversible for the surrogate's posterior. Accepting its end by the ratio of the two posteriors
makes the chain exact for the fine one, however poor the surrogate is.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.forward import Forward
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.walkers import Walkers

# The least and the most moves on the surrogate for each evaluation of the fine model.
_FEWEST_MOVES, _MOST_MOVES = 2, 30
# There are so many moves that a chain keeps this correlation with where it was.
_MEMORY = 0.1
# The ridges that are tried for the surrogate's linear correction, beside its features' variance.
_RIDGES = 10.0 ** np.arange(-6, 3)
# The most evaluations of the fine model that the correction is fitted to: the fit is cubic in them.
MOST_PAIRS = 600


@dataclass
class Surrogate:
    """The `helper`'s residuals, plus their difference from the fine model's as far as it is known.

    That is `offset` at the minimum, and changes by `slopes` (dim, D). Where the helper fails, the
    linearized model stands in, so that the chains can go there.
    """

    minimum: Laplace
    helper: Forward
    offset: Array
    slopes: Array | None = None

    @staticmethod
    def at(minimum: Laplace, helper: Forward) -> "Surrogate":
        return Surrogate(minimum, helper, minimum.residuals - helper(minimum.z[None])[0])

    def __call__(self, z: Array) -> Array:
        minimum, residuals = self.minimum, self.helper(z) + self.offset
        if self.slopes is not None:
            residuals += (z - minimum.z) @ self.slopes
        assert minimum.tangent is not None
        linear = minimum.residuals + minimum.tangent.change(z - minimum.z)
        return np.where(np.isnan(residuals), linear, residuals)

    def as_minimum(self) -> Laplace:
        """The fine model's minimum and Gaussian, with this in the place of the model."""
        stand_in: Any = copy.copy(self.minimum)
        stand_in.forward = self
        return stand_in

    def learn(self, z: Array, misses: Array) -> None:
        """Fit the slopes to its (N, D) `misses` at (N, dim), with the ridge that predicts best."""
        works = ~np.isnan(misses[:, 0])
        offsets, misses, gaussian = (
            (z - self.minimum.z)[works],
            misses[works],
            self.minimum.gaussian,
        )
        # A mode's discretization error is taken to be in proportion to its response.
        sizes = np.zeros(z.shape[1])
        sizes[gaussian.modes] = (
            np.square(gaussian.gains[:, None] * gaussian.right).sum(axis=0) ** 0.5
        )
        variances, axes = np.linalg.eigh((offsets * sizes) @ offsets.T)
        if not len(variances) or not variances.mean() > 0:
            return
        least, turned = float(np.square(misses).sum()), axes.T @ misses
        for ridge in _RIDGES * variances.mean():
            weights = axes @ (turned / (variances + ridge)[:, None])
            left_out = weights / (np.square(axes) @ (1 / (variances + ridge)))[:, None]
            if (error := float(np.square(left_out).sum())) < least:
                least, self.slopes = error, (offsets * sizes).T @ weights


@dataclass
class DelayedChains:
    """`walkers` move on the surrogate: they `follow` by `step`, or with chance `roaming` roam."""

    fine: Laplace
    walkers: Walkers
    step: float
    roaming: float
    moves: int = _FEWEST_MOVES

    def tune(self) -> None:
        """Choose as many moves as make a chain forget where it was."""
        walkers, gaussian = self.walkers, self.fine.gaussian
        path = [gaussian.whitened(walkers.z - self.fine.z)]
        for _ in range(3 * _MOST_MOVES):
            self._move()
            path.append(gaussian.whitened(walkers.z - self.fine.z))
        centred = np.array(path) - np.mean(path, axis=(0, 1))
        for lag in range(_FEWEST_MOVES, _MOST_MOVES + 1):
            self.moves = lag
            if (centred[lag:] * centred[:-lag]).mean() < _MEMORY * centred.var():
                break

    def propose(self) -> Array:
        """Move the walkers, and return the fine model's residuals where they end."""
        for _ in range(self.moves):
            self._move()
        return self.fine.forward(self.walkers.z)

    def states(self, has_budget: Callable[[], bool]) -> Iterator[Array]:
        """The chains' points after each round. Rounds until all have started are left out."""
        walkers, excess = self.walkers, np.full(len(self.walkers.z), math.inf)
        while has_budget():
            z, normal, energy = walkers.z.copy(), walkers.normal.copy(), walkers.energy.copy()
            residuals = self.propose()
            proposed = self.fine.likelihood.energies(walkers.z, residuals) - walkers.energy
            back = ~(proposed < excess + walkers.random.exponential(size=len(z)))
            back &= excess < math.inf
            for now, before in ((walkers.z, z), (walkers.normal, normal), (walkers.energy, energy)):
                now[back] = before[back]
            excess = np.where(back, excess, proposed)
            if (excess < math.inf).all():
                yield walkers.z.copy()

    def _move(self) -> None:
        # The kind is drawn afresh for each move: a fixed order would not be reversible.
        if self.walkers.random.random() < self.roaming:
            self.walkers.roam()
        else:
            self.walkers.follow(self.step)


def acceptance_of(excesses: Array) -> float:
    """Of independent proposals, whose energies exceed their own distribution's by so much."""
    if (least := excesses.min()) == math.inf:
        return 0.0
    weights = np.exp(least - excesses)
    return float(np.minimum.outer(weights, weights).mean() / weights.mean())
