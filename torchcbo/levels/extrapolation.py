"""The distance from the last level's answer to that of an infinitely fine model."""

from collections.abc import Sequence

# Differences that shrink more slowly than this show no convergence, and are taken to shrink so.
_SLOWEST = 0.8


def discretization_error(differences: Sequence[float]) -> float:
    """From the distances between each level's answer and the next one's.

    One distance is the estimate itself. From two, Aitken's extrapolation sums the series that they
    begin, which is exact if each level refines the last by one factor, at any order of convergence.

    >>> discretization_error([3 / 4, 3 / 16])  # second order, and halved twice
    0.0625
    """
    last = abs(differences[-1])
    if len(differences) == 1 or not last > 0:
        return last
    before = abs(differences[-2])
    if not before > 0:  # that level failed, or was as good as the next
        return last
    ratio = min(last / before, _SLOWEST)
    return last * ratio / (1 - ratio)
