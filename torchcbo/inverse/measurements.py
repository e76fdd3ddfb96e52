"""The data and their errors, which turn predictions into residuals of unit variance."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.checks import CPU
from torchcbo.host import Array
from torchcbo.objectives.energies import as_tensor

# A covariance may be this far from symmetric, in its correlations: single precision's rounding.
_ASYMMETRY = 1e-5


class Measurements:
    """`count` real numbers were measured. A complex datum is two, each with the given error.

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
        self.shape, self._present = tuple(given.shape), ~np.isnan(values)
        self._values, self._complex = values[self._present], given.is_complex()
        self.count = len(self._values) * (2 if self._complex else 1)
        if not self.count:
            raise ValueError("data is empty or all NaN, so there is no measurement to fit.")
        self._deviations, self._factor = self._parse(checks.tensor("error", error, device=CPU))

    def residuals(self, predictions: Tensor, particles: int) -> Array:
        """(N, count), from predictions (N, ...). A particle that failed has a row of NaN."""
        if predictions.shape == (particles,) and not predictions.isfinite().any():
            return np.full((particles, self.count), math.nan)  # it has yet to learn the shape
        self._check(predictions, particles)
        with np.errstate(all="ignore"):
            scaled = (_flat(predictions)[:, self._present] - self._values) / self._deviations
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

    def _parse(self, error: Tensor) -> tuple[Array, Array | None]:
        """The deviations of the present data, and the Cholesky factor of their correlations."""
        size, numbers = len(self._present), error.numpy()
        if numbers.shape == (size, size) != self.shape:
            covariance = numbers[np.ix_(self._present, self._present)]
            deviations = np.sqrt(_positive(np.diag(covariance)))
            return deviations, _cholesky(covariance / deviations / deviations[:, None])
        try:
            each = numbers if numbers.shape == (size,) else np.broadcast_to(numbers, self.shape)
        except ValueError:
            raise ValueError(
                f"error must be a number, a deviation for each datum, of shape {self.shape}, or "
                f"their covariance matrix, of shape {(size, size)}; got shape {numbers.shape}."
            ) from None
        return _positive(each.flatten()[self._present]), None


def _flat(rows: Tensor) -> np.ndarray:
    dtype = torch.complex128 if rows.is_complex() else torch.float64
    return rows.detach().cpu().to(dtype).numpy(force=True).reshape(len(rows), -1)


def _positive(errors: Array) -> Array:
    if not (np.isfinite(errors) & (errors > 0)).all():
        raise ValueError(
            "error must be finite and positive for every measurement. For exact data give the "
            "model's own accuracy; to leave a measurement out, set it to NaN in data."
        )
    return errors


def _cholesky(correlations: Array) -> Array:
    factor, fault = torch.linalg.cholesky_ex(torch.from_numpy(correlations))
    if fault or not np.abs(correlations - correlations.T).max() <= _ASYMMETRY:
        raise ValueError(
            "error, as a covariance matrix, must be symmetric and positive definite. If it is "
            "singular, add the variance of each sensor's own noise to its diagonal."
        )
    return factor.numpy()
