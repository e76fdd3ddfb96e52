"""What `invert` returns."""

import math
import warnings
from dataclasses import InitVar, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis
from torchcbo.bases.unknowns import has_names
from torchcbo.driver.result import Level, by_name, of_levels, of_truncation, summary
from torchcbo.driver.truncation import truncation_error
from torchcbo.host import Modes
from torchcbo.inverse.draws import Draws
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.minima import Minima
from torchcbo.inverse.sampling.chains import Chains, run_chains
from torchcbo.inverse.summary import Summary
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.ranks import is_first_process
from torchcbo.objectives.scope import one_search

# `draw` warns if other minima hold more than this share of the probability.
_NOTABLE = 0.01
# It warns too if more than this share of refined draws still miss the data.
_UNREFINED = 0.05
# The chains, unless `particles` says otherwise.
_CHAINS = 8
# Energies are known to about the first, and unmeasured modes may hide the second.
_ROUNDING, _HIDDEN = 1e-9, 0.05


@dataclass(frozen=True)
class Approximation:
    """The `minima` for the chains and the `draws`, both under the fitted priors if there are any.

    `doubt` says what is wrong with plain draws.
    """

    minima: Minima
    draws: Draws
    doubt: str
    random: np.random.Generator


@dataclass(eq=False, repr=False)
class Posterior:
    """The outcome of `invert`.

    Attributes:
        x: the (M,) most probable point.
        fun: the negative log posterior there: half the squared weighted residuals, plus half the
            squared distance from the prior's mean in its deviations. With `robust`, Student's t
            takes the place of the squared residuals.
        nfev: the model's evaluations, for the search and for all that `draw` needs.
        success: whether `x` was confirmed as a minimum, and its error bars were measured.
        message: how it ended.
        misfit: the mean squared weighted residual. It is near 1 if `error` is right, or lower
            where the unknown is free to follow the noise.
        error: as used, in the form in which it was given. With `fit_error` it is the estimate.
        residuals: (prediction - data) / error at `x`, in the shape of the data, on the CPU. They
            are NaN for data left out. Correlated errors are whitened by their Cholesky factor.
        history: that of the search, as in `minimize`'s result, for the error that was given.
        failures: how many evaluations gave no usable prediction.
        levels: `x`, `fun` and `nfev` for each of a list of models. All else is the last one's.
        discretization_error: about how far `x` is from an infinitely fine model's, in deviations.
    """

    x: Tensor
    fun: float
    nfev: int
    success: bool
    message: str
    misfit: float
    error: float | Tensor | str
    residuals: Tensor
    history: dict[str, list[float]]
    failures: int
    levels: tuple[Level, ...]
    discretization_error: float | None
    minima: InitVar[Minima]
    approximation: InitVar[Approximation]

    def __post_init__(self, minima: Minima, approximation: Approximation) -> None:
        self._minima, self._laplace, self._approximation = minima, minima.best, approximation
        # A stream each, so that ranks still sample alike after one of them has drawn.
        self._for_draws, self._for_chains = approximation.random.spawn(2)

    def __repr__(self) -> str:
        has_table = has_names(self.space) and self._laplace.tangent is not None
        table = self._summary.printed() if has_table else {}
        named = by_name(self.space, self.x, functions_only=has_table)
        return summary(
            message=self.message,
            success=self.success,
            fun=self.fun,
            misfit=f"{self.misfit:.3g}",
            error=f"{self.error:.3g}" if isinstance(self.error, float) else self.error,
            x=self.x if named is None else named,
            **table,
            nfev=self.nfev,
            failures=self.failures or None,
            **of_levels(self.levels, self.discretization_error),
            truncation_error=of_truncation(self.truncation_error),
        )

    @cached_property
    def truncation_error(self) -> float | None:
        """About how far infinitely many modes would move `x`, in deviations. It is infinite if the
        finer modes matter too much to tell, and None for plain vectors or without `success`."""
        laplace, prior = self._laplace, self._laplace.forward.prior
        if not self.success:
            return None
        tangent, likelihood = laplace.linear, laplace.likelihood

        def least(without: Modes) -> float:
            move = -laplace.z * np.isin(prior.free, without)
            z, residuals = laplace.z + move, laplace.residuals + tangent.change(move)
            kept = ~np.isin(prior.free[tangent.modes], without)
            rest = replace(tangent, columns=tangent.columns * kept[:, None])
            step = rest.step(z, residuals, likelihood)
            return float(likelihood.energies(z + step.move, step.residuals))

        gain = truncation_error(prior.basis, prior.free[tangent.modes], least, _ROUNDING, _HIDDEN)
        return None if gain is None else math.sqrt(2 * gain)

    @property
    def space(self) -> Basis | None:
        """The space that was searched; None if it is made of parameters."""
        return self._laplace.forward.prior.basis

    def draw(self, count: int, *, refine: bool = False, seed: int | None = None) -> Tensor:
        """`(count, M)` coefficients from the Gaussian (Laplace) approximation about `x`.

        It is exact for a linear model, and evaluates nothing. Each call gives new draws, unless
        it has a `seed` of its own. It warns if the search found other minima that matter, or if
        `invert`'s check found that such draws miss the data.

        Args:
            refine: move each draw, for at most six evaluations, until the model gives what its
                linearization promised. Use this for predictions.
        """
        count, prior = checks.count("count", count, least=0), self._laplace.forward.prior
        checks.fits_in_memory(
            f"{count:,} draws", 32 * count * len(self.x), checks.CPU, "Draw fewer at a time."
        )
        refine, laplace = checks.flag("refine", refine), self._measured()
        _warn_of_rivals(self._minima)
        random = _generator(seed, self._for_draws)
        normal = random.standard_normal((count, prior.dim))
        draws, doubt = self._approximation.draws, self._approximation.doubt
        if not refine:
            if doubt:
                warnings.warn(doubt, RuntimeWarning, stacklevel=2)
            return draws.plain(normal, random)
        with one_search(), laplace.forward.within(Purpose.CHAINS, math.inf):
            points, failed = draws.refined(normal, random)
        if failed > _UNREFINED:
            warnings.warn(
                f"{failed:.0%} of the refined draws still miss the data, or make the model fail: "
                "the posterior is too far from Gaussian. Use sample.",
                RuntimeWarning,
                stacklevel=2,
            )
        return points

    def summary(self) -> dict[str, list[Any]]:
        """Lists with a row for each number, in its own units, as for `pandas.DataFrame`.

        They are its `name`, its `value` at `x`, its deviation `std`, and `low` and `high`, between
        which it lies with a probability of 90%. A guess that the data don't determine has infinite
        ones. Functions have no rows. With `fit_prior`, `value` is that under the fitted prior.
        """
        return self._summary.columns()

    def correlation(self) -> Tensor:
        """`(K, K)` on the CPU, of the rows of `summary`."""
        return self._summary.correlation()

    @cached_property
    def _summary(self) -> Summary:
        self._measured()
        return Summary.about(self._approximation.minima.best, self._approximation.draws)

    def sample(
        self,
        max_evaluations: int,
        *,
        chains: int | None = None,
        progress: bool | None = None,
        seed: int | None = None,
    ) -> Chains:
        """Markov chains of the exact posterior, for when it may not be Gaussian.

        All chains step in one call of the model, and jump between the minima that are known. It
        warns if they have not mixed. Ctrl-C returns what was drawn so far; so does an error in the
        model, with a warning.

        Args:
            max_evaluations: never exceeded. A sixth tunes the proposals, and some look for minima.
            chains: how many; by default the `particles` that `invert` was given, or 8.
            progress: whether to show a bar; by default, on a terminal.
            seed: by default it goes on from that of `invert`.
        """
        workers = self._measured().forward.workers
        if chains is None:
            chains = workers if workers > 1 else _CHAINS
        return run_chains(
            self._approximation.minima,
            checks.count("max_evaluations", max_evaluations),
            checks.count("chains", chains, least=2),
            checks.progress(progress) and is_first_process(),
            _generator(seed, self._for_chains),
        )

    def _measured(self) -> Laplace:
        if self._laplace.tangent is None:
            raise RuntimeError(
                f"invert ended before it could measure the posterior. {self.message}"
            )
        return self._laplace


def mirrored_draws(posterior: Posterior, count: int) -> Tensor:
    """Plain draws for a picture, in pairs, which make the mean of a linear function exact."""
    laplace, random = posterior._measured(), np.random.default_rng(0)  # noqa: SLF001
    _warn_of_rivals(posterior._minima)  # noqa: SLF001
    half = random.standard_normal((count // 2, len(laplace.z)))
    return posterior._approximation.draws.plain(np.vstack([half, -half]), random)  # noqa: SLF001


def _warn_of_rivals(minima: Minima) -> None:
    if rivals := rivals_of(minima):
        text = f"draw describes only the minimum at x. {rivals}"
        warnings.warn(text, RuntimeWarning, stacklevel=3)


def rivals_of(minima: Minima) -> str:
    """What is known of other minima that matter, if there are any."""
    if minima.waiting:
        return "There seem to be others that fit about as well. sample weighs them all."
    if len(minima.measured) > 1 and (share := 1 - minima.shares()[0]) > _NOTABLE:
        return f"Other minima hold about {share:.0%} of the probability. sample weighs them all."
    return ""


def _generator(seed: int | None, default: np.random.Generator) -> np.random.Generator:
    return default if seed is None else np.random.default_rng(checks.count("seed", seed, least=0))
