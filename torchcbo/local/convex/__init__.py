"""Small dense convex programs: a quadratic plus absolute values, under linear inequalities.

>>> program = Program(np.eye(1), np.array([-3.0]), rows=np.eye(1), room=np.array([1.0]), length=1)
>>> solution = solve(program)  # the least (x - 3)^2 / 2 with x <= 1
>>> solution.point.round(9).tolist(), solution.multipliers.round(9).tolist()
([1.0], [2.0])
"""

import numpy as np

from torchcbo.local.convex import interior_point, least_distance
from torchcbo.local.convex.cholesky import cholesky, solve_factored
from torchcbo.local.convex.program import Program, Solution

__all__ = ["Program", "Solution", "least_norm", "solve"]


def solve(program: Program) -> Solution | None:
    """A solution that has been checked, or None if no method finds one."""
    if not len(program.kink_values):
        if not len(program.room):
            return Solution(-solve_factored(cholesky(program.hessian), program.slopes), np.empty(0))
        if solution := least_norm(program):  # the faster method, which ends on its constraints
            return solution
    solution = interior_point.solve(program)
    return solution if program.is_solved_by(solution) else None


def least_norm(program: Program) -> Solution | None:
    """The same by the least-distance method alone, which soon gives up on a contradiction."""
    solution = least_distance.solve(program)
    return solution if solution is not None and program.is_solved_by(solution) else None
