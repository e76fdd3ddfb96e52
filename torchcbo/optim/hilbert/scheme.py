"""The paper's step: a Gibbs-weighted consensus (2.2), and a move towards it (2.1)."""

import math
from dataclasses import field

import torch

from torchcbo.host import on_host
from torchcbo.noise import AnisotropicNoise
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.hilbert import contraction
from torchcbo.optim.hilbert.update import Update
from torchcbo.optim.scheme import PATIENCE, Scheme, Setup, Status, variance_about
from torchcbo.optim.start import Start
from torchcbo.optim.weights import (
    effective_size,
    for_everyone,
    gibbs_support,
    tempered_weights,
    weighted_mean,
)
from torchcbo.schema import saved, stored

# Consensus is reached when the variance has fallen by this factor: six digits of the width.
_COLLAPSE = 1e-12
# A run may stand still for this many of the swarm's contraction times.
_CONTRACTIONS = 15


@stored("hilbert")
class HilbertScheme(Scheme):
    """
    Attributes:
        trace: of the noise, as the contraction condition counts it.
        pair_distance: the first swarm's mean squared distance between two particles, which
            estimates D_pair of Corollary 3.3.
        bound, next_bound: that corollary's bound on the variance, where it applies.
        log_alpha: the alpha that `ess` chose.
    """

    trace: float = saved("trace", finite=True)
    pair_distance: float = saved("pair_distance")
    bound: float | None = saved("bound")
    next_bound: float | None = saved("next_bound")
    log_alpha: float | None = saved("log_alpha", default=None)
    update: Update | None = field(default=None, init=False)

    @staticmethod
    def begin(start: Start, particles: int, setup: Setup) -> "HilbertScheme":
        swarm, noise = start.swarm, setup.noise
        if swarm is None:
            swarm = start.centre.new_empty(particles, len(start.centre))
            swarm.normal_(generator=setup.generator).mul_(start.spread).add_(start.centre)
            if setup.box is not None:
                setup.box.reflect_(swarm)
        pair_distance = 2 * float(on_host(swarm.var(dim=0).sum()))
        anisotropic = isinstance(noise, AnisotropicNoise)
        proved = noise.common and not anisotropic and setup.box is None
        bound = particles * pair_distance if proved else None
        return HilbertScheme(
            swarm=swarm,
            consensus=start.centre.clone(),
            variance=variance_about(start.centre, swarm),
            effective_size=float(particles),
            # Anisotropic noise adds the squared distance once in all, not once for each mode.
            trace=1.0 if anisotropic else float(on_host(noise.eigenvalues).double().sum()),
            pair_distance=pair_distance,
            bound=bound,
            next_bound=bound,
        )

    def observe(self, evaluation: Evaluation, setup: Setup) -> None:
        energies, ess = self.ranked(evaluation).energies, setup.settings["ess"]
        if ess is None:
            alive, weights = gibbs_support(energies, setup.settings["alpha"])
            self.log_alpha = None
        else:
            weights, self.log_alpha = tempered_weights(energies, ess * len(energies))
            alive = None
        self.consensus = weighted_mean(weights, self.swarm, alive)  # (2.2)
        if setup.box is not None:
            setup.box.clamp_(self.consensus)  # a mean of points on a face can round to outside it
        self.effective_size = effective_size(weights)
        if self.merit is not None:
            everyone = weights if alive is None else for_everyone(alive, weights, len(energies))
            self.merit.learn(evaluation, everyone)

    def propose(self, setup: Setup) -> None:
        if self.update is None:
            with torch.inference_mode(False):  # its buffers outlast this step
                self.update = Update(setup.noise, setup.box)
        lr, drift, sigma, _ = terms = self.contraction_terms(setup)
        pull, shake = drift * lr, sigma * math.sqrt(lr)
        self.variance = self.update(self.swarm, self.consensus, pull, shake, setup.generator)

        # The bound is a running product, because the settings may be scheduled.
        rate = contraction.rate(*terms)
        self.bound = self.next_bound if rate > 0 else None
        self.next_bound = None if self.bound is None else self.bound * (1 - lr * rate)

    def contraction_terms(self, setup: Setup) -> tuple[float, float, float, float]:
        """The arguments of the contraction condition."""
        settings = setup.settings
        return settings["lr"], settings["drift"], settings["sigma"], self.trace

    def status(self, setup: Setup) -> Status:
        # A pull of less than half a unit in the last place is rounded away.
        pull = min(1.0, max(setup.settings["drift"] * setup.settings["lr"], 1e-3))
        stall = torch.finfo(self.swarm.dtype).eps * float(self.consensus.norm()) / pull
        moving = float(self.variance) > max(_COLLAPSE * self.pair_distance, stall**2)
        return Status.RUNNING if moving else Status.CONSENSUS

    def patience(self, setup: Setup) -> float:
        pull = setup.settings["drift"] * setup.settings["lr"]
        return max(PATIENCE, _CONTRACTIONS / max(pull, 1e-6))

    def diagnostics(self) -> dict[str, float]:
        scalars = {} if self.bound is None else {"swarm/variance_bound": self.bound}
        if self.log_alpha is not None:
            scalars["log10/alpha"] = self.log_alpha / math.log(10)
        return scalars

    def damage(self) -> str | None:
        return "the swarm has fewer than two particles" if len(self.swarm) < 2 else None
