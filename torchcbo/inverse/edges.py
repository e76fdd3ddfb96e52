"""Draws of numbers that have a distribution: the model is linearized, and the prior kept exact.

In its normal score z such a number has a Gaussian prior, but the model is far from linear near an
edge of the range, where the value stops moving. So the Gaussian about x is read as one of *moves*:
changes of the value, over its slope by z where the Jacobian was measured. Where moves and scores
part within the error bar, Metropolis steps on the linear model put the exact prior in place.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from torchcbo.bases.numbers import FARTHEST
from torchcbo.host import Array
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.prior import Prior

# The places of a table's scores, which then lie a few hundredths of a deviation apart near x.
_PLACES = np.append(0, np.arange(-400, 401) / 400)
# The ends of the difference for a value's slope, in deviations.
_SLOPE = np.array([-0.01, 0.01])
# Moves within this share of the scores' changes, over 3 deviations, leave a bar right to 1%.
_STRAIGHT = 0.03
# The steps take their lengths from the other draws, so at least so many are drawn.
_LEAST_DRAWS = 256
# Each sweep moves every number alone, and up to so many times all together.
_SWEEPS, _MOST_JOINT = 30, 8


@dataclass(frozen=True)
class _Table:
    """The `moves` of one entry of z at some `scores`, both ascending."""

    scores: Array
    moves: Array

    @staticmethod
    def of(scores: Array, values: Array) -> "_Table | None":
        """Two entries for the slope come first, and then x. None if rounding hides the slope."""
        if not (rise := values[1] - values[0]) > 0:
            return None
        moves = (values[2:] - values[2]) * (scores[1] - scores[0]) / rise
        moves, distinct = np.unique(moves, return_index=True)
        return _Table(scores[2:][distinct], moves)

    def move(self, scores: Array) -> Array:
        return np.interp(scores, self.scores, self.moves)

    def score(self, moves: Array) -> Array:
        return np.interp(moves, self.moves, self.scores)

    def energies(self, moves: Array) -> Array:
        """The prior's negative log density."""
        knots = self.scores**2 / 2 + np.log(np.gradient(self.moves) / np.gradient(self.scores))
        return np.interp(moves, self.moves, knots, left=np.inf, right=np.inf)


