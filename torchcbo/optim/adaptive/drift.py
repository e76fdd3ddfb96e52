"""The drift: the phase in which the local method moves the consensus.

It hands the method's batches to the swarm, and the method's answer to the cloud.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcbo import local
from torchcbo.host import Array, as_array
from torchcbo.local import Ending, Parts
from torchcbo.local.verdict import excused, landing_shape
from torchcbo.objectives.accuracy import EXPLAINED
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.linear import geometric_mean, row_norms
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.ripples import Chords
from torchcbo.optim.adaptive.rows import Rows, rows_of
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored

# A Jacobian and a Hessian may hold so many numbers together.
_MOST_NUMBERS = 2**26
# A cloud that has contracted shows that the unknowns' scale is at most so many times its width.
_SCALE_OVER_WIDTH = 1e3
# Each drift of a run waits twice as long as the last, so many times at most.
_MOST_DOUBLINGS = 8
# The endings after which the method has nothing more to gain.
_SETTLED = (Ending.CONVERGED, Ending.UNSURE)


def parts_of(columns: Columns, eps: float) -> Parts:
    """The method's layout of outputs that have these `columns` and this precision."""
    return Parts(
        residuals=columns.residuals,
        absolute=columns.absolute,
        zero=columns.zero,
        nonpositive=columns.nonpositive,
        tolerance=columns.tolerance,
        eps=eps,
    )


def can_model(modes: int, columns: Columns) -> bool:
    """Whether there is memory for a model of these outputs in so many modes."""
    return columns.is_plain or modes * (modes + columns.total) <= _MOST_NUMBERS


