"""The distinct minima of a posterior, each with its Gaussian and its share of the probability.

Two points lie in one basin if no hill parts them: Ursem's hill-valley test (1999).
"""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np

from torchcbo.host import Array
from torchcbo.inverse.forward import OutOfLimits, Unfinished
from torchcbo.inverse.laplace import Laplace

# A minimum this much above the best matters only if its basin is 3,000 times as large.
_REACH = 15.0
# A minimum with less than this share of the probability is left out.
_LEAST_SHARE = 1e-3
# The most minima that are kept.
MOST_MINIMA = 8
# Where the line to a minimum is tested for a hill, as shares of the way.
_PLACES = np.array([0.25, 0.5, 0.75])
# Chains cross a hill of this height with ease.
_LOW_HILL = 1.0
# Minima whose distance is worth less than this energy, which is one deviation, are the same.
_SAME = 0.5
# Energies that differ by less than this are a tie, as between two orders of like peaks.
_TIE = 0.05
# A look for further minima draws so many points from the prior, and follows up the lowest few.
_DRAWS, _FOLLOWED = 32, 8
# The share of the budget for a first look, which is all that a lone minimum costs.
_FIRST_LOOK = 0.25
# Where several minima are known, so many looks in a row must find no other.
_MOST_LOOKS = 4


@dataclass
class Minima:
    """`measured` is in order of energy. `waiting` has the z and energy of others to measure."""

    measured: list[Laplace]
    waiting: list[tuple[Array, float]] = field(default_factory=list)

    @property
    def best(self) -> Laplace:
        return self.measured[0]

    def shares(self) -> Array:
        """Of the probability, for each measured minimum, if its Gaussian were exact."""
        logs = np.array([one.gaussian.log_volume - one.energy for one in self.measured])
        weights = np.exp(logs - logs.max())
        return weights / weights.sum()

    def offer(self, z: Array, energy: float) -> None:
        """Let a point at which a search has ended wait, if it may be another one that matters."""
        if energy < self.best.energy + _REACH and not self._is_known(z):
            self.waiting.append((z, energy))

    def offer_all(self, ends: Array) -> None:
        """The same for (N, dim) points, whose energies under this likelihood are not known."""
        with contextlib.suppress(Unfinished):
            for z, energy in zip(ends, self._energies(ends), strict=True):
                self.offer(z, energy)

    def measure_waiting(self, random: np.random.Generator) -> None:
        """Those that the budget or the model leave unmeasured go on waiting."""
        for point in sorted(self.waiting, key=lambda point: point[1]):
            with contextlib.suppress(Unfinished):
                if self._settle(*point, random):
                    self.waiting = [other for other in self.waiting if other is not point]

    def complete(self, budget: float, random: np.random.Generator) -> bool:
        """Look for more, with so many evaluations. Returns whether all seem to be measured."""
        forward, fruitless = self.best.forward, 0
        with forward.at_most(budget):
            self.measure_waiting(random)
            with forward.at_most(_FIRST_LOOK * budget):
                self._look(random)
            while len(self.measured) > 1 and fruitless < _MOST_LOOKS:
                known = list(self.measured)
                finished = self._look(random)
                if self.measured != known:
                    fruitless = 0
                elif finished:
                    fruitless += 1
                else:
                    break
        return not self.waiting and (len(self.measured) == 1 or fruitless > 0)

    def improve(self, budget: float, random: np.random.Generator) -> None:
        """Look for a lower minimum, with so many evaluations, until a look finds none."""
        with self.best.forward.at_most(budget):
            best = None
            while best is not self.best:
                best = self.best
                self._look(random)

    def refit_error(self, random: np.random.Generator) -> None:
        """If the lowest minimum was found with the error of another, fit its own."""
        best, others = self.best, self.measured[1:]
        if best.fit_error or best.fitted is None:
            return
        self.measured = [replace(best, fit_error=True, converged=False)]
        self.best.converge(random)
        ends = [*(one.z for one in others), *(z for z, _ in self.waiting)]
        self.waiting = []
        self.offer_all(np.reshape(ends, (-1, len(best.z))))
        self.measure_waiting(random)

    def _look(self, random: np.random.Generator) -> bool:
        """Descend from low draws of the prior that lie behind a hill. Returns whether from all."""
        z = random.standard_normal((_DRAWS, len(self.best.z)))
        try:
            energies = self._energies(z)
            lowest = np.argsort(energies)[: min(_FOLLOWED, np.isfinite(energies).sum())]
            return all(self._settle(z[k], energies[k], random) for k in lowest)
        except Unfinished:
            return False

    def _settle(self, z: Array, energy: float, random: np.random.Generator) -> bool:
        return self._leads_to_a_known_one(z, energy) or self._measure(z, random)

    def _measure(self, z: Array, random: np.random.Generator) -> bool:
        """Keep the minimum below z, if it is new and matters. Returns whether that is settled."""
        if len(self.measured) == MOST_MINIMA:
            return False
        found = Laplace(self.best.forward, self.best.likelihood, z, fitted=self.best.fitted)
        try:
            found.converge(random, lambda _, least: least > self.best.energy + _REACH)
        except Unfinished as stop:
            # Even short of its minimum a Gaussian may serve: the chains are exact with any. But a
            # descent that was cut short may be on its way to a known one.
            reach = 0 if isinstance(stop, OutOfLimits) else _REACH
            if found.tangent is None or found.energy > self.best.energy + reach:
                return False
        is_new = found.energy < self.best.energy + _REACH and not self._is_known(found.z)
        if is_new or found.energy < self.best.energy - _SAME:
            self.keep(found)
        return True

    def keep(self, found: Laplace) -> None:
        best = self.best  # which is the nearest to the start, and so wins a tie
        self.measured = sorted(
            [*self.measured, found], key=lambda one: one.energy - _TIE * (one is best)
        )
        pairs = zip(self.measured, self.shares(), strict=True)
        self.measured = [one for one, share in pairs if share > _LEAST_SHARE or one is self.best]

    def _is_known(self, z: Array) -> bool:
        return any(one.gaussian.gain_of(z - one.z) < _SAME for one in self.measured)

    def _leads_to_a_known_one(self, z: Array, energy: float) -> bool:
        if self._is_known(z):
            return True
        for one in sorted(self.measured, key=lambda one: np.linalg.norm(one.z - z)):
            path = np.append(energy, self._energies(z + np.outer(_PLACES, one.z - z)))
            if (path <= np.minimum.accumulate(path) + _LOW_HILL).all():
                return True
        return False

    def _energies(self, z: Array) -> Array:
        return self.best.likelihood.energies(z, self.best.forward(z))
