"""What a run's energies, one for each step, say of its future."""

import bisect
import math
import statistics
from collections.abc import Sequence

from torchcbo.driver.state import RECENT

# A mean must lie so many standard errors below a target, as the test is repeated at every step.
_STANDARD_ERRORS = 4


def stagnant(values: Sequence[float], patience: float) -> bool:
    """Whether a run's values, one for each step, have stopped falling.

    It compares medians, as one sample of a noisy objective says little. The window grows with the
    run, so that slow progress isn't mistaken for none.
    """
    if len(values) < patience:
        return False
    window = int(max(patience, len(values) / 5))
    if len(values) % max(1, window // 16):
        return False
    third = window // 3
    return statistics.median(values[-third:]) >= statistics.median(values[-window:][:third])


def still_to_gain(evaluations: Sequence[float], energies: Sequence[float]) -> float:
    """What a run has left, if its gain keeps shrinking as it did over its last two fifths.

    >>> still_to_gain([0, 1, 2, 3, 4, 5], [32, 16, 8, 4, 2, 1])
    1.0
    """
    fifth = (evaluations[-1] - evaluations[0]) / 5
    early, middle = (
        energies[bisect.bisect_right(evaluations, evaluations[-1] - k * fifth) - 1] for k in (2, 1)
    )
    before, since = abs(early - middle), abs(middle - energies[-1])
    # Gains that come in bursts, or don't shrink, are taken to go on for twice the run so far.
    return min(since**2 / (before - since), 10 * since) if before > since else 10.0 * since


def surely_below(recent: Sequence[float], target: float) -> bool:
    """Whether the typical energies of a noisy run's last swarms are below `target` beyond luck."""
    if len(recent) < RECENT:
        return False
    error = statistics.stdev(recent) / math.sqrt(RECENT)
    return statistics.fmean(recent) + _STANDARD_ERRORS * error <= target
