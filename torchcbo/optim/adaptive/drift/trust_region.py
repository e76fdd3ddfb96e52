"""The trust region of the Gauss-Newton model: its radius, its merit function, and its verdicts.

It follows Nocedal and Wright, Numerical Optimization: algorithm 4.1 for the radius, and section
18.5 for the penalty. The merit of a point is the objective plus `penalty` times the violation.
"""

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.subproblem import Step, Subproblem
from torchcbo.optim.adaptive.drift.trials import Trials
from torchcbo.schema import saved, stored

# A step is accepted if it gains this share of its promise.
_ACCEPTED = 0.01
# A step is fair if it gains the first share of its promise, and good if it gains the second.
FAIR, GOOD = 0.3, 0.7
# The next radius, beside the length of a good, a fair, a poor and a rejected step.
_AFTER_GOOD, _AFTER_FAIR, _AFTER_POOR, _AFTER_REJECTED = 3.0, 1.5, 0.5, 0.25
# The region has collapsed after so many rejections, if a difference is this many radii long.
_REJECTIONS, _COLLAPSED = 3, 100
# The penalty is this many times the multipliers, and keeps this share of its last value.
_PENALTY, _PENALTY_MEMORY = 3.0, 0.7
# A penalty of this many times the need, and the objective's slope, rejects steps along a curve.
_MOST_PENALTY = 30
# At an infeasible point, a step's relief of the violation must be worth this many roundings.
_CLEAR_RELIEF = 1e3
# A step no longer than this many differences is a crawl, which is all that a kink allows.
_SHORT = 3
# So many crawling steps in a row end the drift; one that was only too short counts this little.
_MOST_CRAWLS, _STIFF_CRAWL = 6, 0.2
# So many steps in a row that promise a negligible gain are all that the last digits are worth.
_MOST_IDLE = 3
# A step that gains this many times its promise shows a Hessian too large for the promise to count.
_TOO_STIFF = 1.3


def next_radius(ratio: float, length: float) -> float:
    """After an accepted step of this `length`, whose fall was `ratio` times its promise.

    >>> [next_radius(ratio, 2.0) for ratio in (0.1, 0.5, 0.9)]
    [1.0, 3.0, 6.0]
    """
    if ratio > GOOD:
        return _AFTER_GOOD * length
    if ratio > FAIR:
        return _AFTER_FAIR * length
    return _AFTER_POOR * length


@stored("trust region")
class TrustRegion:
    """
    Attributes:
        radius: of the next step, in units of the prior.
        penalty: on the violation, in the merit.
        rejections: how many trials in a row were not accepted.
        idle: how many steps in a row promised, and made, a negligible gain.
        crawls: how many steps in a row were hardly longer than the differences, and mispredicted.
    """

    radius: float = saved("radius")
    penalty: float = saved("penalty", default=0.0)
    rejections: int = saved("rejections", default=0)
    idle: int = saved("idle", default=0)
    crawls: float = saved("crawls", default=0.0)

    @property
    def is_idle(self) -> bool:
        return self.idle >= _MOST_IDLE

    @property
    def is_crawling(self) -> bool:
        """Whether the steps have been so short for so long that the drift should end."""
        return self.crawls > _MOST_CRAWLS

    @property
    def suspects_kink(self) -> bool:
        """Whether a point that the last steps crawled to may be a kink, and no minimum."""
        return self.crawls > _MOST_CRAWLS / 2

    def widen_to(self, radius: float) -> None:
        self.radius = max(self.radius, radius)

    def has_collapsed(self, difference: float) -> bool:
        """Whether rejections have left the radius far below the length of a `difference`."""
        return self.rejections >= _REJECTIONS and self.radius < difference / _COLLAPSED

    @staticmethod
    def accepts(trials: Trials) -> bool:
        """Whether the best of the trials gained enough of its promise."""
        return trials.step is not None and trials.fall >= _ACCEPTED * trials.promise

    def after_rejection(self, trials: Trials) -> None:
        self.rejections += 1
        self.radius = _AFTER_REJECTED * trials.shortest

    def after_step(self, trials: Trials, limited: bool) -> None:
        """The best of the trials is taken. `limited` says that the radius cut the first short."""
        self.rejections, radius = 0, next_radius(trials.ratio, trials.length)
        # A good step that ended inside the region is no reason to shrink it.
        if trials.ratio > GOOD and not limited and trials.radius >= trials.radii.max():
            self.widen_to(radius)
        else:
            self.radius = radius

    def count_step(self, trials: Trials, difference: float, negligible: bool) -> None:
        """Count the step just taken as idle, if its promise was `negligible`, or as a crawl."""
        if negligible and trials.ratio < _TOO_STIFF:
            self.idle += 1
            return
        self.idle = 0
        if trials.length >= _SHORT * difference:
            self.crawls = 0.0
        elif trials.ratio <= GOOD:
            self.crawls += 1.0
        elif trials.ratio >= _TOO_STIFF:
            self.crawls += _STIFF_CRAWL

    def set_penalty(
        self, problem: Subproblem, here: Array, step: Step, rounding: float, relax: bool
    ) -> None:
        """Make it large enough that the step, which lowers the violation, lowers the merit.

        With a new Jacobian, `relax` forgets some of what earlier multipliers needed.
        """
        slope = float(np.linalg.norm(problem.jacobian @ problem.columns.gradient(here)))
        needed = _PENALTY * float(np.abs(step.multipliers) @ problem.units)
        if (relief := problem.relief(here, here, step.offset)) > 0:
            cost = -problem.fall(here, here, step.offset, 0.0)
            needed = max(needed, 2 * cost / relief)
            if problem.is_infeasible(here):
                needed = max(needed, _CLEAR_RELIEF * rounding / relief)
        if relax:
            self.penalty = min(_PENALTY_MEMORY * self.penalty, _MOST_PENALTY * max(needed, slope))
        self.penalty = max(self.penalty, needed)
