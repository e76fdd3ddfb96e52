"""When Gibbs steps open more modes, and when they send out scouts."""

import math

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.linear import finest, finest_width, geometric_mean
from torchcbo.optim.adaptive.nested import NestedCloud
from torchcbo.schema import saved, stored

# Gibbs steps that a new subspace or width is given, before it is judged.
_SETTLING_STEPS = 3
# The finest modes matter if the centre has moved in them by this many of the swarm's widths.
_CLEAR_TRAVEL = 2
# Scouts go out when the swarm has contracted this many times, or after so many steps;
_CONTRACTION, _PAUSE = 4, 30
# on a plateau, where the active modes tell nothing, after so many.
_PLATEAU_PAUSE = 3


@stored("growth")
class Growth:
    """
    Attributes:
        age: Gibbs steps since the subspace grew or the width jumped.
        size_at_growth: the step size then.
        unscouted: Gibbs steps since the last survey, when the finest modes had `width_at_survey`.
        fussiness: the share of the active modes' promise that a band must offer. It falls with
            each survey that opens nothing.
        settled: whether scouts found nothing, once the active modes were done.
    """

    age: int = saved("age", default=0)
    size_at_growth: float = saved("size_at_growth", default=math.inf)
    unscouted: int = saved("unscouted", default=0)
    width_at_survey: float = saved("width_at_survey", default=1.0)
    fussiness: float = saved("fussiness", default=1.0)
    settled: bool = saved("settled", default=False)

    @staticmethod
    def after_opening(deviations: Array) -> "Growth":
        return Growth(
            size_at_growth=geometric_mean(deviations), width_at_survey=finest_width(deviations)
        )

    def rescale(self, stretch: float) -> None:
        """The swarm's width jumped, which is no progress."""
        self.age, self.width_at_survey = 0, self.width_at_survey * stretch

    def should_open(self, cloud: NestedCloud, deviations: Array) -> bool:
        """Whether the centre has moved, in the finest active modes, by clearly more than chance."""
        # A swarm that has yet to contract is still busy with the last modes.
        if self.age < _SETTLING_STEPS or not geometric_mean(deviations) < self.size_at_growth:
            return False
        travel = finest(cloud.centre[cloud.active] - cloud.origin[cloud.active])
        scatter = finest(deviations * cloud.prior[cloud.active])
        return bool(np.dot(travel, travel) > _CLEAR_TRAVEL**2 * np.dot(scatter, scatter))

    def should_survey(self, width: float, exhausted: bool, on_plateau: bool) -> bool:
        """`width` is that of the finest active modes."""
        if exhausted and not self.settled:
            return True
        pause = _PLATEAU_PAUSE if on_plateau and not self.settled else _PAUSE
        due = width < self.width_at_survey / _CONTRACTION or self.unscouted > pause
        return due and self.age >= _SETTLING_STEPS
