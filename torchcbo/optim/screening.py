"""Decide whether a step can be taken on an evaluation. A refusal leaves the state whole."""

import math
import warnings

from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.errors import AllFailedError, DivergenceError, SearchError
from torchcbo.optim.scheme import Setup


def refuse_divergence(size: float, setup: Setup) -> None:
    """`size` is that of a typical coefficient of the last swarm."""
    if not size < setup.size_limit:
        raise DivergenceError(
            f"The swarm is diverging: its coefficients have reached {size:.1e}. The objective "
            "may be unbounded: check its sign and maximize=, or give bounds."
            + (" Or the noise is too strong: lower sigma." if "sigma" in setup.settings else "")
        )


def refuse_unusable(evaluation: Evaluation, maximize: bool, may_all_fail: bool) -> None:
    lowest = evaluation.energies[evaluation.leader]
    if lowest == -math.inf:
        raise SearchError(
            f"Particle {evaluation.leader} has an infinitely good energy, "
            f"{'+' if maximize else '-'}inf: the objective is unbounded, or it overflowed. Give "
            "bounds, or return NaN for a point that can't be evaluated."
        )
    if lowest == math.inf and not may_all_fail:
        raise AllFailedError(
            f"All {evaluation.failures} energies are non-finite (NaN or infinite), so there is no "
            "consensus to form. Check the objective, or start where it is finite with init, a "
            "smaller scale or bounds."
        )


def warn_of_failures(evaluation: Evaluation) -> None:
    warnings.warn(
        f"{evaluation.failures} of {len(evaluation.energies)} energies are non-finite (NaN or "
        "infinitely bad). Such particles get weight zero, and are counted in the optimizer's or "
        "the result's failures; this is the only warning.",
        RuntimeWarning,
        stacklevel=4,
    )
