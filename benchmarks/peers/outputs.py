"""A benchmark's terms as the peers take them: numpy functions of one point, with Jacobians."""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from benchmarks.peers.meter import Meter, Scaled
from torchcbo.objectives.table import value_of

_STEP = 1e-8  # of a forward difference, in units of the prior
_FAILED = 1e30  # in place of a non-finite output, for the solvers that would raise an error


class Outputs:
    """A benchmark's terms in units of the prior, as rows of [value, residuals, zero, nonpositive].

    Solvers ask for the parts one at a time, but a point counts once, as one solve gives them all.
    """

    def __init__(self, meter: Meter) -> None:
        self.scaled = Scaled(meter)
        self.columns: dict[str, slice] = {}
        self._rows: dict[bytes, np.ndarray] = {}
        self._jacobian: tuple[bytes, np.ndarray] | None = None

    def rows(self, points: np.ndarray) -> np.ndarray:
        terms = self.scaled.meter.terms(self.scaled.swarm(points))
        parts = {"value": value_of(terms)[:, None]}
        for name in ("residuals", "zero", "nonpositive"):
            if getattr(terms, name) is not None:
                parts[name] = getattr(terms, name)
        ends = np.cumsum([0, *(part.shape[1] for part in parts.values())])
        self.columns = dict(zip(parts, map(slice, ends, ends[1:]), strict=True))
        return np.hstack([part.numpy() for part in parts.values()])

    def row(self, point: np.ndarray) -> np.ndarray:
        # A failed solve may go better the next time, and a noisy one is worth repeating.
        if self.scaled.meter.benchmark.noiseless is not None:
            self._rows.clear()
        return self._known(point)

    def part(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        def values(point: np.ndarray) -> np.ndarray:
            row = np.nan_to_num(self.row(point), nan=_FAILED).clip(-_FAILED, _FAILED)
            return row[self.columns[name]]

        return values

    def jacobian(self, name: str) -> Callable[[np.ndarray], np.ndarray]:
        """By forward differences, taken in one batch. A failed one counts as no slope."""

        def derivatives(point: np.ndarray) -> np.ndarray:
            if self._jacobian is None or self._jacobian[0] != point.tobytes():
                here = self._known(point)
                slopes = (self.rows(point + _STEP * np.eye(len(point))) - here) / _STEP
                self._jacobian = point.tobytes(), np.where(np.isfinite(slopes), slopes, 0).T
            return self._jacobian[1][self.columns[name]].copy()

        return derivatives

    def constraints(self, point: np.ndarray) -> list[scipy.optimize.NonlinearConstraint]:
        self.row(point)
        lower = {"zero": 0, "nonpositive": -np.inf}
        return [
            scipy.optimize.NonlinearConstraint(self.part(name), lower[name], 0, self.jacobian(name))
            for name in lower
            if name in self.columns
        ]

    def _known(self, point: np.ndarray) -> np.ndarray:
        if point.tobytes() not in self._rows:
            self._rows[point.tobytes()] = self.rows(point[None])[0]
        return self._rows[point.tobytes()]
