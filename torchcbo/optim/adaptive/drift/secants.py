"""What the last moves have shown of the outputs' second derivatives.

A Lagrangian's Hessian depends on its multipliers, which change from round to round. So the moves
are kept with the change of each output's gradient, and the Hessian is built anew every round, by
damped BFGS updates with today's multipliers: nothing that old ones got wrong stays in it. The
Gauss-Newton part is known, and only the rest is learned (Dennis, Martínez and Tapia, 1989).
"""

import numpy as np

from torchcbo.host import Array
from torchcbo.objectives.table import Columns
from torchcbo.optim.adaptive.drift.curvature import DAMPING, damped
from torchcbo.schema import saved, stored

# At most this many moves are kept, and only as many as fit in so many numbers.
_MEMORY, _MEMORY_NUMBERS = 30, 2**22
# One move may lower a curvature to this share, at the most.
_FLATTEST = 1e-4


@stored("secants")
class Secants:
    """
    Attributes:
        moves: oldest first.
        changes: over each move, of the gradients of the energy, the misfits and each constraint.
            The misfits may be very many, so they are summed, with the `weights` that they last had.
    """

    moves: Array = saved("moves", "m A", finite=True)
    changes: Array = saved("changes", "m A _")
    weights: Array = saved("weights", "_")

    @staticmethod
    def none(modes: int, columns: Columns) -> "Secants":
        changes = np.empty((0, modes, 2 + columns.constraints))
        return Secants(
            moves=np.empty((0, modes)), changes=changes, weights=np.zeros(columns.misfits)
        )

    def after(self, move: Array, change: Array, columns: Columns, weights: Array) -> "Secants":
        """With one more move, and the (A, T) `change` of the Jacobian of outputs so weighted."""
        energy, _, constraints = columns.split(change)
        misfits = slice(columns.energy, columns.energy + columns.misfits)
        summed = np.column_stack([energy, change[:, misfits] @ weights[misfits], constraints])
        kept = int(np.clip(_MEMORY_NUMBERS // summed.size, 1, _MEMORY))
        changes = np.concatenate([self.changes, summed[None]])[-kept:]
        # As in NL2SOL, the old moves count for less as the misfits that weighted them vanish.
        if size := self.weights @ self.weights:
            changes[:-1, :, 1] *= np.clip(weights[misfits] @ self.weights / size, 0, 1)
        moves = np.concatenate([self.moves, move[None]])[-kept:]
        return Secants(moves=moves, changes=changes, weights=weights[misfits])

    def lagrangian_changes(self, multipliers: Array) -> Array:
        """(m, A) of the Lagrangian's gradient, but for its Gauss-Newton part."""
        return self.changes @ np.append([1, 1], multipliers)

    def curvature(self, gauss_newton: Array, diagonal: Array, multipliers: Array) -> Array:
        """(A, A) what the Hessian has beyond `gauss_newton`, from a first guess of a `diagonal`."""
        known, scales = self.moves @ gauss_newton, diagonal + gauss_newton.diagonal()
        changes = known + self.lagrangian_changes(multipliers)
        guesses = known + self.moves * diagonal
        # Each update adds one outer product and takes one away, so only those vectors are formed.
        added, removed = np.zeros_like(changes), np.zeros_like(changes)
        for k, (move, change) in enumerate(zip(self.moves, changes, strict=True)):
            expected = guesses[k] + (added @ move) @ added - (removed @ move) @ removed
            if not (move @ expected > 0 and np.isfinite(move @ change)):
                continue
            # Damping is for a change that no convex function with this diagonal could show.
            found = max(move @ change, _FLATTEST * (move @ expected))
            convex = (change**2 / scales).sum() <= len(move) * found
            change = damped(move, change, expected, _FLATTEST if convex else DAMPING)
            added[k] = change / np.sqrt(move @ change)
            removed[k] = expected / np.sqrt(move @ expected)
        return np.diag(diagonal) + added.T @ added - removed.T @ removed

    def extend(self, count: int) -> None:
        self.moves = np.pad(self.moves, ((0, 0), (0, count)))
        self.changes = np.pad(self.changes, ((0, 0), (0, count), (0, 0)))
