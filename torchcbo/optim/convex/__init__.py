"""Small dense convex programs: a quadratic plus absolute values, under linear inequalities.

>>> program = Program(np.eye(1), np.array([-3.0]), rows=np.eye(1), room=np.array([1.0]), length=1)
>>> solution = solve(program)  # the least (x - 3)^2 / 2 with x <= 1
>>> solution.point.round(9).tolist(), solution.multipliers.round(9).tolist()
([1.0], [2.0])
"""

import numpy as np

from torchcbo.optim.convex import interior_point, least_distance
from torchcbo.optim.convex.program import Program, Solution

__all__ = ["Program", "Solution", "solve"]


def solve(program: Program) -> Solution:
    """A solution that has been checked. Raises `LinAlgError` if no method finds one."""
    if not len(program.kink_values):  # this method is the faster, and ends on its constraints
        solution = least_distance.solve(program)
        if solution is not None and program.is_solved_by(solution):
            return solution
    solution = interior_point.solve(program)
    if not program.is_solved_by(solution):
        raise np.linalg.LinAlgError("the convex program was not solved")
    return solution
