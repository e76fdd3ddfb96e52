"""The numbers among the unknowns, in their own units: a table of them, and what to say of them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo.bases import Basis
from torchcbo.bases.unknowns import has_names, names_of_numbers, values_of_numbers
from torchcbo.driver.result import aligned
from torchcbo.host import Array, Mask
from torchcbo.inverse.draws import Draws
from torchcbo.inverse.laplace import Laplace

# Powers of two of draws for a summary: enough for a bar to 2%, and fewer if they would fill memory.
_MOST_POWER, _LEAST_POWER, _MOST_VALUES = 13, 8, 10**7
# Draws with more distributions than this take seconds, so a summary makes a quarter as many.
_FEW_DISTRIBUTIONS = 4
# Quasi-random draws give three digits of a Gaussian's bars. Beyond so many numbers they gain none.
_MOST_EVEN = 1000
# A guess is undetermined if its bar is over this share of what stands in for its flat prior: five
# times its own size, or a million times what the data would leave if all else were known.
_UNDETERMINED = 0.01
# A guess that has this correlation with such a one owes its bar to that, and is undetermined too.
_TIED = 0.99
# The prior decides a number if its bar holds over this much of it. With no data that is 0.68.
_MOSTLY_PRIOR = 0.45
# A number is at the edge of its range if that is within so many deviations.
_AT_EDGE = 2.0
# A bar that rests on fewer counts than this is over 10% too narrow, and lopsided.
_FEW_COUNTS = 5
# What is printed: the most rows, the most correlations, and the weakest of those.
_MOST_ROWS, _MOST_PAIRS, _LEAST_CORRELATION = 24, 6, 0.5


@dataclass(frozen=True)
class Summary:
    """K numbers with their `values`, and (N, K) `draws`. The `undetermined` have no error bar."""

    names: list[str]
    values: Array
    draws: Array
    undetermined: Mask

    @staticmethod
    def of_draws(space: Basis | None, rows: Tensor) -> "Summary":
        """About the medians of coefficients (N, M)."""
        if not len(rows):
            raise ValueError("These chains have no draws: they ended while tuning. Sample again.")
        draws, names = values_of_numbers(space, rows), names_of_numbers(space, rows.shape[1])
        return Summary(
            [*names.values()], np.median(draws, axis=0), draws, np.zeros(len(names), bool)
        )

    @staticmethod
    def about(laplace: Laplace, draws: Draws) -> "Summary":
        """About the most probable point. It is the same each time."""
        from scipy.stats import qmc

        prior, random = laplace.forward.prior, np.random.default_rng(0)
        names = names_of_numbers(prior.basis, len(prior.centre))
        most = _MOST_POWER - 2 * (np.count_nonzero(laplace.edges.widths) > _FEW_DISTRIBUTIONS)
        count = 2 ** int(np.clip(math.log2(_MOST_VALUES / prior.dim), _LEAST_POWER, most))
        normal, listed = random.standard_normal((count, prior.dim)), np.isin(prior.free, [*names])
        if 0 < listed.sum() <= _MOST_EVEN:
            even = qmc.MultivariateNormalQMC(np.zeros(listed.sum()), rng=random)
            normal[:, listed] = even.random(count)
        rows = torch.cat([prior.points(laplace.z[None]), draws.plain(normal, random)])
        values = values_of_numbers(prior.basis, rows)
        unknown = np.isin([*names], prior.free[undetermined(laplace)])
        return Summary([*names.values()], values[0], values[1:], unknown)

    def columns(self) -> dict[str, list[Any]]:
        low, high = np.quantile(self.draws, [0.05, 0.95], axis=0)
        return {
            "name": list(self.names),
            "value": self.values.tolist(),
            "std": np.where(self.undetermined, np.inf, self._offsets().std(axis=0)).tolist(),
            "low": np.where(self.undetermined, -np.inf, low).tolist(),
            "high": np.where(self.undetermined, np.inf, high).tolist(),
        }

    def correlation(self) -> Tensor:
        offsets = self._offsets() - self._offsets().mean(axis=0)
        lengths = np.linalg.norm(offsets, axis=0)
        directions = offsets / np.where(lengths > 0, lengths, 1)
        matrix = (directions.T @ directions).clip(-1, 1)
        np.fill_diagonal(matrix, 1)
        return torch.from_numpy(matrix)

    def printed(self) -> dict[str, list[str]]:
        """The lines of a table, and of the strongest correlations."""
        rows = [["name", "value", "std", "5%", "95%"]]
        for name, value, std, low, high in zip(*self.columns().values(), strict=True):
            value, low, high = (rounded(number, std) for number in (value, low, high))
            rows.append([name, value, rounded(std, std), low, high])
        matrix = np.triu(self.correlation().numpy(), 1)
        strongest = np.argsort(-np.abs(matrix), axis=None, kind="stable")[:_MOST_PAIRS]
        pairs = [
            [f"{self.names[i]}, {self.names[j]}", f"{matrix[i, j]:+.3f}"]
            for i, j in zip(*np.unravel_index(strongest, matrix.shape), strict=True)
            if abs(matrix[i, j]) >= _LEAST_CORRELATION
        ]
        table = aligned(rows[: _MOST_ROWS + 1]) if self.names else []
        if len(self.names) > _MOST_ROWS:
            table.append(f"and {len(self.names) - _MOST_ROWS} more, which are in summary()")
        return {"numbers": table, "correlations": aligned(pairs)}

    def _offsets(self) -> Array:
        return self.draws - self.values  # so that a fixed number has exactly none


def rounded(number: float, std: float) -> str:
    """To the place of the second digit of `std`.

    >>> rounded(213.809, 12.4), rounded(0.5, 0.0031), rounded(2.5301e-9, 4e-11)
    ('214', '0.5000', '2.530e-09')
    """
    if not (0 < std < math.inf and 0 < abs(number) < math.inf):
        return f"{number:.6g}"
    power = math.floor(math.log10(abs(number)))
    whole = power + 1 if power < 5 else 0  # 240 reads better than 2.4e+02
    digits = max(power - math.floor(math.log10(float(f"{std:.2g}"))) + 2, whole, 2)
    return f"{number:#.{min(digits, 16)}g}".removesuffix(".")


def undetermined(laplace: Laplace) -> Mask:
    """(dim,) the guesses that the data leave open."""
    found = laplace.forward.prior.flat.copy()
    roots = laplace.edges.roots(np.flatnonzero(found))
    widths = np.linalg.norm(roots, axis=1, keepdims=True)
    correlations = (roots / widths) @ (roots / widths)[widths[:, 0] > _UNDETERMINED].T
    found[found] = (np.abs(correlations) > _TIED).any(axis=1)
    return found


def doubt_of_numbers(laplace: Laplace) -> str:
    """A warning that names the guesses without an error bar, or the numbers with too few counts."""
    if names := _named(laplace, undetermined(laplace)):
        return (
            f"The data don't determine {names}: other values fit as well, so there is no error "
            "bar. Give each a distribution, fix it in the model, or try a guess of the right size."
        )
    if names := _named(laplace, _rest_on_few_counts(laplace)):
        return (
            f"The error bar of {names} rests on only a few counts, so it is too narrow, above all "
            "as an upper limit. Use sample, which is exact."
        )
    return ""


def _rest_on_few_counts(laplace: Laplace) -> Mask:
    """(dim,) from the likelihood's skewness over a number's bar, which for n counts is n^-1/2."""
    found, counts = laplace.forward.prior.numbers.copy(), laplace.likelihood.counts
    if counts is None:
        return np.zeros_like(found)
    gaussian, roots = laplace.gaussian, laplace.edges.roots(np.flatnonzero(found))
    changes = gaussian.response(gaussian.shrunk(roots / np.linalg.norm(roots, axis=1)[:, None]))
    sizes = np.sqrt(counts.expected(laplace.residuals))
    found[found] = (changes[:, sizes > 0] ** 3 @ (1 / sizes[sizes > 0])) ** 2 > 1 / _FEW_COUNTS
    return found


def findings_of_numbers(laplace: Laplace) -> str:
    """Which numbers owe their bars to their distributions, for the message."""
    from scipy.special import ndtr

    prior, z, edges = laplace.forward.prior, laplace.z, laplace.edges
    if not has_names(prior.basis):
        return ""
    vague = ndtr(z + edges.widths) - ndtr(z - edges.widths) > _MOSTLY_PRIOR
    found = []
    if names := _named(laplace, vague):
        found.append(f"The data alone don't determine {names}: the prior counts as much or more.")
    if names := _named(laplace, (edges.room() < _AT_EDGE) & prior.limited.any(axis=0) & ~vague):
        found.append(f"The edge of the range limits {names}.")
    return " ".join(found)


def _named(laplace: Laplace, chosen: Mask) -> str:
    """Of the (dim,) `chosen` entries of z."""
    prior = laplace.forward.prior
    if not chosen.any():
        return ""
    names = names_of_numbers(prior.basis, len(prior.centre))
    *first, last = (names[column] for column in np.sort(prior.free[chosen]))
    if len(first) >= _MOST_PAIRS:
        first, last = first[:_MOST_PAIRS], f"{len(first) + 1 - _MOST_PAIRS} more"
    return f"{', '.join(first)} and {last}" if first else last
