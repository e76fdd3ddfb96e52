"""The priors of the functions among the unknowns: their other shapes, and their missing modes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcbo.bases import Basis
from torchcbo.bases.base import frequencies_of, is_vector
from torchcbo.bases.unknowns import parts_of
from torchcbo.host import Array, Modes, as_array
from torchcbo.inverse.prior import Prior

# The factors that are weighed on a Matern spectrum's length scale, and on the decay of any other.
_LENGTHS, _DECAYS = np.geomspace(1 / 10, 10, 13), np.geomspace(1 / 2.5, 2.5, 13)
# A spectrum is Matern's if its logarithms are this close to one.
_MATERN = 1e-4
# With fewer modes than this, a spectrum has no shape to speak of.
_FEWEST_MODES = 8
# A Matern spectrum that has not begun to fall is taken to keep this share of an octave in the next.
_SLOWEST = 0.9


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One function's `entries` of z, in ascending order, and their prior `deviations`."""

    name: str | None
    basis: Basis | None
    entries: Modes
    deviations: Array
    columns: Modes  # of its basis

    @staticmethod
    def of_functions(prior: Prior) -> list["Spectrum"]:
        parts = list(parts_of(prior.basis))
        found = []
        for number, (name, basis, at) in enumerate(parts):
            entries = np.flatnonzero((prior.free >= at.start) & (prior.free < at.stop))
            name = name or (f"bases[{number}]" if len(parts) > 1 else None)
            if len(entries) and not is_vector(basis):
                columns = prior.free[entries] - at.start
                found.append(Spectrum(name, basis, entries, prior.spread[entries], columns))
        return found

    @staticmethod
    def to_fit(prior: Prior) -> list["Spectrum"]:
        """What `fit_prior` weighs: the functions; or if there are none, a plain vector as one."""
        if found := Spectrum.of_functions(prior):
            return found
        if prior.numbers.any():
            raise ValueError(
                "fit_prior weighs the priors of functions, and these unknowns have none. Leave it "
                "out, and give a guess for a number whose prior you don't know."
            )
        return [Spectrum.of_all(prior)]

    @staticmethod
    def of_all(prior: Prior) -> "Spectrum":
        """For a plain vector, which may hold the coefficients of a function."""
        return Spectrum(None, None, np.arange(prior.dim), prior.spread, prior.free)

    @property
    def parameter(self) -> str:
        """What tells the `shapes` apart, if there are several."""
        if len(self.entries) < _FEWEST_MODES or not np.ptp(self.deviations):
            return ""
        return "decay" if self._matern is None else "length scale"

    @property
    def factors(self) -> Array:
        """(S,) on that parameter. The middle one is 1."""
        return {"": np.ones(1), "decay": _DECAYS}.get(self.parameter, _LENGTHS)

    @cached_property
    def shapes(self) -> Array:
        """(S, K) for each factor, the deviations over the given ones, with the same total."""
        factors, relative = self.factors[:, None], self.deviations / self.deviations.max()
        logs = (factors - 1) * np.log(relative)
        if self._matern is not None:
            squares, power = self._matern
            logs = power * (np.log1p(squares) - np.log1p(factors**2 * squares))
        shapes = np.exp((logs - logs.max(axis=1, keepdims=True)).clip(-100))
        return (
            shapes * np.linalg.norm(relative) / np.linalg.norm(shapes * relative, axis=1)[:, None]
        )

    def missing_variance(self) -> float:
        """That of the modes beyond the basis, if the variance goes on falling from octave to octave
        as it does; 0 if there is no telling."""
        if not self.parameter or self.basis is None:
            return 0.0
        # The finest half may be the corner of a box of modes, which falls faster.
        variances, count = self.deviations**2, len(self.entries)
        ends = np.interp(count / np.array([8, 4, 2, 1]), range(1, count + 1), variances.cumsum())
        first, second, last = np.diff(ends)
        ratio = second / first if first else 0.0
        if ratio >= _SLOWEST and self._matern is None:
            return 0.0
        ratio = min(ratio, _SLOWEST)
        return float(min(last, ratio * second) * ratio / (1 - ratio))

    @cached_property
    def _matern(self) -> tuple[Array, float] | None:
        """If the deviations are a multiple of (1 + squares) ** -power: those two."""
        from scipy.optimize import minimize_scalar

        if self.basis is None or len(self.entries) < _FEWEST_MODES or not np.ptp(self.deviations):
            return None
        squares = as_array(frequencies_of(self.basis)[0])[self.columns] ** 2
        squares, logs = squares / (np.median(squares) or 1), np.log(self.deviations)

        def fit(log_scale: float) -> tuple[float, float]:
            terms = np.log1p(np.exp(log_scale) * squares)
            terms, centred = terms - terms.mean(), logs - logs.mean()
            power = -(terms @ centred) / (terms @ terms or 1)
            return float(np.square(centred + power * terms).mean()), power

        # Beyond the upper end a spectrum is a power of the frequency, with no length scale.
        ends = -8.0, float(np.log(1e4 / squares[squares > 0].min(initial=1)))
        found = minimize_scalar(lambda s: fit(s)[0], bounds=ends, options={"xatol": 1e-6})
        if found.fun > _MATERN**2 or found.x > ends[1] - 1:
            return None
        return np.exp(found.x) * squares, fit(found.x)[1]
