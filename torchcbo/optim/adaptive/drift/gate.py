"""The test that a scalar model's first round must pass: is the objective a parabola here?"""

from enum import Enum

import numpy as np

from torchcbo.host import Array
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.stencil import Derivatives, Stencil

# The fewest and the most axes that are probed.
_PROBES = 3, 8
# Ripples and kinks change the curvature between two scales by more than this factor.
_SAME_CURVATURE = 4


class Gate(Enum):
    PROBED = "probed"  # Gibbs probes found a parabola, which must hold on a far smaller scale too
    UNPROBED = "unprobed"  # they can't tell, so it must show on the swarm's own scale

    @property
    def span(self) -> float:
        """The length of the axes, beside that of a Gibbs offset."""
        return 0.02 if self is Gate.PROBED else 0.5

    @property
    def tolerance(self) -> float:
        """The roughness allowed. A smooth objective's is in proportion to the span."""
        return 0.035 if self is Gate.PROBED else 0.1

    @staticmethod
    def probes(frame: Frame) -> int:
        """As many as the round's last swarm has room for, within limits."""
        return min(frame.size, int(np.clip(-2 * frame.size % frame.room, *_PROBES)))

    def admits(self, frame: Frame, stencil: Stencil, found: Derivatives, misses: Array) -> bool:
        """Whether the rows measured so far pass. `misses` are the probes', of their parabolas."""
        curvatures = np.abs(found.curvatures[:, 0])
        known = np.isfinite(curvatures)
        if not known.any():
            return False
        sizes = np.fmax(curvatures[: stencil.probes], curvatures[known].mean())
        if (misses > self.tolerance * sizes).any():
            return False
        # Under bounds the Gibbs swarm saw the fold's curvature too, and so can't be compared.
        if not known.all() or frame.lower is not None:
            return True
        ratio = (curvatures / stencil.curvatures).mean()
        return bool(1 / _SAME_CURVATURE < ratio < _SAME_CURVATURE)
