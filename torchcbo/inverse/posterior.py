"""What `invert` returns."""

import sys
from dataclasses import InitVar, dataclass

import numpy as np
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import Basis
from torchcbo.inverse.chains import Chains, run_chains
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.laplace import Laplace
from torchcbo.objectives.ranks import is_first_process


@dataclass(eq=False)
class Posterior:
    """The outcome of `invert`.

    Attributes:
        x: the (M,) most probable point.
        fun: the negative log posterior there: half the squared weighted residuals, plus half the
            squared distance from the prior's mean in its deviations.
        nfev: the model's evaluations, for the search and for all that `draw` needs.
        success: whether `x` was confirmed as a minimum, and its error bars were measured.
        message: how it ended.
        misfit: the mean squared weighted residual. It is near 1 if `error` is right, or lower
            where the unknown is free to follow the noise.
    """

    x: Tensor
    fun: float
    nfev: int
    success: bool
    message: str
    misfit: float
    laplace: InitVar[Laplace]
    random: InitVar[np.random.Generator]
    chains: InitVar[int]

    def __post_init__(self, laplace: Laplace, random: np.random.Generator, chains: int) -> None:
        self._laplace, self._random, self._chains = laplace, random, chains

    @property
    def space(self) -> Basis | None:
        """The space that was searched; None if it is made of parameters."""
        return self._laplace.forward.prior.basis

    def draw(self, count: int, *, seed: int | None = None) -> Tensor:
        """`(count, M)` coefficients from the Gaussian (Laplace) approximation about `x`.

        It is exact for a linear model, and evaluates nothing. Each call gives new draws, unless
        it has a `seed` of its own.
        """
        count, prior = checks.count("count", count, least=0), self._laplace.forward.prior
        checks.fits_in_memory(
            f"{count:,} draws", 32 * count * len(self.x), checks.CPU, "Draw fewer at a time."
        )
        normal = self._generator(seed).standard_normal((count, prior.dim))
        return prior.points(self._laplace.z + self._gaussian().shrunk(normal))

    def sample(
        self,
        max_evaluations: int,
        *,
        chains: int | None = None,
        progress: bool | None = None,
        seed: int | None = None,
    ) -> Chains:
        """Markov chains of the exact posterior, for when it may not be Gaussian.

        All chains step in one call of the model. It warns if they have not mixed. Ctrl-C returns
        what was drawn so far.

        Args:
            max_evaluations: never exceeded. The first sixth tunes the proposals, and is not kept.
            chains: how many; by default the `particles` that `invert` was given, or 8.
            progress: whether to show a bar; by default, on a terminal.
            seed: by default it goes on from that of `invert`.
        """
        if progress is None:
            progress = sys.stderr is not None and sys.stderr.isatty()
        return run_chains(
            self._laplace,
            self._gaussian(),
            checks.count("max_evaluations", max_evaluations),
            self._chains if chains is None else checks.count("chains", chains, least=2),
            checks.flag("progress", progress) and is_first_process(),
            self._generator(seed),
        )

    def _gaussian(self) -> Gaussian:
        if self._laplace.gaussian is None:
            raise RuntimeError(
                f"invert ended before it could measure the posterior. {self.message}"
            )
        return self._laplace.gaussian

    def _generator(self, seed: int | None) -> np.random.Generator:
        if seed is None:
            return self._random
        return np.random.default_rng(checks.count("seed", seed, least=0))
