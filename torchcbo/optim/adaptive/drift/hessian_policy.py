"""When to measure a scalar objective's whole Hessian, in place of learning it step by step.

It is the ski-rental rule: pay for the mixed derivatives once slow rounds have cost about as much.
"""

from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.step_history import StepHistory
from torchcbo.schema import saved, stored

# Progress is slow if more than this share of the last fall is left.
_SLOW = 0.1
# The mixed derivatives are measured once rounds have cost this share of their number.
_COST = 0.5
# They paid off if the next fall is this many times the last. If not, their cost grows as much.
_PAYOFF = 4
# The more modes beyond these, the likelier that the Hessian changes before it has paid off.
_CHEAP_MODES = 32
# A Hessian that varies is soon out of date, so its cost grows by this times the nonlinearity.
_NONLINEAR_COST = 300
# Mixed derivatives that fit in this many swarms are cheap, even if they are soon out of date.
_CHEAP_SWARMS = 3


@stored("hessian policy")
class HessianPolicy:
    """
    Attributes:
        spent: evaluations since the whole Hessian was last measured.
        cost: how many of those each mixed derivative is reckoned to be worth.
        measured: whether the last round measured it.
    """

    spent: int = saved("spent", default=0)
    cost: float = saved("cost", default=_COST)
    measured: bool = saved("measured", default=False)

    def should_measure(self, frame: Frame, history: StepHistory, left: float, rows: int) -> bool:
        """Whether a round, which takes so many `rows` without, should measure the whole Hessian.

        `left` is the fall that is still expected.
        """
        self.spent += rows
        if history.last_fall is None or not left > _SLOW * history.last_fall:
            return False
        entries = frame.size * (frame.size - 1) // 2
        cost = self.cost * max(1, frame.size / _CHEAP_MODES) ** 2
        if entries > _CHEAP_SWARMS * frame.room:
            cost *= 1 + _NONLINEAR_COST * history.nonlinearity
        fits_one_swarm = 3 + 2 * frame.size + entries <= frame.room
        if fits_one_swarm or self.spent >= cost * entries:
            self.spent = 0
            return True
        return False

    def review(self, fall: float, last_fall: float | None) -> None:
        """Judge a measurement by the fall of the step that followed it."""
        if self.measured and last_fall is not None:
            self.cost = _COST if fall > _PAYOFF * last_fall else _PAYOFF * self.cost
