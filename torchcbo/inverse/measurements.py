"""The data and their errors, which turn predictions into residuals of unit variance."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array
from torchcbo.inverse.counts import Counts
from torchcbo.inverse.labels import axes_of, matched
from torchcbo.objectives.energies import as_tensor

# A covariance may be this far from symmetric, in its correlations: single precision's rounding.
_ASYMMETRY = 1e-5
# The largest condition number of the correlations. Rounding leaves a singular matrix well above it.
_MOST_CONDITION, _MOST_CONDITION_IN_SINGLE = 1e12, 1e6


class Measurements:
    """`count` real numbers were measured. A complex datum is two, each with the given error.

    With `error="poisson"` they are `counts`, which have residuals of their own.

    >>> Measurements([1.0, math.nan, 3.0], 0.5).residuals(torch.tensor([[2.0, 7.0, 3.0]]), 1)
    array([[2., 0.]])
    """

    def __init__(self, data: Any, error: Any) -> None:
        given = as_tensor(data, allow_complex=True)
        if given is None:
            raise TypeError(
                f"data must be a tensor or an array of numbers, got {type(data).__name__}. Join "
                "several kinds of measurement in one, with NaN for any that is missing."
            )
        values = _flat(given[None])[0]
        if np.isinf(values).any():
            raise ValueError("data has an infinite entry. Mark a missing measurement with NaN.")
        self.shape, self._complex = tuple(given.shape), given.is_complex()
        self.axes, name = axes_of(data), getattr(data, "name", None)
        self.name = name if isinstance(name, str) else None  # a frame may have a column "name"
        is_poisson = isinstance(error, str) and error == "poisson"
        self._error, most_condition = _parsed(1.0 if is_poisson else matched(error, data))
        self._is_covariance = self._error.shape == (len(values), len(values)) != self.shape

        sizes = np.diag(self._error) if self._is_covariance else self._for_each(self._error)
        self._present = ~np.isnan(values) & (sizes != math.inf)
        self._values, sizes = values[self._present], sizes[self._present]
        self.count = len(self._values) * (2 if self._complex else 1)
        if not self.count:
            raise ValueError(
                "There is no measurement to fit: data is empty or all NaN, or every error infinite."
            )
        if not (sizes > 0).all():
            raise ValueError(
                "error must be finite and positive for every measurement, and not masked. For "
                "exact data give the model's own accuracy. To leave a measurement out, set it to "
                "NaN in data, or its error to infinity."
            )
        self.counts = Counts(self._values) if is_poisson else None
        self._deviations, self._factor = sizes, None
        if self._is_covariance:
            self._deviations = np.sqrt(sizes)
            covariance = self._error[np.ix_(self._present, self._present)]
            correlations = covariance / self._deviations / self._deviations[:, None]
            self._factor = _cholesky(correlations, most_condition)

    @property
    def correlated(self) -> bool:
        return self._factor is not None

    @property
    def values(self) -> np.ndarray:
        """The data that count, in their own shape."""
        return self._placed(self._values)

    def error(self, factor: float) -> Any:
        """The error in the form in which it was given, for deviations `factor` times as large."""
        if self.counts is not None:
            return "poisson"
        scaled = self._error * (factor**2 if self._is_covariance else factor)
        return torch.from_numpy(scaled) if scaled.ndim else float(scaled)

    def arranged(self, residuals: Array) -> np.ndarray:
        """(count,) numbers in the shape of the data, with NaN for those left out."""
        return self._placed(self._joined(residuals))

    def predictions(self, residuals: Array) -> np.ndarray:
        """What has these (count,) residuals, in the shape of the data."""
        if self.counts is not None:
            return self._placed(self.counts.expected(residuals))
        scaled = self._joined(residuals)
        if self._factor is not None:
            scaled = self._factor @ scaled
        return self._placed(self._values + self._deviations * scaled)

    def residuals(self, predictions: Tensor, particles: int) -> Array:
        """(N, count), from predictions (N, ...). A particle that failed has a row of NaN."""
        if predictions.shape == (particles,) and not predictions.isfinite().any():
            return np.full((particles, self.count), math.nan)  # it has yet to learn the shape
        self._check(predictions, particles)
        with np.errstate(all="ignore"):
            predicted = _flat(predictions)[:, self._present]
            scaled = (predicted - self._values) / self._deviations
            if self.counts is not None:
                scaled = self.counts.residuals(predicted)
            if self._factor is not None:
                from scipy.linalg import solve_triangular

                scaled = solve_triangular(self._factor, scaled.T, lower=True, check_finite=False).T
            residuals = np.hstack([scaled.real, scaled.imag]) if self._complex else scaled
            residuals[~np.isfinite(np.square(residuals).sum(axis=1))] = math.nan
        return residuals

    def _check(self, predictions: Tensor, particles: int) -> None:
        def axes(shape: tuple[int, ...]) -> list[int]:
            return [length for length in shape if length != 1]

        forms = axes(self.shape), [len(self._present)]
        if predictions.shape[:1] != (particles,) or axes(predictions.shape[1:]) not in forms:
            raise ValueError(
                f"model must return shape {(particles, *self.shape)}: for each of the {particles} "
                f"particles, a prediction of all the data. It gave {tuple(predictions.shape)}. "
                "Wrap a model of a single point in torchcbo.per_particle."
            )
        if predictions.is_complex() and not self._complex:
            raise ValueError(
                "model gave complex predictions of real data. Return their real part or their "
                "modulus, whichever was measured, or pass complex data."
            )

    def _for_each(self, error: Array) -> Array:
        """A deviation for each entry of the flattened data."""
        size = math.prod(self.shape)
        try:
            return error if error.shape == (size,) else np.broadcast_to(error, self.shape).flatten()
        except ValueError:
            raise ValueError(
                f"error must be a number, a deviation for each datum, of shape {self.shape}, or "
                f"their covariance matrix, of shape {(size, size)}; got shape {error.shape}."
            ) from None

    def _joined(self, parts: Array) -> np.ndarray:
        half = len(self._values)
        return parts[:half] + 1j * parts[half:] if self._complex else parts

    def _placed(self, values: np.ndarray) -> np.ndarray:
        placed = np.full(len(self._present), math.nan, values.dtype) * math.nan  # in both parts
        placed[self._present] = values
        return placed.reshape(self.shape)


def _flat(rows: Tensor) -> np.ndarray:
    dtype = torch.complex128 if rows.is_complex() else torch.float64
    return rows.detach().cpu().to(dtype).numpy(force=True).reshape(len(rows), -1)


def _parsed(error: Any) -> tuple[Array, float]:
    """A copy in float64, and the largest condition number that its precision allows."""
    if error is None:
        raise TypeError(
            "error is the standard deviation of a measurement, and can't be None. If it is "
            "unknown, pass a guess and fit_error=True, which estimates it from the fit."
        )
    numbers = as_tensor(error)
    if numbers is None:
        raise TypeError(
            f"error must be a real number, a tensor or an array of them, or 'poisson'; got "
            f"{error if isinstance(error, str) else type(error).__name__}."
        )
    most = _MOST_CONDITION if numbers.dtype == torch.float64 else _MOST_CONDITION_IN_SINGLE
    return _flat(numbers[None]).reshape(numbers.shape).copy(), most


def _cholesky(correlations: Array, most_condition: float) -> Array | None:
    """The lower factor; None if there is no correlation."""
    if np.count_nonzero(correlations) == len(correlations):
        return None
    with np.errstate(invalid="ignore"):
        if not np.abs(correlations - correlations.T).max() <= _ASYMMETRY:
            raise ValueError("error, as a covariance matrix, must be symmetric and finite.")
    least, largest = np.linalg.eigvalsh(correlations)[[0, -1]]
    if not largest <= most_condition * least:
        raise ValueError(
            "error, as a covariance matrix, must be positive definite, with correlations of "
            f"condition number at most {most_condition:.0e}; their eigenvalues go from {least:.2g} "
            f"to {largest:.2g}. Add the variance of each sensor's own noise to its diagonal."
        )
    return np.linalg.cholesky(correlations).astype(np.float64, copy=False)
