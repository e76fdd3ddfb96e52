"""Whether a checkpoint is this objective's. Code can't be compared, so saved points are run again.

They are the best point of the first swarm, where any overall change shows, and the answer so far,
of which the result makes its claims.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.driver.stages.stage import Context
from torchcbo.host import Array
from torchcbo.objectives.accuracy import LEAST_DIGITS, batch_effect
from torchcbo.objectives.evaluator import Purpose

# How often the points are evaluated again, at most, to see whether it is noise that changed them.
_REPEATS, _REPEATS_IF_RANDOM = 4, 12
# Noise explains a change of so many times the repeats' range, for the saved values were lucky ones.
_RANGES = 100
# The share by which an output at the answer may differ, as an inexact solver's does.
_INEXACT = 1e-3


def objection(context: Context) -> str:
    """What shows that the objective is not the one of the loaded search; empty if nothing does."""
    run, state, tally = context.run, context.state, context.run.tally
    if state.witness is None or tally.best_energy == math.inf:
        return ""
    points, random = torch.stack([state.witness, tally.best]), state.is_random(run)
    saved, slack = _saved_outputs(context)
    lowest = highest = np.full(saved.shape, math.nan)
    for attempt in range(_REPEATS_IF_RANDOM):
        # Now together and now apart, which shows how much the outputs depend on their batch.
        batches = points.split(1) if attempt % 2 else [points]
        outputs, tolerances = zip(*(_outputs(context, batch) for batch in batches), strict=True)
        now = np.vstack(outputs)[:, : saved.shape[1]]
        lowest, highest = np.fmin(lowest, now), np.fmax(highest, now)
        ranges = highest - lowest
        explained = np.isnan(saved) | (abs(lowest - saved) <= slack + _RANGES * ranges)
        if random:  # a noise may have tails of any weight, so such energies are taken on trust
            explained[:, 0] |= ranges[:, 0] > 0
        if explained.all():
            if tally.feasible and tally.best_violation > tolerances[-1]:
                return f"its best point misses a constraint by more than {tolerances[-1]:g}"
            return ""
        if attempt + 1 >= _REPEATS and not (random or (ranges > 0).any()):
            break
    row, column = np.argwhere(~explained)[0]
    what, sign = ("a constraint at", 1) if column else ("energy", run.sign)
    return (
        f"{'its best point' if row else 'one of its points'} had {what} "
        f"{sign * saved[row, column]:.17g}, and this objective gives "
        f"{sign * lowest[row, column]:.17g}"
    )


def _saved_outputs(context: Context) -> tuple[Array, Array]:
    """A row for each point, with NaN for what is unknown; and how far off each entry may be."""
    run, state, tally = context.run, context.state, context.run.tally
    constraints = np.empty(0) if tally.best_constraints is None else tally.best_constraints
    early, best = state.best_energy[0], tally.best_energy
    saved: Array = np.full((2, 2 + len(constraints)), math.nan)
    saved[1] = best, tally.best_violation, *constraints
    if early < math.inf:
        saved[0, :2] = early, state.witness_violation
    slack: Array = tally.tolerance + _INEXACT * abs(saved)
    first = next((energy for energy in state.median_energy if energy < math.inf), best)
    eps = max(tally.eps, torch.finfo(tally.best.dtype).eps)
    # A distant start must not hide a change at the answer, so there the fall counts for less.
    nearby = _INEXACT * abs(best) + eps**LEAST_DIGITS * abs(first - best)
    slack[0, 0] = max(batch_effect(early, first), batch_effect(early, best))
    slack[1, 0] = min(batch_effect(best, first), nearby)
    slack[:, 0] += 256 * eps * abs(saved[:, 0])
    if state.is_random(run):  # the luckiest of all samples need never come again
        saved[1, 0] = math.nan
    return saved, slack


def _outputs(context: Context, points: Tensor) -> tuple[Array, float]:
    """Each point's energy, violation and constraints, or NaN if it failed; and the tolerance."""
    evaluation = context.evaluate(points.clone(), Purpose.RESUME)
    violations = [evaluation.violation(row) for row in range(len(points))]
    constraints = evaluation.columns.split(evaluation.table)[2]
    outputs = np.column_stack([evaluation.energies, violations, constraints])
    return np.where(np.isfinite(outputs), outputs, math.nan), evaluation.columns.tolerance
