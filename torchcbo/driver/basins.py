"""What the runs of a search have shown of the objective's basins, and what restarts have cost."""

import math

import numpy as np

from torchcbo.host import Array, as_array
from torchcbo.optim.adaptive.knowledge import first_modes
from torchcbo.optim.handle import Run
from torchcbo.schema import saved, stored

# Two points are in one basin if they are this share of the start's distance from them apart.
_SAME_BASIN = 0.01
# Two runs have ended at one minimum if their energies differ by less than this share.
_SAME_ENERGY = 3e-3
# So many minima are kept, the lowest.
_KEPT = 8
# What tries may spend for each evaluation of a larger swarm: on `Terms`, whose descents are cheap,
# and on one number.
_SHARE_ON_TERMS, _SHARE_ON_ENERGY = 1.0, 0.2
# On `Terms` the tries have so many evaluations before the first larger swarm.
_HEAD_START = 6_000


@stored("basins")
class Basins:
    """
    Attributes:
        tries: the restarts that began with a draw.
        credit: the evaluations that those may still spend, before a larger swarm has its turn.
        returns, strays: since the best basin was found, runs that ended in it, and elsewhere.
        redrawn: whether single modes of its minimum have been drawn anew.
        swarmed: whether a swarm as wide as the prior has followed the first, local run.
        polish_at: if its run was cut short for being slow, the evaluations at which it goes on.
        minima, energies: where runs have ended, lowest first; kept only for a `Goal`.
    """

    tries: int = saved("tries", default=0)
    credit: float = saved("credit", default=0.0)
    returns: int = saved("returns", default=0)
    strays: int = saved("strays", default=0)
    redrawn: bool = saved("redrawn", default=False)
    swarmed: bool = saved("swarmed", default=False)
    polish_at: int | None = saved("polish_at", default=None)
    minima: Array | None = saved("minima", "m M", finite=True, default=None)
    energies: Array | None = saved("energies", "m", default=None)

    def has_credit(self, run: Run) -> bool:
        return self.credit + (_HEAD_START if run.on_terms else 0) > 0

    def earn(self, run: Run, evaluations: int) -> None:
        """A larger swarm has spent so many."""
        self.credit += (_SHARE_ON_TERMS if run.on_terms else _SHARE_ON_ENERGY) * evaluations

    def compare(self, run: Run, lowest: float, rival: float) -> None:
        """Count a run that has reached `lowest`, where it was to beat `rival`."""
        if math.isclose(lowest, rival, rel_tol=_SAME_ENERGY):
            self.returns += 1
        elif lowest < rival:
            self.returns, self.strays, self.redrawn = 0, 0, False
        elif is_near_best(run):
            self.returns += 1
        else:
            self.strays += 1

    def keep(self, run: Run, lowest: float) -> None:
        """Add the end of a run to the minima, and of two in one basin keep the lower."""
        found = [(lowest, as_array(run.opt.consensus))]
        if self.minima is not None and self.energies is not None:
            found += zip(self.energies, self.minima, strict=True)
        kept: list[tuple[float, Array]] = []
        for energy, point in sorted(found, key=lambda pair: pair[0]):
            if not any(_share_basin(point, lower, run) for _, lower in kept):
                kept.append((energy, point))
        self.energies, self.minima = map(np.array, zip(*kept[:_KEPT], strict=True))


def is_near_best(run: Run) -> bool:
    """Whether the run's consensus is in the best point's basin."""
    return _share_basin(as_array(run.opt.consensus), as_array(run.tally.best), run)


def _share_basin(point: Array, minimum: Array, run: Run) -> bool:
    """Judged by a run's first modes, since it opens the finer ones only near its end."""
    modes = first_modes(run.eigenvalues, run.start.spread)[0]
    others = np.stack([point, as_array(run.start.centre)])
    offsets = (others - minimum)[:, modes] / as_array(run.start.spread)[modes]
    apart, from_start = np.linalg.norm(offsets, axis=1)
    return bool(apart < _SAME_BASIN * from_start)
