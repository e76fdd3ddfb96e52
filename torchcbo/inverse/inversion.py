"""`invert`: search for the most probable point, then measure its error bars."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.driver import Result
from torchcbo.driver.job import Job
from torchcbo.driver.limits import Ending, Limits, Stop
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.inverse.handover import Handover
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.posterior import Posterior
from torchcbo.inverse.prior import Prior
from torchcbo.objectives.evaluator import Purpose
from torchcbo.optim.base import Space

# `Handover` ends the search at an absolute gap, so the relative `tol` is only a last resort.
_TOL = 1e-14
# Unless `particles` says otherwise: the most rows in one call of the model, and the chains.
_BATCH, _CHAINS = 32, 8
# A misfit is called impossible if chance gives it less often than this.
_TOO_LARGE, _TOO_SMALL = 1e-4, 1e-6
# Fewer spare data than this can't show that `error` is too large.
_LEAST_SPARE = 10
_INTERRUPTED = Stop(Ending.INTERRUPTED).message


def invert(
    model: Callable[[Tensor], Any], data: Any, space: Space, *, error: Any, **options: Any
) -> Posterior:
    """Find the unknown behind noisy `data`, with error bars, from the model's values alone.

    The prior is the Gaussian of a `Field`; or in general that with mean `init` and, in each mode,
    deviation `scale * sqrt(eigenvalue / largest)` for the eigenvalues of `noise`. It warns if it
    has not succeeded, or if the fit shows that `error` or the prior can't be right.

    Args:
        model: maps a swarm `(N, M)` to predictions `(N, ...)` of `data`, with NaN where it fails.
        data: real or complex, of any shape. NaN is a missing measurement.
        space: a `Field`, a `Basis`, or parameters, which are left holding the result.
        error: the standard deviation of a measurement, or of each part of a complex one: a number,
            or one for each. Or the `(D, D)` covariance matrix of the flattened data.
        options: as for `minimize`, but no `bounds` or `maximize`. `scale` is 1 by default.
            `max_evaluations` and `max_seconds` cover the search and the error bars together.

    >>> from torchcbo import EuclideanBasis
    >>> posterior = invert(lambda x: x, [2.0], EuclideanBasis(1), error=1.0, seed=0)
    >>> round(float(posterior.x), 2), round(float(posterior.draw(100_000).var()), 1)
    (1.0, 0.5)
    """
    began = time.monotonic()
    if not callable(model):
        raise TypeError(f"model must be callable, got {type(model).__name__}.")
    names = "max_evaluations", "max_seconds", "target", "tol", "restarts"
    limits = Limits.parse(*map(options.get, names))
    if isinstance(space, Iterator):  # such as net.parameters(), which is read twice
        space = list(space)
    if options.get("scale") is None:
        options["scale"] = 1.0
    prior, measurements = Prior(space, options), Measurements(data, error)
    particles, seed = options.get("particles"), options.get("seed")
    particles = None if particles is None else checks.count("particles", particles, least=2)
    seed = int(torch.randint(2**62, ())) if seed is None else checks.count("seed", seed, least=0)
    # Not the stream of default_rng(seed), from which a user may have drawn the truth.
    random = np.random.default_rng(seed).spawn(1)[0]

    forward = Forward(model, measurements, prior, particles or _BATCH)
    options |= _search_options(options, limits, forward)
    search_limits = Limits.parse(*(options.pop(name, None) for name in names))
    found = Job(forward.terms, space, search_limits, forward.evaluator, **options).run()

    laplace = Laplace(forward, prior.standardized(found.x), np.full(measurements.count, math.nan))
    with forward.within(Purpose.ERROR_BARS, limits.evaluations, began + limits.seconds):
        trouble = _finish(laplace, found, random)
    if not trouble and limits.target is not None and laplace.energy > limits.target:
        trouble = "Converged, but the target was not reached."
    if doubt := trouble or _doubt(laplace):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)

    x = prior.points(laplace.z)
    if prior.basis is None:
        prior.layout.write(x)
    fun = laplace.energy if laplace.energy < math.inf else found.fun
    return Posterior(
        x=x,
        fun=fun,
        nfev=forward.evaluations,
        success=not trouble,
        message=trouble
        or f"Converged: x is a minimum, and its error bars were measured. {doubt}".strip(),
        misfit=max(2 * fun - float(laplace.z @ laplace.z), 0.0) / measurements.count,
        laplace=laplace,
        random=random,
        chains=particles or _CHAINS,
    )


def _search_options(options: dict[str, Any], limits: Limits, forward: Forward) -> dict[str, Any]:
    """When the search is to stop. It leaves half of a budget, or enough for a few Jacobians."""
    chosen: dict[str, Any] = {"tol": limits.tol or _TOL}
    if (budget := limits.evaluations) < (least := 2 * forward.batch):
        raise ValueError(
            f"max_evaluations is {budget}, and a search and its error bars need at least {least}. "
            "Raise it, or use fewer particles."
        )
    if budget < math.inf:
        chosen["max_evaluations"] = budget - min(budget // 2, 4 * (forward.prior.dim + _BATCH))
    if limits.seconds < math.inf:
        chosen["max_seconds"] = limits.seconds / 2
    callback = options.get("callback")
    unlimited = limits.tol is None and limits.target is None and not limits.restarts
    if unlimited and (callback is None or callable(callback)):  # minimize refuses any other
        chosen["callback"] = Handover(_explained(forward.data.count), callback)
    return chosen


def _finish(laplace: Laplace, found: Result, random: np.random.Generator) -> str:
    """Correct the search's answer and measure its error bars. Returns what went wrong, if any."""
    try:
        if math.isnan(found.fun) or found.message.startswith(_INTERRUPTED):
            raise Unfinished(found.message)
        laplace.converge(random)
    except (Unfinished, KeyboardInterrupt) as stop:
        reason = str(stop) if isinstance(stop, Unfinished) else _INTERRUPTED
        bars = "There are no error bars." if laplace.gaussian is None else "Its bars may be wrong."
        return f"{reason} x is the best point so far. {bars}"
    return ""


def _explained(count: int) -> float:
    """The most that the least energy can be by chance: twice it is chi-squared, if linear."""
    from scipy.special import chdtri

    return chdtri(count, _TOO_LARGE) / 2


def _doubt(laplace: Laplace) -> str:
    """What the fit shows to be wrong with the error or the prior, if anything."""
    from scipy.special import chdtr

    assert laplace.gaussian is not None
    count, squares = len(laplace.residuals), float(laplace.residuals @ laplace.residuals)
    opening = f"The misfit is {squares / count:.3g}"
    if laplace.energy > _explained(count):
        return (
            f"{opening}, and x is {np.linalg.norm(laplace.z):.3g} prior deviations from the "
            f"prior's mean: too much for chance, with {count} data. Either error is too small, "
            "the prior too narrow or off centre, the model wrong, or x only a local minimum (try "
            "restarts=). The error bars are then too narrow."
        )
    # Where the data are weaker than the prior, at least half of the noise's variance stays.
    spare = count - int((laplace.gaussian.gains > 1).sum())
    if spare >= _LEAST_SPARE and chdtr(spare, 2 * squares) < _TOO_SMALL:
        return (
            f"{opening}: too small for chance, with {count} data. Either error is too large, and "
            "the error bars too wide, or the data were made without noise."
        )
    return ""
