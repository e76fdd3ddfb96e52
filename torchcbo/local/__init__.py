"""The local method: trust-region SQP on finite differences, in numpy alone.

It minimizes `energy + |residuals|^2 / 2 + sum |absolute|` under equalities, inequalities and
bounds. One number is the case with only an energy. Begin reading at `iteration.py`.

Whatever needs evaluations is a generator, which says `outputs = yield points`. `Run` turns that
into ask and tell:

>>> import numpy as np
>>> free = np.full(2, np.inf)
>>> problem = Problem(origin=np.zeros(2), scale=np.ones(2), lower=-free, upper=free,
...                   order=np.arange(2), parts=Parts(residuals=2))
>>> run = Run.of(problem, begin(problem, np.array([-1.2, 1.0]), problem.order))
>>> while run.asked is not None:
...     x, y = run.asked.T
...     run.tell(np.column_stack([0 * x, 10 * (y - x**2), 1 - x]))
>>> run.state.ending.value, run.state.x.round(6).tolist()
('converged', [1.0, 1.0])
"""

from torchcbo.local.iteration import begin
from torchcbo.local.problem import Parts, Problem
from torchcbo.local.replay import Run
from torchcbo.local.state import Ending, State

__all__ = ["Ending", "Parts", "Problem", "Run", "State", "begin"]
