"""`minimize`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torchcbo.driver.job import Job
from torchcbo.driver.limits import Limits
from torchcbo.driver.result import Level, Result, by_name
from torchcbo.levels import hierarchy
from torchcbo.levels.minimizing import minimize_on_levels
from torchcbo.objectives.evaluator import Evaluator
from torchcbo.objectives.scope import one_search
from torchcbo.optim.adaptive import AdaptiveCBO
from torchcbo.optim.base import Space, SwarmOptimizer


def minimize(
    objective: Callable[..., Any] | Sequence[Callable[..., Any]],
    space: Space,
    *,
    method: Callable[..., SwarmOptimizer] = AdaptiveCBO,
    max_evaluations: int | Sequence[int | None] | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    restarts: int | None = None,
    progress: bool | None = None,
    log_dir: Any = None,
    minimum: float | None = None,
    checkpoint: Any = None,
    callback: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Result:
    """Minimize `objective` over `space`, with nothing to tune.

    With no limit it stops once its answer has been checked to be a minimum, or when it stagnates.
    A budget of evaluations or seconds is spent, until the target is reached, on restarts,
    or on averaging a noisy objective. Ctrl-C returns the best so far. Parameters are left
    holding the result.

    Args:
        objective: either kind of closure that `step` takes. It returns energies or `Terms`.
            Or a list of them, cheapest first, that are the same objective at several fidelities.
            The first does the search, and the result is the last one's.
        space: a `Basis`, or parameters, named parameters or groups.
        method: `AdaptiveCBO` or `HilbertCBO`.
        max_evaluations: never exceeded. The last few go to checking the answer. It holds for each
            of a list of objectives; or give one for each.
        max_seconds: stop after the step in which this call has run so long.
        target: stop once the objective is this good.
        tol: a run converges once the gain that it still expects is below this share of the gain
            since the first swarm. There are then no restarts, unless `restarts` asks for some.
        restarts: at most this many restarts.
        progress: whether to show a bar; by default, on a terminal.
        log_dir: a folder for TensorBoard's logs.
        minimum: the optimal value, for the gaps in those logs.
        checkpoint: a file to save to as the search goes, and to resume from if it exists.
            It is written as NAME.partial and renamed, through a symbolic link if it is one. To
            recognize the objective, a resumed call evaluates two saved points again, more often if
            a value differs. These evaluations, like those lost in a kill, are outside `nfev`.
        callback: called with the optimizer after each step. Return True to stop.
        options: for `method`, such as `scale`, `init`, `bounds`, `maximize` and `seed`.

    >>> from torchcbo import EuclideanBasis
    >>> result = minimize(lambda x: (x - 3).square().sum(dim=1), EuclideanBasis(2), seed=0)
    >>> result.success, result.x.round(decimals=6).tolist()
    (True, [3.0, 3.0])
    """
    given, max_evaluations = hierarchy.unlisted(objective, max_evaluations)
    limits = max_evaluations, max_seconds, target, tol, restarts
    options |= {"method": method, "callback": callback, "checkpoint": checkpoint}
    options |= {"progress": progress, "log_dir": log_dir, "minimum": minimum}
    with one_search():  # workers end also if a checkpoint is refused
        if isinstance(given, list | tuple):
            result = minimize_on_levels(hierarchy.parse(given, limits, options), space)
        else:
            result = Job(given, space, Limits.parse(*limits), Evaluator(), **options).run()
            result = replace(result, levels=(Level(result.x, result.fun, result.nfev),))
    return replace(result, _named=by_name(space, result.x))
