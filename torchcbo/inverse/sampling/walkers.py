"""The states of a swarm of Markov chains, and their moves.

A preconditioned Crank-Nicolson move keeps a reference distribution as it is, so only the
posterior's departure from that reference decides what is accepted. Modes that the data don't see
have none, and cost nothing. A jump between minima is Sminchisescu and Welling's darting (2007).
"""

import numpy as np

from torchcbo.host import Array, Mask, Modes
from torchcbo.inverse.gaussian import Gaussian
from torchcbo.inverse.sampling.transport import Transport

# Each proposal's step is the tuned one times a factor down to this, so that no chain sticks.
_SHORTEST_STEP = 0.2
# The reference's degrees of freedom, beyond one for each informed direction.
_DEGREES = 4


class Walkers:
    """Each of N chains is at a point `z` of that `energy`, the transport's image of `normal`."""

    def __init__(
        self, transport: Transport, normal: Array, regions: Modes, random: np.random.Generator
    ) -> None:
        self.transport, self.normal, self.regions, self.random = transport, normal, regions, random
        self.z, self.energy = transport(normal, regions)

    def follow(self, step: float) -> Mask:
        """Move in the transport's coordinates, and return which chains did.

        The reference is Student's t in the directions that the data inform, where the posterior may
        have far longer tails than its Gaussian approximation, and standard normal in all others.
        """
        normal, rise = np.empty_like(self.normal), np.empty_like(self.energy)
        for minimum, rows in self.transport.each(self.regions):
            reference, old = _Reference(minimum.gaussian), self.normal[rows]
            noise = reference.noise(old, self.random)
            normal[rows] = _mixed(old, noise, step * _SHORTEST_STEP ** self.random.random(len(old)))
            rise[rows] = reference.energies(normal[rows]) - reference.energies(old)
        moved = self._accept(*self.transport(normal, self.regions), rise)
        self.normal[moved] = normal[moved]
        return moved

    def roam(self) -> None:
        """Move about the prior, to reach what the transport misses: a fold, or another minimum.

        Half of the proposals are independent draws. The others take steps of any length, down to
        the posterior's least deviation.
        """
        random, transport, count = self.random, self.transport, len(self.z)
        steps = transport.minima[0].gaussian.widths[0] ** random.uniform(-1, 1, count)
        z = _mixed(self.z, random.standard_normal(self.z.shape), steps)
        rise = (np.square(z) - np.square(self.z)).sum(axis=1) / 2
        moved = self._accept(z, transport.energies(z), rise)
        self.normal[moved] = transport.inverse(z[moved])
        self.regions[moved] = transport.regions(z[moved])

    def jump(self) -> None:
        """Move to the same coordinates about another minimum, whose map has another volume."""
        volumes = np.array([one.gaussian.log_volume for one in self.transport.minima])
        others = (self.regions + self.random.integers(1, len(volumes), len(self.z))) % len(volumes)
        z, energy = self.transport(self.normal, others)
        moved = self._accept(z, energy, volumes[others] - volumes[self.regions])
        self.regions[moved] = others[moved]

    def _accept(self, z: Array, energy: Array, allowed_rise: Array) -> Mask:
        """Metropolis and Hastings's rule."""
        moved = energy < self.energy + allowed_rise + self.random.exponential(size=len(z))
        self.z = np.where(moved[:, None], z, self.z)
        self.energy = np.where(moved, energy, self.energy)
        return moved


class _Reference:
    """Student's t along the directions that `gaussian` informs, and standard normal across them."""

    def __init__(self, gaussian: Gaussian) -> None:
        self.gaussian, self.informed = gaussian.unstretched, gaussian.gains > 1
        self.degrees = _DEGREES + int(self.informed.sum())

    def noise(self, normal: Array, random: np.random.Generator) -> Array:
        """Student's t is a Gaussian of random width. This has that width, given the states."""
        chi_squared = random.chisquare(self.degrees + self.informed.sum(), len(normal))
        width = np.sqrt((self.degrees + self._squares(normal)) / chi_squared)[:, None]
        noise = random.standard_normal(normal.shape)
        return self.gaussian.moved(noise, self.gaussian.along(noise) * self.informed * (width - 1))

    def energies(self, normal: Array) -> Array:
        """The negative log density."""
        squares = self._squares(normal)
        student = (self.degrees + self.informed.sum()) * np.log1p(squares / self.degrees)
        return (np.square(normal).sum(axis=1) - squares + student) / 2

    def _squares(self, normal: Array) -> Array:
        return np.square(self.gaussian.along(normal)) @ self.informed


def _mixed(states: Array, noise: Array, steps: Array) -> Array:
    """A step of 1 or more forgets the state."""
    steps = np.minimum(steps, 1)[:, None]
    return np.sqrt(1 - steps**2) * states + steps * noise
