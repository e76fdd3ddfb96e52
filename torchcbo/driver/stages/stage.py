"""What a stage is, and what the stages of a search share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchcbo.driver.limits import Limits, Stop
from torchcbo.driver.state import Course, Role, SearchState
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.evaluator import Evaluator, Purpose
from torchcbo.optim.errors import SearchError
from torchcbo.optim.handle import Run
from torchcbo.optim.start import Start
from torchcbo.schema import stored


@dataclass
class Context:
    """
    Attributes:
        first_particles: the size of the first run's swarm.
        error: the last one that ended a run.
    """

    run: Run
    objective: Callable[..., Any]
    limits: Limits
    state: SearchState
    first_particles: int
    error: SearchError | None = None

    @property
    def evaluator(self) -> Evaluator:
        return self.run.evaluator

    @property
    def searched(self) -> int:
        """The evaluations so far, but for those of logs, which must not change a search."""
        logged = self.evaluator.counts.evaluations.get(Purpose.LOG.value, 0)
        return self.evaluator.evaluations - logged

    @property
    def final_points(self) -> int:
        """How many points the final sample has. It may evaluate them twice."""
        return 3 if self.run.collapses_anywhere else 2

    def evaluate(self, points: Tensor, purpose: Purpose) -> Evaluation:
        return self.run.evaluate(self.objective, points, purpose)

    def out_of_budget(self, rows: int) -> Stop | None:
        """The stop, if the budget can't pay for so many more rows and the final sample."""
        if rows + 2 * self.final_points <= self.evaluator.remaining:
            return None
        return self.limits.out_of_budget()

    def begin_run(self, role: Role, start: Start, particles: int | None = None) -> None:
        """Restart the optimizer; by default, with no more particles than at first."""
        run, state = self.run, self.state
        particles = particles or self.first_particles
        if role is Role.POLISH and not run.modelled:  # where Gibbs steps were needed, they go on
            start = replace(start, patient=True)
        course = Course(role=role, began=self.searched)
        comparable = run.tally.feasible and not (run.collapses_anywhere or state.is_random(run))
        if comparable and role is not Role.POLISH:
            course.rival = run.tally.best_energy
        state.swarm_particles = state.swarm_particles or run.particles
        state.begin_run(run, course)
        try:
            run.restart(particles, start)
        except MemoryError:
            run.restart(run.particles, start)


@stored(None)
class Stage:
    """It evaluates one batch at a time, so that a search can stop and resume between any two."""

    def rows(self, context: Context) -> int:
        """The size of its next batch."""
        raise NotImplementedError

    def advance(self, context: Context) -> None:
        """Evaluate that batch, and learn from it."""
        raise NotImplementedError

    def is_over(self, context: Context) -> bool:
        return not self.rows(context)

    def finish(self, context: Context) -> None:
        """Being over, leave in the state what it has found, such as a verdict."""
