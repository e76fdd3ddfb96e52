"""The watchdog technique (Chamberlain, Powell, Lemaréchal and Pedersen, 1982), for inexact outputs.

In a curved valley a long step climbs the side, and the gain of a short one is lost in the noise.
So the long step is taken all the same, and taken back if the rounds after it don't make up for it.
"""

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.schema import saved, stored

# It gives up after so many steps that gained nothing, each this many times shorter than the last.
_TRIES, _SHORTER = 2, 4


@stored("watchdog")
class Watchdog:
    """
    Attributes:
        centre, outputs: of the point that a step under watch has left.
        misses: steps that gained nothing.
    """

    centre: Array | None = saved("centre", "M", finite=True, default=None)
    outputs: Array | None = saved("outputs", "T", default=None)
    misses: int = saved("misses", default=0)

    def radius(self, width: float) -> float | None:
        """Of the next step, if there is to be one."""
        return width / _SHORTER**self.misses if self.misses < _TRIES else None

    def step(self, frame: Frame, offset: Array) -> None:
        self.centre, self.outputs = frame.centre.copy(), frame.here
        frame.move(offset, None)

    def judge(self, frame: Frame, fall: float, rounding: float) -> bool:
        """The steps since have gained `fall` in all. Returns whether the frame has gone back."""
        assert self.centre is not None
        if fall < rounding:
            self.misses += 1
        if went_back := fall < -rounding:
            frame.centre, frame.here = self.centre, self.outputs
        self.centre = self.outputs = None
        return went_back

    def damage(self) -> str | None:
        whole = (self.centre is None) == (self.outputs is None)
        return None if whole else "only one of the centre and its outputs is there"
