"""Is the swarm's width wrong by orders of magnitude?"""

import math

from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.schema import saved, stored

_WIDER, _NARROWER = 3.0, 0.3
# Fewer pairs can't tell.
_LEAST_PAIRS = 5
# Curvature over slope below which a swarm sees only slope. Too narrow is the costlier fault, so
# once widening it goes on up to the second ratio.
_STRAIGHT, _STILL_STRAIGHT = 0.02, 3
# On a true slope, a swarm three times as wide reaches at least this much lower.
_DEEPER = 1.5
# Beside a penalty's wall a fitting swarm looks too wide now and then, and to narrow it would undo
# the selection that teaches it the wall's direction. So this many fitting swarms settle it.
_SETTLED = 5
# A swarm is too wide if its best pair is this many deviations of the randomness above the centre,
_CLEAR_RISE = 10
# and curvature is this many times slope for each pair, or the quartiles' rises so far apart.
_BENT, _STEEP = 8, 20


@stored("width")
class Width:
    """
    Attributes:
        fitting: swarms in a row whose width was about right.
        depth: while widening, how far below the centre the last swarm reached.
    """

    fitting: int = saved("fitting", default=0)
    depth: float = saved("depth", default=0.0)

    def stretch(self, reading: Reading, randomness: float) -> float:
        """The factor that the width needs, or one."""
        stretch = self._misfit(reading, randomness)
        self.fitting = self.fitting + 1 if stretch == 1 else 0
        return stretch

    def _misfit(self, reading: Reading, randomness: float) -> float:
        pairs, rises = reading.pairs, reading.ordered - reading.centre_energy
        if reading.lowest == math.inf:
            return _NARROWER
        if pairs < _LEAST_PAIRS:
            return 1.0
        depth, curvature, slope = -float(rises[0]), reading.curvature, reading.slope
        if curvature < _STRAIGHT * slope and 0 < depth < _DEEPER * self.depth < math.inf:
            self.depth = math.inf  # no slope after all, but an objective that is odd about here
            return 1 / _WIDER
        straight = curvature < (_STILL_STRAIGHT if self.depth else _STRAIGHT) * slope
        if straight and depth > self.depth and reading.highest < math.inf:
            self.depth = depth
            return _WIDER
        self.depth = 0.0
        if self.fitting >= _SETTLED or not rises[0] > _CLEAR_RISE * randomness:
            return 1.0
        bent = slope < curvature / (_BENT * pairs)
        steep = rises[3 * pairs // 2] > _STEEP * rises[pairs // 2] or rises[pairs] == math.inf
        return _NARROWER if bent or steep else 1.0
