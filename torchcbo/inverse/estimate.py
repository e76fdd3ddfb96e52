"""How the work with one model has ended."""

from dataclasses import dataclass

import numpy as np

from torchcbo.driver.limits import Ending, Stop
from torchcbo.inverse.forward import Unfinished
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
    """

    minima: Minima
    trouble: str
    random: np.random.Generator
    history: dict[str, list[float]]
    fun: float
    nfev: int
    failures: int
    note: str = ""

    @property
    def energy(self) -> float:
        best = self.minima.best
        return self.fun if np.isnan(best.residuals[0]) else best.energy


def trouble_of(stop: Unfinished | KeyboardInterrupt, minima: Minima) -> str:
    reason = str(stop) if isinstance(stop, Unfinished) else INTERRUPTED
    bars = "There are no error bars." if minima.best.tangent is None else "Its bars may be wrong."
    return f"{reason} x is the best point so far. {bars}"
