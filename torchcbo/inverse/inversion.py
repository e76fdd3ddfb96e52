"""`invert`: search for the most probable point, then measure its error bars."""

import functools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.driver import Result
from torchcbo.driver.job import Job
from torchcbo.driver.limits import Limits
from torchcbo.driver.result import Level
from torchcbo.inverse.doubts import doubt_of_unconverged, doubts, findings
from torchcbo.inverse.estimate import INTERRUPTED, Estimate, trouble_of
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.inverse.goal import PlausibleFit
from torchcbo.inverse.laplace import Laplace
from torchcbo.inverse.levels import Ladder, too_coarse
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.minima import Minima
from torchcbo.inverse.posterior import Posterior, rivals_of
from torchcbo.inverse.prior import Prior
from torchcbo.inverse.summary import doubt_of_numbers, findings_of_numbers
from torchcbo.journal import Journal
from torchcbo.levels import hierarchy
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.scope import one_search
from torchcbo.optim.base import Space

# The goal ends a run at an absolute gap, so the relative `tol` is only a last resort.
_TOL = 1e-14
# Unless `particles` says otherwise: the most rows in one call of the model, and the chains.
_BATCH, _CHAINS = 32, 8
# With up to so many unknowns, draws from the prior have a chance to find another minimum.
_FEW_UNKNOWNS = 16


def invert(
    model: Callable[[Tensor], Any] | Sequence[Callable[[Tensor], Any]],
    data: Any,
    space: Space,
    *,
    error: Any,
    robust: bool | float = False,
    fit_error: bool = False,
    **options: Any,
) -> Posterior:
    """Find the unknown behind noisy `data`, with error bars, from the model's values alone.

    The prior is the Gaussian of a `Field`; or in general that with mean `init` and, in each mode,
    deviation `scale * sqrt(eigenvalue / largest)` for the eigenvalues of `noise`. It restarts its
    search while the fit is implausible, and warns if it stays so, or if it has not succeeded.

    Args:
        model: maps a swarm `(N, M)` to predictions `(N, ...)` of `data`, with NaN where it fails.
            Or a list of them, cheapest first, that are the same model at several fidelities. The
            first does the search, and the posterior is the last one's.
        data: real or complex, of any shape. NaN or a mask marks a missing measurement.
        space: `Unknowns`, a `Field`, a `Basis`, or parameters, which are left holding the result.
        error: the standard deviation of a measurement, or of each part of a complex one: a number,
            or one for each. Or the `(D, D)` covariance matrix of the flattened data.
            A datum whose error is infinite is left out. Correlations may have a condition number
            of 1e12, or 1e6 in float32. Or "poisson": the data are counts, and the model gives
            their expected values.
        robust: take the errors for Student's t with the scale `error`, so that outliers do no
            harm: True for 4 degrees of freedom, or their number. They must be uncorrelated.
        fit_error: take `error` to be right only up to a factor, and estimate that.
        options: as for `minimize`, but no `bounds` or `maximize`. `scale` is 1 by default.
            `max_evaluations`, `max_seconds` and `checkpoint` cover the error bars too.

    >>> from torchcbo import EuclideanBasis
    >>> posterior = invert(lambda x: x, [2.0], EuclideanBasis(1), error=1.0, seed=0)
    >>> round(float(posterior.x), 2), round(float(posterior.draw(100_000).var()), 1)
    (1.0, 0.5)
    """
    began = time.monotonic()
    model, budget = hierarchy.unlisted(model, options.pop("max_evaluations", None))
    given = budget, *(options.pop(k, None) for k in ("max_seconds", "target", "tol", "restarts"))
    if not isinstance(model, list | tuple) and not callable(model):
        raise TypeError(f"model must be callable, or a list of levels; got {type(model).__name__}.")
    if isinstance(space, Iterator):  # such as net.parameters(), which is read twice
        space = list(space)
    if options.get("scale") is None:
        options["scale"] = 1.0
    prior, measurements = Prior(space, options), Measurements(data, error)
    fit_error = checks.flag("fit_error", fit_error)
    likelihood = Likelihood.of(robust, fit_error, measurements, prior)
    particles, seed = options.get("particles"), options.get("seed")
    particles = None if particles is None else checks.count("particles", particles, least=2)
    seed = int(torch.randint(2**62, ())) if seed is None else checks.count("seed", seed, least=0)

    search = functools.partial(_search, space, likelihood, fit_error, seed)
    levels: tuple[Level, ...] = ()
    if isinstance(model, list | tuple):
        fidelities = hierarchy.parse(model, given, options)
        forward = Forward(model[0], measurements, prior, particles or _BATCH)
        estimate, levels, coarseness = Ladder(search, fit_error).climb(fidelities, forward)
        limits = fidelities[-1].limits
    else:
        limits, coarseness = Limits.parse(*given), None
        forward = Forward(model, measurements, prior, particles or _BATCH)
        estimate = search(forward, limits, began, options, None)

    if not estimate.trouble and limits.target is not None and estimate.energy > limits.target:
        estimate = replace(estimate, trouble="Converged, but the target was not reached.")
    if estimate.trouble.startswith("Not converged"):
        cause = doubt_of_unconverged(estimate.minima.best)
        estimate = replace(estimate, trouble=f"{estimate.trouble} {cause}".strip())
    doubt = estimate.trouble
    if not doubt:
        best = estimate.minima.best
        found = doubt_of_numbers(best), doubts(best, fit_error), too_coarse(coarseness, len(levels))
        doubt = " ".join(filter(None, found))
    if doubt:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    posterior = _posterior(estimate, doubt, particles or _CHAINS, levels, coarseness)
    if prior.basis is None:
        prior.layout.write(posterior.x)
    return posterior


