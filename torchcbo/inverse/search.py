"""The work with one model: a descent from the prior's mean, and a global search if that is needed.

Most fits have one basin, and the descent is all that they cost. `minimize`'s search, with its
restarts, follows if the descent fails or its fit is implausible. It comes first if the caller's
options steer or watch it.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchcbo import checks
from torchcbo.driver import Result
from torchcbo.driver.job import Job
from torchcbo.driver.limits import Ending, Limits, Stop
from torchcbo.inverse.draws import Draws
from torchcbo.inverse.estimate import Estimate, trouble_of
from torchcbo.inverse.evidence import Evidence
from torchcbo.inverse.fit import Fit
from torchcbo.inverse.forward import Forward, OutOfLimits, Unfinished
from torchcbo.inverse.goal import PlausibleFit
from torchcbo.inverse.laplace import Laplace, sizes_of
from torchcbo.inverse.likelihood import Likelihood
from torchcbo.inverse.minima import Minima
from torchcbo.inverse.spectra import Spectrum
from torchcbo.inverse.summary import undetermined
from torchcbo.journal import Journal
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.ranks import is_first_process
from torchcbo.objectives.scope import one_search
from torchcbo.optim.base import Space

# The goal ends a run at an absolute gap, so the relative `tol` is only a last resort.
_TOL = 1e-14
# The least budget for a descent and its error bars.
_LEAST_BUDGET = 64
# With up to so many unknowns, draws from the prior have a chance to find another minimum.
_FEW_UNKNOWNS = 16
# With so few and a fitted error, the look for a lower minimum may always take so many evaluations.
_LOOK = 1000
# A descent begins so many units beside the prior's mean, which may be a saddle by symmetry.
_NUDGE = 1e-3
# Most descents have all but ended after so many surveys.
_PATIENCE = 4
# The options of `minimize` that only its search can honour.
_OF_THE_SEARCH = ("method", "callback", "log_dir")


@dataclass(frozen=True)
class Search:
    """What is the same for each model. `spectra` are those that `fit_prior` is to weigh."""

    space: Space
    likelihood: Likelihood
    fit_error: bool
    seed: int
    spectra: list[Spectrum]

    def draws(self, laplace: Laplace) -> Draws:
        return Draws(Evidence.of(laplace, self.spectra).members() if self.spectra else [laplace])

    def __call__(
        self,
        forward: Forward,
        limits: Limits,
        began: float,
        options: dict[str, Any],
        title: str | None,
    ) -> Estimate:
        """Find the minima with the model of `forward`, and measure their error bars."""
        is_steered = any(options.get(name) is not None for name in _OF_THE_SEARCH)
        is_steered |= bool(limits.restarts) or (limits.tol, limits.target) != (None, None)
        if limits.evaluations < (least := 2 * forward.batch if is_steered else _LEAST_BUDGET):
            raise ValueError(
                f"max_evaluations is {limits.evaluations}, and a search and its error bars need "
                f"at least {least}. Raise it{', or use fewer particles' * is_steered}."
            )
        with one_search():
            work = _Work(self, forward, limits, began + limits.seconds, options, title)
            with (
                forward.within(Purpose.ERROR_BARS, limits.evaluations, work.deadline),
                forward.keeping(work.journal),
            ):
                return work.run(is_steered)


class _Work:
    """The `job` has counts of its own. Other evaluations are `forward`'s, and in the journal."""

    def __init__(
        self,
        search: Search,
        forward: Forward,
        limits: Limits,
        deadline: float,
        options: dict[str, Any],
        title: str | None,
    ) -> None:
        self.search, self.forward, self.limits, self.deadline = search, forward, limits, deadline
        self.progress = checks.progress(options.get("progress")) and is_first_process()
        own = forward.sibling(forward.model)
        goal = PlausibleFit(
            own, search.likelihood, search.fit_error, limits.restarts, limits.budgeted
        )
        of_job = replace(
            limits,
            evaluations=max(limits.evaluations, 2 * forward.batch),
            seconds=limits.seconds / 2,
            tol=limits.tol or _TOL,
            goal=goal if limits.tol is None and limits.target is None else None,
        )
        objective = functools.partial(own.terms, search.likelihood)
        self.job = Job(objective, search.space, of_job, own.evaluator, **options)
        self.job.title = title
        self.found: Result | None = None
        own.evaluator.counts.remove(Purpose.ERROR_BARS)  # an older release's, which are done anew
        self.journal = Journal(self.job.checkpoint, forward.evaluator, search.seed, witness=True)
        # Not the stream of default_rng(seed), from which a user may have drawn the truth.
        self.random = np.random.default_rng(self.journal.seed).spawn(1)[0]
        self.minima = Minima([self._at(forward.prior.start)])
        self.history: list[tuple[float, ...]] = []

    def run(self, is_steered: bool) -> Estimate:
        minima, forward, miss = self.minima, self.forward, math.nan
        stop: Unfinished | KeyboardInterrupt | None = None
        has_begun = self.job.context.evaluator.evaluations > 0  # before a resume
        try:
            if is_steered or (has_begun and not self.journal.began_before_search):
                self._search()
            else:
                self._descend_and_search(has_begun)
            with self._bar():
                self._look_further()
                minima.best.choose_logarithms()
                if not undetermined(minima.best).any():  # whose draws are wild
                    miss = self.search.draws(minima.best).miss(self.random)
        except (Unfinished, KeyboardInterrupt) as caught:
            stop = caught
        trouble = "" if stop is None else trouble_of(stop, minima)
        fun = math.nan if self.found is None else self.found.fun
        searched = self.job.context.evaluator
        counts = (
            forward.evaluations + searched.evaluations,
            forward.evaluator.failures + searched.failures,
        )
        return Estimate(
            minima, trouble, self.random, self._history(), fun, *counts, stop=stop, miss=miss
        )

    def _descend_and_search(self, has_begun: bool) -> None:
        first, signs = self.minima.best, self.random.choice([-1, 1], self.forward.prior.dim)
        first.z = first.z + _NUDGE * signs * self.random.uniform(0.5, 1) * sizes_of(self.forward)

        def creeps(surveys: int, least: float) -> bool:
            """The last digits of a wrong minimum are dear, and of no use."""
            is_slow = surveys >= _PATIENCE and least > first.energy / 2
            return is_slow and self._can_search() and self._is_suspect(replace(first))

        try:
            with self._bar():
                first.converge(self.random, creeps)
        except Unfinished as stop:
            if isinstance(stop, OutOfLimits) or not self._can_search():
                raise
        finally:
            self.history = [(count, energy, energy, 0.0) for count, energy in first.path]
        if has_begun or not first.converged or (self._is_suspect(first) and self._can_search()):
            self._search()

    def _is_suspect(self, laplace: Laplace) -> bool:
        """Whether the fit calls for restarts."""
        if self.limits.restarts == 0:
            return False
        if undetermined(laplace).any():  # as on a plateau
            return True
        if self.search.spectra:
            laplace = Evidence.of(laplace, self.search.spectra).best
        return Fit.of(laplace).is_suspect(self.search.fit_error)

    def _can_search(self) -> bool:
        return self.forward.evaluator.remaining >= 2 * self.forward.batch

    def _search(self) -> None:
        """Run the job, and measure the minima that it has found."""
        forward, context, minima = self.forward, self.job.context, self.minima
        # It leaves half of a budget, or enough for a few Jacobians.
        budget, before = forward.evaluator.remaining, forward.evaluations
        if budget < math.inf:
            budget -= min(budget // 2, 4 * forward.prior.dim + 2 * _LEAST_BUDGET)
        context.limits = replace(context.limits, evaluations=budget)
        self.found = found = self.job.run()
        forward.evaluator.budget -= context.evaluator.evaluations
        self.history += [(before + count, *rest) for count, *rest in _rows(found)]

        z = self.journal.start(forward.prior.standardized(found.x), found.nit)
        reached = min((energy for _, energy in minima.best.path), default=math.inf)
        if not minima.best.converged and not reached < found.fun:
            minima.measured = [self._at(z)]
        if self.job.stop == Stop(Ending.INTERRUPTED):
            raise KeyboardInterrupt
        if math.isnan(found.fun) and not minima.best.converged:
            raise Unfinished(found.message)
        with self._bar():
            if not minima.best.converged:
                minima.best.converge(self.random)
            ends = context.state.basins.minima
            ends = z[None] if ends is None else forward.prior.standardized(torch.from_numpy(ends))
            minima.offer_all(np.vstack([z, ends[1:]]))
            minima.measure_waiting(self.random)

    def _look_further(self) -> None:
        """For minima that the search has missed: if restarts were asked for, or if a fitted error
        would excuse a wrong one."""
        minima, forward, restarts = self.minima, self.forward, self.limits.restarts
        spent = forward.evaluations + self.job.context.evaluator.evaluations
        is_small = forward.prior.dim <= _FEW_UNKNOWNS
        if restarts and is_small:
            minima.complete(2 * spent, self.random)
        elif self.search.fit_error and restarts is None and (is_small or self.found is None):
            minima.improve(_LOOK if is_small else spent, self.random)
        if self.search.fit_error:
            minima.refit_error(self.random)
        if not minima.best.converged:
            raise Unfinished(
                "Not converged: another basin is lower, and its minimum was not reached."
            )

    def _at(self, z: np.ndarray) -> Laplace:
        return Laplace(self.forward, self.search.likelihood, z, self.search.fit_error)

    def _history(self) -> dict[str, list[float]]:
        counts, best, median, variance = np.reshape(self.history, (-1, 4)).T
        return {
            "evaluations": counts.astype(int).tolist(),
            "best_energy": np.minimum.accumulate(best).tolist(),
            "median_energy": median.tolist(),
            "variance": variance.tolist(),
        }

    @contextmanager
    def _bar(self) -> Iterator[None]:
        from tqdm.auto import tqdm

        with tqdm(
            desc=self.job.title, unit=" evaluations", disable=not self.progress, leave=False
        ) as bar:
            self.forward.show = lambda evaluations: bar.update(evaluations - bar.n)
            try:
                yield
            finally:
                self.forward.show = None


def _rows(found: Result) -> Iterator[tuple[float, ...]]:
    names = "evaluations", "best_energy", "median_energy", "variance"
    return zip(*(found.history[name] for name in names), strict=True)