@stored("drift")
class Drift(Phase):
    """A swarm holds the next rows of the method's batch, repeated if its size is fixed.

    Attributes:
        answered: the outputs of that batch's rows so far.
        count: the rows of the waiting swarm.
        chords: of the swarm before it, until the first Jacobian has agreed with them.
        spent: the evaluations so far.
        summed: whether the method gets the objective's value, as its parts would be too many.
        stale: whether the waiting swarm is not what the method asks for, as after a move to
            another processor.
        left: whether it gives up before the method has ended.
    """

    run: local.Run = saved("run")
    answered: Array = saved("answered", "_ _", default_factory=partial(np.empty, (0, 0)))
    count: int = saved("count", default=0)
    chords: Chords | None = saved("chords", default=None)
    spent: int = saved("spent", default=0)
    summed: bool = saved("summed", default=False)
    stale: bool = saved("stale", default=False)
    left: bool = False

    def __post_init__(self) -> None:
        if self.run.strayed:
            self.answered, self.stale = np.empty((0, 0)), True

    @staticmethod
    def at(point: Tensor, known: Knowledge, columns: Columns | None, setup: Setup) -> "Drift":
        """From the (M,) `point`, in the cloud's active modes. `columns` may not be known yet."""
        (active, dormant, prior), shape = known.cloud.modes_and_prior(), known.cloud.shape()
        widths = prior * known.cloud.step_size()
        widths[active] = prior[active] * (shape if shape.ndim == 1 else row_norms(shape))
        x, guide, box = as_array(point), setup.guide, setup.box
        usual = prior if guide is None else as_array(guide.start.spread)
        if box is not None:
            usual = np.minimum(usual, as_array(box.upper / 2 - box.lower / 2))
        # Out there the optimizer reports divergence, and nothing has overflowed yet.
        far = np.full(len(x), 2 * setup.size_limit * math.sqrt(len(x)))
        lean = setup.elastic and (guide is not None or not (columns is None or columns.is_plain))
        problem = local.Problem(
            origin=np.zeros(len(x)) if guide is None else as_array(guide.start.centre),
            scale=np.clip(usual, widths, _SCALE_OVER_WIDTH * widths),
            lower=-far if box is None else np.maximum(as_array(box.lower), -far),
            upper=far if box is None else np.minimum(as_array(box.upper), far),
            order=np.concatenate([active, dormant]),
            eps=torch.finfo(point.dtype).eps,
            workers=1 if lean else known.particles,
            seed=known.seed_for(setup),
        )
        state = local.begin(problem, x, active) if columns is None else local.State.at(x, active)
        state.radius = min(float((widths / problem.units(x))[active].max()), 1.0)
        state.pace, known.local = setup.settings["lr"], None
        summed = columns is not None and not can_model(len(active), columns)
        return Drift.of(local.Run.of(problem, state), known, summed)

    @staticmethod
    def of(run: local.Run, known: Knowledge, summed: bool = False) -> "Drift":
        drift = Drift(run=run, summed=summed)
        drift._count_rows(known)
        return drift

    @property
    def done(self) -> bool:
        return self.left or self.run.asked is None

    def active_modes(self, known: Knowledge) -> int:
        return len(self.run.state.active)

    def step_size(self, known: Knowledge) -> float:
        state, prior = self.run.state, known.cloud.modes_and_prior()[2]
        units = self.run.problem.units(state.x)[state.active]
        return state.radius * geometric_mean(units / prior[state.active])

    def expected_gain(self, known: Knowledge) -> float:
        return self.run.state.promise + self.run.state.dormant_gain

    def rows(self, known: Knowledge) -> Rows:
        return rows_of(batch=self.count)

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        waiting = self._waiting()
        rows = waiting[np.arange(self.count) % len(waiting)]
        if self.count > len(waiting):  # so that the swarm has an energy even if all trials fail
            rows[-1] = self.run.state.x
        points = torch.from_numpy(rows)
        swarm.copy_(points if swarm.is_cpu else points.to(swarm.dtype))

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Tensor:
        run, columns = self.run, evaluation.columns.summed() if self.summed else evaluation.columns
        run.pace, run.gap = setup.settings["lr"], 0.0 if setup.guide is None else setup.guide.gap
        if not self.stale and run.asked is not None:
            self._enter(_table(evaluation, self.summed))
            if len(self.answered) == len(run.asked):
                if not len(run.state.y):
                    run.problem.parts = parts_of(columns, evaluation.eps)
                run.tell(self.answered)
                self.answered = np.empty((0, 0))
        # Ranks average the noise of one number better than differences do.
        random = columns.is_plain and run.state.repeats > 0
        self.left = random or not run.pace or not can_model(len(run.state.active), columns)
        if self.chords is not None and len(run.state.y):
            if self.chords.agree_with(run.problem, run.state):
                self.chords = None
            else:
                self.left = True
        self.stale, self.spent = False, self.spent + self.count
        self._count_rows(known)
        return torch.from_numpy(run.state.x.copy())

    def land(self, known: Knowledge, point: Tensor, setup: Setup) -> None:
        """Bring the cloud to the `point` at which the method has ended.

        If that may be a minimum the cloud becomes narrow. Otherwise the Hessian says nothing of
        where to look, and the cloud keeps its shape. From a point that fails, or that no step
        makes feasible, no slope leads back: then, and among ripples, the cloud stays where it was.
        """
        problem, state = self.run.problem, self.run.state
        # A plateau gets one wider look. If that leads back to it, it is for the caller to check.
        flat_again = state.ending is Ending.FLAT and known.drifts and state.jacobian.any()
        averaged = state.ending is Ending.NOISY or (state.varies and problem.parts.total == 1)
        known.solved = not averaged and bool(state.ending in _SETTLED or flat_again)
        shape = None
        if known.solved or (averaged and not self.left):
            shape = landing_shape(problem, state)
            prior = known.cloud.modes_and_prior()[2]
            shape = (shape.T * (problem.units(state.x)[state.active] / prior[state.active])).T
        known.control.refresh()
        among_ripples, has_outputs = self.chords is not None, np.isfinite(state.y).any()
        if has_outputs and state.ending is not Ending.INFEASIBLE and not among_ripples:
            known.cloud.land(known.unfold(point, setup), state.active, shape, known.rng(setup, 2))
            precision = known.control.precision
            precision.noise = excused(problem, state) / EXPLAINED
            precision.noise_at = problem.parts.value(state.y)
        known.growth.age, known.dormant_gain, known.local = 0, state.dormant_gain, self.run
        known.may_skip_probe = False
        known.drifts = min(known.drifts + 1, _MOST_DOUBLINGS)
        swarms = max(1, self.spent // known.particles)
        known.drift_pause = swarms * 2 ** (known.drifts - 1) if known.drifts > 1 else 2

    def damage_beside(self, known: Knowledge) -> str | None:
        active, dormant, _ = known.cloud.modes_and_prior()
        run, (rows, width) = self.run, self.answered.shape
        whole = np.array_equal(run.problem.order, np.concatenate([active, dormant]))
        whole &= np.array_equal(run.state.active[: len(active)], active)
        if rows:
            whole &= run.asked is not None and rows < len(run.asked)
            whole &= width == len(run.state.y) or not len(run.state.y)
        return None if whole else "the drift doesn't fit the cloud and its own batch"

    def _waiting(self) -> Array:
        assert self.run.asked is not None
        return self.run.asked[len(self.answered) :]

    def _count_rows(self, known: Knowledge) -> None:
        fixed = self.run.problem.workers > 1 or self.done
        self.count = known.particles if fixed else min(len(self._waiting()), known.particles)

    def _enter(self, table: Array) -> None:
        """Of a point that the swarm held more than once, any success counts."""
        rows = table[: len(self._waiting())]
        for failed in np.flatnonzero(np.isinf(rows[:, 0])):
            copies = table[failed : max(len(table) - 1, len(rows)) : len(rows)]
            rows[failed] = copies[copies[:, 0].argmin()]
        if self.answered.shape[1] != rows.shape[1]:  # a swarm that failed whole has any width
            self.answered = np.full((len(self.answered), rows.shape[1]), math.inf)
        self.answered = np.concatenate([self.answered, rows])


def _table(evaluation: Evaluation, summed: bool) -> Array:
    """A new table of the outputs as the method wants them: with an energy, which comes first."""
    columns, table = evaluation.columns, evaluation.table
    if summed:
        return np.column_stack([evaluation.energies, columns.split(table)[2]])
    if columns.energy:
        return table.copy()
    return np.column_stack([np.where(evaluation.energies < math.inf, 0.0, math.inf), table])