def _search(
    space: Space,
    likelihood: Likelihood,
    fit_error: bool,
    seed: int,
    forward: Forward,
    limits: Limits,
    began: float,
    options: dict[str, Any],
    title: str | None,
) -> Estimate:
    """Search with one model, and measure the error bars with it."""
    goal = PlausibleFit(forward, likelihood, fit_error, limits.restarts, limits.budgeted)
    objective = functools.partial(forward.terms, likelihood)
    with one_search():
        job = Job(objective, space, _search_limits(limits, goal), forward.evaluator, **options)
        job.title = title
        journal = Journal(job.checkpoint, forward.evaluator, seed)
        # Not the stream of default_rng(seed), from which a user may have drawn the truth.
        random = np.random.default_rng(journal.seed).spawn(1)[0]
        found = job.run()
        z = journal.start(forward.prior.standardized(found.x), found.nit)
        minima = Minima([Laplace(forward, likelihood, z, fit_error)])
        with (
            forward.within(Purpose.ERROR_BARS, limits.evaluations, began + limits.seconds),
            forward.keeping(journal),
        ):
            trouble = _finish(minima, found, job, random)
    counts = forward.evaluations, forward.evaluator.failures
    return Estimate(minima, trouble, random, found.history, found.fun, *counts)


def _search_limits(limits: Limits, goal: PlausibleFit) -> Limits:
    """When the search is to stop. It leaves half of a budget, or enough for a few Jacobians."""
    forward, budget = goal.forward, limits.evaluations
    if budget < (least := 2 * forward.batch):
        raise ValueError(
            f"max_evaluations is {budget}, and a search and its error bars need at least {least}. "
            "Raise it, or use fewer particles."
        )
    if budget < math.inf:
        budget -= min(budget // 2, 4 * (forward.prior.dim + _BATCH))
    return replace(
        limits,
        evaluations=budget,
        seconds=limits.seconds / 2,
        tol=limits.tol or _TOL,
        goal=goal if limits.tol is None and limits.target is None else None,
    )


def _finish(minima: Minima, found: Result, job: Job, random: np.random.Generator) -> str:
    """Correct the search's answer and measure its error bars. Returns what went wrong, if any."""
    laplace = minima.best
    try:
        if math.isnan(found.fun) or found.message.startswith(INTERRUPTED):
            raise Unfinished(found.message)
        laplace.converge(random)
        _measure_rivals(minima, job, random)
        minima.best.choose_logarithms()
    except (Unfinished, KeyboardInterrupt) as stop:
        return trouble_of(stop, minima)
    return ""


def _measure_rivals(minima: Minima, job: Job, random: np.random.Generator) -> None:
    """The search's other minima; and, if restarts were asked for, those that it has missed."""
    forward, ends = minima.best.forward, job.context.state.basins.minima
    if ends is not None and len(ends) > 1:
        minima.offer_all(forward.prior.standardized(torch.from_numpy(ends)))
        minima.measure_waiting(random)
    if job.context.limits.restarts and forward.prior.dim <= _FEW_UNKNOWNS:
        minima.complete(2 * forward.evaluations, random)
    if not minima.best.converged:
        raise Unfinished("Not converged: another basin is lower, and its minimum was not reached.")


def _posterior(
    estimate: Estimate, doubt: str, chains: int, levels: tuple[Level, ...], coarseness: float | None
) -> Posterior:
    minima, laplace, fun = estimate.minima, estimate.minima.best, estimate.energy
    forward, factor = laplace.forward, laplace.likelihood.factor
    misfit = float(np.square(laplace.residuals / factor).mean())
    if math.isnan(misfit) and not laplace.likelihood.robust:  # the search keeps no residuals
        misfit = (
            max(2 * fun - float(laplace.z @ laplace.likelihood.pull(laplace.z)), 0.0)
            / forward.data.count
        )
    parts = [estimate.trouble, estimate.note]
    if not estimate.trouble:
        opening = "Converged: x is a minimum, and its error bars were measured."
        parts = [opening, estimate.note, findings(laplace), findings_of_numbers(laplace)]
        parts += [rivals_of(minima), doubt]
    x = forward.prior.points(laplace.z)
    return Posterior(
        x=x,
        fun=fun,
        nfev=estimate.nfev,
        success=not estimate.trouble,
        message=" ".join(filter(None, parts)),
        misfit=misfit,
        error=forward.data.error(factor),
        residuals=torch.from_numpy(forward.data.arranged(laplace.residuals / factor)),
        history=estimate.history,
        failures=estimate.failures,
        levels=levels or (Level(x, fun, estimate.nfev),),
        discretization_error=coarseness,
        minima=minima,
        random=estimate.random,
        chains=chains,
    )
