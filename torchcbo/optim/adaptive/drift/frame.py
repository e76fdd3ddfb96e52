"""Where the drift stands: a point, its active modes, and the bounds around it."""

import math

import numpy as np

from torchcbo.host import Array, Modes
from torchcbo.objectives.accuracy import Accuracy
from torchcbo.objectives.noise_table import FAR, NoiseTable
from torchcbo.optim.adaptive.cloud import FLOOR
from torchcbo.optim.adaptive.scouts import Scouts
from torchcbo.schema import saved, stored

# The scouts that narrow a band down, where a swarm may have any number of rows.
_NARROWING = 8
# A line goes one way only, if the bounds leave every mode less than this share of it on one side.
_CRAMPED = 0.1


@stored("frame")
class Frame:
    """Unlike a cloud, it is in the user's coordinates, so that a mode can rest on its bound.

    An offset has an entry for each of the A active modes, in units of the prior.

    Attributes:
        lower, upper: the bounds, if any.
        single: whether the swarm is in float32.
        here: the outputs at the centre, once they are known.
        accuracy: of the outputs. While there is a `noise_table`, it is being measured along `line`.
        room: how many rows a swarm has for the model; zero if it may have any number.
        lr: the share of each move that is taken.
        scouts: those that are out; `dormant_gain` is what the last ones promised in all.
        unscouted: batches since they last went; `seed` is for the next ones.
    """

    centre: Array = saved("centre", "M", finite=True)
    prior: Array = saved("prior", "M", finite=True)
    active: Modes = saved("active", "A")
    dormant: Modes = saved("dormant", "_")
    lower: Array | None = saved("lower", "M")
    upper: Array | None = saved("upper", "M")
    single: bool = saved("single")
    here: Array | None = saved("here", "T", default=None)
    accuracy: Accuracy = saved("accuracy")
    noise_table: NoiseTable | None = saved("noise_table", default=None)
    line: Array = saved("line", "_", finite=True, default_factory=lambda: np.empty(0))
    room: int = saved("room")
    lr: float = saved("lr", finite=True)
    scouts: Scouts | None = saved("scouts", default=None)
    dormant_gain: float = saved("dormant_gain", default=math.inf)
    unscouted: int = saved("unscouted", default=0)
    seed: int = saved("seed")

    @property
    def size(self) -> int:
        return len(self.active)

    @property
    def point_eps(self) -> float:
        """The precision of the swarm."""
        return float(np.finfo(np.float32 if self.single else np.float64).eps)

    @property
    def largest(self) -> float:
        """A coefficient that can still be squared."""
        return 1e18 if self.single else 1e150

    def sizes(self) -> Array:
        """(A,) the magnitudes of the centre's coefficients, in units of the prior."""
        return np.abs(self.centre[self.active]) / self.prior[self.active]

    def grain(self) -> Array:
        """(A,) the smallest offsets that the swarm can hold."""
        return self.point_eps * self.sizes() + FLOOR

    def limits(self) -> tuple[Array, Array] | None:
        """(A,) each: the least and the greatest offsets."""
        if self.lower is None or self.upper is None:
            return None
        centre, prior = self.centre[self.active], self.prior[self.active]
        return (self.lower[self.active] - centre) / prior, (
            self.upper[self.active] - centre
        ) / prior

    def points(self, offsets: Array) -> Array:
        """The active coefficients at (..., A) `offsets`, as the swarm will hold them."""
        points = self.centre[self.active] + offsets * self.prior[self.active]
        if self.lower is not None and self.upper is not None:
            points.clip(self.lower[self.active], self.upper[self.active], out=points)
        return points.astype(np.float32).astype(np.float64) if self.single else points

    def reached(self, offsets: Array) -> Array:
        """What becomes of `offsets`, after the bounds and rounding."""
        return (self.points(offsets) - self.centre[self.active]) / self.prior[self.active]

    def clips(self, offset: Array) -> bool:
        """Whether an offset would leave the bounds."""
        limits = self.limits()
        return limits is not None and bool((offset.clip(*limits) != offset).any())

    def move(self, offset: Array, outputs: Array | None) -> None:
        """Move the centre to a point with these `outputs`, if they are known."""
        if not (np.abs(points := self.points(offset)) < self.largest).all():
            raise OverflowError
        self.centre[self.active], self.here = points, outputs

    def measure_noise(self, width: float, parts: list[int], glance: bool = False) -> None:
        """Have the drift measure the accuracy, in a random direction that keeps the bounds."""
        rng = np.random.default_rng(self.seed)
        line = np.maximum(self.sizes(), width) * rng.uniform(0.5, 1.5, self.size) / self.size**0.5
        signs, two_sided = rng.choice([-1, 1], self.size), True
        if (limits := self.limits()) is not None:
            near, far = np.sort(np.abs(limits), axis=0) / FAR
            if two_sided := bool((near > _CRAMPED * line).any()):
                line = np.minimum(line, near)
            else:
                line, signs = np.minimum(line, far), np.sign(limits[0] + limits[1] + FLOOR)
        self.line = signs * line
        self.noise_table = NoiseTable.begin(parts, two_sided, glance, self.room)

    def send_scouts(self, most: int, radius: float) -> int:
        """Send one scout into each of at most `most` bands. Returns how many went."""
        self.scouts, self.seed, self.unscouted = None, self.seed + 2**32, self.unscouted + 1
        if not len(self.dormant) or most < 1:
            return 0
        self.scouts = Scouts.over(self.size, len(self.dormant), most, radius, self.seed)
        self.scouts.count, self.unscouted = self.scouts.bands, 0
        return self.scouts.count

    def scout_rows(self, mirrored: bool) -> dict[str, int]:
        count = 0 if self.scouts is None else self.scouts.count
        return {"scouts": count, "mirrored scouts": count * mirrored}

    def follow_scouts(
        self, promises: Array, worthy: list[int], variances: Array, growth: float
    ) -> Array:
        """Open the `worthy` bands as `Scouts.opening` says, or send scouts to narrow one down.

        Returns the new modes' widths.
        """
        scouts = self.scouts
        assert scouts is not None
        if scouts.covers(len(self.dormant)):
            self.dormant_gain = scouts.total(promises)
        self.scouts = scouts.narrowed(worthy, self.size, self.room // 2 or _NARROWING)
        if self.scouts is not None:
            return np.empty(0)
        modes, multiples = scouts.opening(worthy, self.size, self.dormant, variances, growth)
        self.active = np.concatenate([self.active, modes])
        asleep = np.ones(len(self.centre), dtype=bool)
        asleep[modes] = False
        self.dormant = self.dormant[asleep[self.dormant]]
        return multiples

    def damage(self) -> str | None:
        if self.scouts is not None and self.scouts.edges[-1] > len(self.dormant):
            return "the scouts are not among the dormant modes"
        if self.noise_table is not None and (len(self.line) != self.size or self.here is None):
            return "the line for the noise doesn't start at the centre"
        return None if self.size and self.prior[self.active].all() else "an active mode is fixed"
