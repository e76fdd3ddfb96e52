"""How the work with one model has ended."""

import math
from dataclasses import dataclass

import numpy as np

from torchcbo.driver.limits import Ending, Stop
from torchcbo.inverse.fit import most_energy
from torchcbo.inverse.forward import Unfinished
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.minima import Minima

INTERRUPTED = Stop(Ending.INTERRUPTED).message


@dataclass(frozen=True)
class Estimate:
    """
    Attributes:
        trouble: what went wrong, if anything.
        random: for the work that follows.
        history, fun: of the search. Its `fun` stands in if no residuals were evaluated after it.
        note: what the message must say of how it went.
        stop: what has ended the work early, if anything.
        miss: what the check of the Gaussian has found, as `Draws.miss` gives it.
    """

    minima: Minima
    trouble: str
    random: np.random.Generator
    history: dict[str, list[float]]
    fun: float
    nfev: int
    failures: int
    note: str = ""
    stop: Unfinished | KeyboardInterrupt | None = None
    miss: float = math.nan

    @property
    def interrupted(self) -> bool:
        return isinstance(self.stop, KeyboardInterrupt)

    @property
    def energy(self) -> float:
        best = self.minima.best
        return self.fun if np.isnan(best.residuals[0]) else best.energy


def trouble_of(stop: Unfinished | KeyboardInterrupt, minima: Minima) -> str:
    reason = str(stop) if isinstance(stop, Unfinished) else INTERRUPTED
    return f"{reason} x is the best point so far. {_of_the_bars(minima.best)}"


def _of_the_bars(laplace: Laplace) -> str:
    if (tangent := laplace.tangent) is None:
        return "There are no error bars."
    if tangent.unseen is None:
        return "Its bars may be wrong."
    left, pull = (
        tangent.whitened(laplace.residuals, laplace.weights),
        laplace.likelihood.pull(laplace.z),
    )
    is_poor = left @ left + pull @ pull > 2 * most_energy(len(left), laplace.likelihood)
    return (
        f"{len(tangent.modes):,} of {len(laplace.z):,} modes were measured. The others keep "
        "their prior, and all that was not measured at x counts as noise in the data, so the error "
        f"bars are wider{'. The fit is still poor, so they may be wrong' * bool(is_poor)}."
    )