class Edges:
    """The posterior about `z`, given the `gaussian` from a Jacobian at `measured`, and its `step`.

    `widths` (dim,) has the Gaussian's deviations of the entries with a distribution, and else 0.
    In the entries of `logarithms` the model counts as linear in the logarithm, and not the value.
    """

    def __init__(
        self,
        prior: Prior,
        z: Array,
        gaussian: Gaussian,
        measured: Array,
        step: Array,
        logarithms: Collection[int],
    ) -> None:
        self.z, self.gaussian, self.step = z, gaussian, step
        self._tables: dict[int, _Table] = {}
        self._logarithmic: dict[int, _Table] = {}  # the other choice, for a skewed distribution
        self.widths = np.zeros(len(z))
        for part, at in prior.distributed:
            entries = np.flatnonzero((prior.free >= at.start) & (prior.free < at.stop))
            columns = prior.free[entries] - at.start
            self.widths[entries] = widths = np.linalg.norm(self.roots(entries), axis=1)
            offsets = widths * np.sinh(np.outer(_PLACES, np.arcsinh(2 * FARTHEST / widths)))
            rows = np.vstack([measured[entries] + np.outer(_SLOPE, widths), z[entries] + offsets])
            scores = np.zeros((len(rows), part.dim))
            scores[:, columns] = rows
            if not part.is_normal:
                scores = scores.clip(-FARTHEST, FARTHEST)
            coefficients = part.from_scores(scores)
            values = part.values(coefficients)
            for entry, k in zip(entries.tolist(), columns, strict=True):
                if table := _Table.of(scores[:, k], values[:, k]):
                    self._tables[entry] = table
                    if part.bend[k] and (other := _Table.of(scores[:, k], coefficients[:, k])):
                        (self._tables if entry in logarithms else self._logarithmic)[entry] = other

    def room(self) -> Array:
        """(dim,) how many deviations each value is from the nearer end of its range."""
        room = np.full(len(self.z), np.inf)
        for k, table in self._tables.items():
            room[k] = np.abs(table.moves[[0, -1]]).min() / self.widths[k]
        return room

    def choose_logarithms(self, change: Callable[[Array], Array]) -> list[int]:
        """Linearize in a skewed number's logarithm, where that predicts better than its value.

        It costs an evaluation for each: `change` maps (N, dim) to that of the weighted residuals.
        Returns those entries.
        """
        chosen = []
        entries = np.array(list(self._logarithmic), int)
        units = np.equal.outer(entries, np.arange(len(self.z))) * 1.0
        changes = change(self.z + units * self.widths)
        for k, slope, found in zip(entries, self.gaussian.response(units), changes, strict=True):
            in_logarithm, in_value = (
                np.linalg.norm(slope * tables[k].move(self.z[k] + self.widths[k]) - found)
                for tables in (self._logarithmic, self._tables)
            )
            if in_logarithm <= in_value:
                self._tables[k] = self._logarithmic[k]
                chosen.append(int(k))
        return chosen

    def bend(self, offsets: Array, random: np.random.Generator) -> tuple[Array, Array]:
        """Draws of z, from the Gaussian's (N, dim) `offsets`; and their offsets as moves."""
        curved = np.array([k for k in self._tables if self._is_curved(k)], int)
        if len(curved) and len(offsets):
            directions, root = np.linalg.qr(self.roots(curved).T)
            whitening = np.linalg.inv(root)
            moves = self._sampled(curved, root, len(offsets), random)
            # Given these, all the other entries are Gaussian.
            white = (moves - offsets[:, curved]) @ whitening
            offsets = offsets + self.gaussian.shrunk(white @ directions.T)
        z = self.z + offsets
        for k, table in self._tables.items():
            z[:, k] = table.score(offsets[:, k])
        return z, offsets

    def roots(self, entries: np.ndarray) -> Array:
        """(K, dim), whose products are the covariances of `entries`, in z over its `stretch`."""
        units = np.equal.outer(entries, np.arange(len(self.z))) * 1.0
        return self.gaussian.unstretched.shrunk(units)

    def _is_curved(self, entry: int) -> bool:
        offsets = np.array([-3, 3]) * self.widths[entry]
        moves = self._tables[entry].move(self.z[entry] + offsets)
        return bool(np.abs(moves / offsets - 1).max() > _STRAIGHT)

    def _sampled(
        self, entries: np.ndarray, root: Array, count: int, random: np.random.Generator
    ) -> Array:
        """(count, K) moves, whose covariance in the Gaussian is `root.T @ root`."""
        tables, size = [self._tables[k] for k in entries], max(count, _LEAST_DRAWS)
        # The likelihood alone: the Gaussian, less its standard normal prior.
        precision = (whitening := np.linalg.inv(root)) @ whitening.T
        slope = -precision @ self.step[entries] - self.z[entries]
        curvature = precision - np.eye(len(entries))

        def energies(moves: Array) -> Array:
            prior = sum(table.energies(own) for table, own in zip(tables, moves.T, strict=True))
            return prior + ((moves @ curvature / 2 + slope) * moves).sum(axis=1)

        # Begin in the Gaussian's valley, and inside the range.
        moves = random.standard_normal((size, len(entries))) @ root
        ends = np.array([table.moves[[0, -1]] for table in tables]).T
        moves /= np.maximum(2 * (moves / np.where(moves < 0, *ends)).max(axis=1), 1)[:, None]
        for _ in range(_SWEEPS):
            for k, table in enumerate(tables):  # by its score, from its own width to the prior's
                lengths = (4 * precision[k, k]) ** random.uniform(-0.5, 0, size) * 2
                old = table.score(moves[:, k])
                new = old + lengths * random.standard_normal(size)
                step = table.move(new) - moves[:, k]
                rise = step * (moves @ curvature[k] + slope[k] + curvature[k, k] * step / 2)
                rise += (new**2 - old**2) / 2
                moves[:, k] += step * (rise < random.exponential(size=size))
            now = energies(moves)
            for _ in range(min(len(entries), _MOST_JOINT)):  # of differential evolution
                first, second = moves[random.integers(size, size=(2, size))]
                trial = (
                    moves + (first - second) * random.random((size, 1)) * 2 / len(entries) ** 0.5
                )
                taken = (then := energies(trial)) < now + random.exponential(size=size)
                moves[taken], now[taken] = trial[taken], then[taken]
        return moves[:count]
