"""`invert`: check the arguments, run the search, and say what has come of it."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import EuclideanBasis
from torchcbo.driver.limits import Limits
from torchcbo.driver.result import Level
from torchcbo.inverse.doubts import Doubts
from torchcbo.inverse.draws import Draws
from torchcbo.inverse.estimate import Estimate
from torchcbo.inverse.evidence import Evidence
from torchcbo.inverse.forward import Forward, Unfinished
from torchcbo.inverse.levels import climb, too_coarse
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.measurements import Measurements
from torchcbo.inverse.minima import Minima
from torchcbo.inverse.posterior import Approximation, Posterior, rivals_of
from torchcbo.inverse.prior import Prior
from torchcbo.inverse.search import Search
from torchcbo.inverse.spectra import Spectrum
from torchcbo.inverse.summary import doubt_of_numbers, findings_of_numbers
from torchcbo.levels import hierarchy
from torchcbo.optim.base import Space


def invert(
    model: Callable[[Tensor], Any] | Sequence[Callable[[Tensor], Any]],
    data: Any,
    space: Space,
    *,
    error: Any,
    robust: bool | float = False,
    fit_error: bool = False,
    fit_prior: bool = False,
    **options: Any,
) -> Posterior:
    """Find the unknown behind noisy `data`, with error bars, from the model's values alone.

    The prior is the Gaussian of a `Field`; or in general that with mean `init` and, in each mode,
    deviation `scale * sqrt(eigenvalue / largest)` for the eigenvalues of `noise`. It descends from
    that mean, and searches globally if the fit is implausible. It warns if it has not succeeded, or
    if the data speak against the fit, the error, the prior or the basis.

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
        fit_prior: take each function's `std`, and its length scale or its spectrum's decay, for
            guesses. The data weigh others, at no evaluation, and draws mix those. `x` stays the
            most probable point under the given prior.
        options: as for `minimize`, but no `bounds` or `maximize`. `scale` is 1 by default.
            `max_evaluations`, `max_seconds` and `checkpoint` cover the error bars too. Modes that
            the evaluations don't suffice for keep their prior, and widen the error bars.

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
    space = hierarchy.reusable(space)
    unscaled = None
    if options.get("scale") is None:
        options["scale"] = 1.0
        if isinstance(space, EuclideanBasis) and options.get("noise") is None:
            unscaled = options.get("init") is not None
    prior, measurements = Prior(space, options), Measurements(data, error)
    fit_error = checks.flag("fit_error", fit_error)
    likelihood = Likelihood.of(robust, fit_error, measurements, prior)
    spectra = Spectrum.to_fit(prior) if checks.flag("fit_prior", fit_prior) else []
    particles, seed = options.get("particles"), options.get("seed")
    workers = 1 if particles is None else checks.count("particles", particles, least=2)
    seed = int(torch.randint(2**62, ())) if seed is None else checks.count("seed", seed, least=0)

    search = Search(space, likelihood, fit_error, seed, spectra)
    levels: tuple[Level, ...] = ()
    if isinstance(model, list | tuple):
        fidelities = hierarchy.parse(model, given, options)
        forward = Forward(model[0], measurements, prior, workers)
        estimate, levels, coarseness = climb(search, fidelities, forward)
        limits = fidelities[-1].limits
    else:
        limits, coarseness = Limits.parse(*given), None
        estimate = search(
            Forward(model, measurements, prior, workers), limits, began, options, None
        )
    if not estimate.trouble and limits.target is not None and estimate.energy > limits.target:
        estimate = replace(estimate, trouble="Converged, but the target was not reached.")

    approximation, of_prior = _approximation(estimate, spectra)
    doubts = Doubts(approximation.minima.best, fit_error, bool(spectra), unscaled)
    said, warned = _verdict(estimate, approximation, doubts, of_prior)
    if not estimate.trouble and (coarse := too_coarse(coarseness, len(levels))):
        warned.append(coarse)
    for text in warned:
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    message = " ".join(warned + said if estimate.trouble else said + warned)
    posterior = _posterior(estimate, approximation, message, levels, coarseness)
    if prior.basis is None:
        prior.layout.write(posterior.x)
    return posterior


def _approximation(estimate: Estimate, spectra: list[Spectrum]) -> tuple[Approximation, str]:
    """What draws and chains are made from, and what the message says of the fitted priors."""
    minima, draws, said = estimate.minima, Draws([estimate.minima.best]), ""
    if minima.best.tangent is None:
        return Approximation(minima, draws, "", estimate.random), said
    if spectra:
        evidence = Evidence.of(minima.best, spectra)
        likelihood = evidence.laplace.likelihood
        rivals = [
            evidence.under_best(replace(one, likelihood=likelihood)) for one in minima.measured[1:]
        ]
        minima, draws = Minima([evidence.best, *rivals]), Draws(evidence.members())
        said = (
            f"The data prefer a prior with {'; and '.join(map(str, evidence.weighings))}. Draws "
            "follow the data in that, and x the given prior."
        )
    return Approximation(minima, draws, draws.doubt(estimate.miss), estimate.random), said


def _verdict(
    estimate: Estimate, approximation: Approximation, doubts: Doubts, of_prior: str
) -> tuple[list[str], list[str]]:
    """The sentences that are only said in the message, and those that are warned of too."""
    best = estimate.minima.best
    if estimate.trouble:
        # Steps converge slowly where large residuals are left, so a poor fit may be the cause.
        is_stuck = type(estimate.stop) is Unfinished and best.tangent is not None
        said, warned = [estimate.note, of_prior], [estimate.trouble]
        if is_stuck:
            warned += [doubt_of_numbers(best), doubts.of_poor_fit()]
    else:
        said = ["Converged: x is a minimum, and its error bars were measured.", estimate.note]
        said += [doubts.findings(), of_prior, findings_of_numbers(best)]
        said += [rivals_of(estimate.minima), approximation.doubt]
        warned = [doubt_of_numbers(best), *doubts.all()]
    return [text for text in said if text], [text for text in warned if text]


def _posterior(
    estimate: Estimate,
    approximation: Approximation,
    message: str,
    levels: tuple[Level, ...],
    coarseness: float | None,
) -> Posterior:
    laplace, fun = estimate.minima.best, estimate.energy
    forward, factor = laplace.forward, approximation.minima.best.likelihood.factor
    misfit = float(np.square(laplace.residuals / factor).mean())
    if math.isnan(misfit) and not laplace.likelihood.robust:  # the search keeps no residuals
        pull = laplace.likelihood.pull(laplace.z)
        misfit = max(2 * fun - float(pull @ pull), 0.0) / forward.data.count
    x = forward.prior.points(laplace.z)
    return Posterior(
        x=x,
        fun=fun,
        nfev=estimate.nfev,
        success=not estimate.trouble,
        message=message,
        misfit=misfit,
        error=forward.data.error(factor),
        residuals=torch.from_numpy(forward.data.arranged(laplace.residuals / factor)),
        history=estimate.history,
        failures=estimate.failures,
        levels=levels or (Level(x, fun, estimate.nfev),),
        discretization_error=coarseness,
        minima=estimate.minima,
        approximation=approximation,
    )
