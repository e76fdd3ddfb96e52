"""The states of a swarm of Markov chains, and two kinds of preconditioned Crank-Nicolson move.

Such a move keeps a reference distribution as it is, so only the posterior's departure from that
reference decides what is accepted. Modes that the data don't see have none, and cost nothing.
"""

import numpy as np

from torchcbo.host import Array, Mask
from torchcbo.inverse.forward import energies
from torchcbo.inverse.transport import Transport

# Each proposal's step is the tuned one times a factor down to this, so that no chain sticks.
_SHORTEST_STEP = 0.2
# The reference's degrees of freedom, beyond one for each informed direction.
_DEGREES = 4


class Walkers:
    """Each of N chains is at a point `z` of that `energy`, the transport's image of `normal`."""

    def __init__(self, transport: Transport, normal: Array, random: np.random.Generator) -> None:
        self.transport, self.normal, self.random = transport, normal, random
        self.z, self.energy = transport(normal)
        self._informed = transport.gaussian.gains > 1
        self._degrees = _DEGREES + int(self._informed.sum())

    def follow(self, step: float) -> Mask:
        """Move in the transport's coordinates, and return which chains did.

        The reference is Student's t in the directions that the data inform, where the posterior may
        have far longer tails than its Gaussian approximation, and standard normal in all others.
        """
        random, gaussian, count = self.random, self.transport.gaussian, len(self.z)
        # Student's t is a Gaussian of random width: draw that width, given the current state.
        chi_squared = random.chisquare(self._degrees + self._informed.sum(), count)
        width = np.sqrt((self._degrees + self._squares(self.normal)) / chi_squared)[:, None]
        noise = random.standard_normal(self.normal.shape)
        noise = gaussian.moved(noise, gaussian.along(noise) * self._informed * (width - 1))
        normal = _mixed(self.normal, noise, step * _SHORTEST_STEP ** random.random(count))
        z, energy = self.transport(normal)
        moved = self._accept(z, energy, self._reference(normal) - self._reference(self.normal))
        self.normal[moved] = normal[moved]
        return moved

    def roam(self) -> Mask:
        """Move about the prior, to reach what the transport misses: a fold, or another minimum.

        Half of the proposals are independent draws. The others take steps of any length, down to
        the posterior's least deviation.
        """
        random, transport, count = self.random, self.transport, len(self.z)
        steps = transport.gaussian.widths[0] ** random.uniform(-1, 1, count)
        z = _mixed(self.z, random.standard_normal(self.z.shape), steps)
        energy = energies(z, transport.laplace.forward(z))
        moved = self._accept(z, energy, (np.square(z) - np.square(self.z)).sum(axis=1) / 2)
        self.normal[moved] = transport.inverse(z[moved])
        return moved

    def _accept(self, z: Array, energy: Array, reference_rise: Array) -> Mask:
        """Metropolis and Hastings's rule."""
        moved = energy < self.energy + reference_rise + self.random.exponential(size=len(z))
        self.z = np.where(moved[:, None], z, self.z)
        self.energy = np.where(moved, energy, self.energy)
        return moved

    def _reference(self, normal: Array) -> Array:
        """The negative log density of `follow`'s reference."""
        squares = self._squares(normal)
        student = (self._degrees + self._informed.sum()) * np.log1p(squares / self._degrees)
        return (np.square(normal).sum(axis=1) - squares + student) / 2

    def _squares(self, normal: Array) -> Array:
        return np.square(self.transport.gaussian.along(normal)) @ self._informed


def _mixed(states: Array, noise: Array, steps: Array) -> Array:
    """A step of 1 or more forgets the state."""
    steps = np.minimum(steps, 1)[:, None]
    return np.sqrt(1 - steps**2) * states + steps * noise
