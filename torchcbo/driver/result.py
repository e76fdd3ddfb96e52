"""What `minimize` returns."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `minimize`, under SciPy's names.

    Attributes:
        x: the (M,) best point; for a noisy objective, as a rule, the consensus. `message` says so.
        fun: the objective's value at `x`; NaN if no evaluation succeeded.
        nfev: the number of evaluations.
        nit: the number of steps, over all restarts.
        success: whether the target was reached or, with no target, whether `x` was
            checked to be a local minimum. It is feasible in either case.
        message: why the search stopped.
        history: lists with an entry for each step: "evaluations" so far, "best_energy" so far,
            and the swarm's "median_energy" and "variance".
        violation: the largest miss of a constraint at `x`.
        failures: how many particles gave no usable value.
    """

    x: Tensor
    fun: float
    nfev: int
    nit: int
    success: bool
    message: str
    history: dict[str, list[float]] = field(repr=False)
    violation: float = 0.0
    failures: int = 0
