"""The paper's step: a Gibbs-weighted consensus (2.2), and a move towards it (2.1).

The variants are parts of it. `batch` picks the particles that form the consensus, `memory` their
points and `polarization` their weights, and `region` maps the moved swarm into a set.
"""

import math
from dataclasses import field

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import is_small, on_host
from torchcbo.noise import AnisotropicNoise
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.hilbert import contraction
from torchcbo.optim.hilbert.batch import Batch, Selection, take
from torchcbo.optim.hilbert.memory import Memory
from torchcbo.optim.hilbert.polarization import Polarization
from torchcbo.optim.hilbert.region import Region
from torchcbo.optim.hilbert.update import Update
from torchcbo.optim.hilbert.variants import Variants
from torchcbo.optim.scheme import PATIENCE, Scheme, Setup, Status, variance_about
from torchcbo.optim.start import Start
from torchcbo.optim.weights import (
    effective_size,
    for_everyone,
    gibbs_support,
    small_mean,
    tempered_weights,
    weighted_mean,
)
from torchcbo.schema import saved, stored

# Consensus is reached when the variance has fallen by this factor: six digits of the width.
_COLLAPSE = 1e-12
# A run may stand still for this many of the swarm's contraction times.
_CONTRACTIONS = 15
# A memory carries a run through so many swarms that fail whole; more mean a broken objective.
_FAILED_SWARMS = 10
# Two good particles on either side of a minimum can each stay its own consensus. They count as one
# cluster within this share of both the first swarm's width and the kernel's.
_OF_SWARM, _OF_KERNEL = 0.05, 0.1
# exp overflows just beyond this.
_LOG_LARGEST = 709.0


@stored("hilbert")
class HilbertScheme(Scheme):
    """A step writes only to `swarm`, once nothing can fail, and to `merit`; all else it replaces.

    So a shallow copy is enough to take back a step in which `project` raises.

    Attributes:
        trace: of the noise, as the contraction condition counts it.
        pair_distance: the first swarm's mean squared distance between two particles, which
            estimates D_pair of Corollary 3.3.
        bound, next_bound: that corollary's bound on the variance, where it applies.
        log_alpha: the alpha that `ess` chose.
        failed: the evaluations of the steps in a row in which all failed.
        witness: a point and its image, by which a checkpoint knows its `project`.
        target: what pulls the swarm in this step, (M,) or (N, M). It may lie outside the set.
    """

    trace: float = saved("trace", finite=True)
    pair_distance: float = saved("pair_distance")
    bound: float | None = saved("bound")
    next_bound: float | None = saved("next_bound")
    log_alpha: float | None = saved("log_alpha", default=None)
    batch: Batch | None = saved("batch", default=None)
    memory: Memory | None = saved("memory", default=None)
    polarization: Polarization | None = saved("polarization", default=None)
    failed: int = saved("failed", default=0)
    witness: Tensor | None = saved("witness", "_ M", finite=True, default=None)
    region: Region | None = field(default=None, init=False)
    target: Tensor | None = field(default=None, init=False)
    update: Update | None = field(default=None, init=False)

    @staticmethod
    def begin(
        start: Start, particles: int, setup: Setup, variants: Variants, region: Region | None
    ) -> "HilbertScheme":
        swarm, noise, witness = start.swarm, setup.noise, None
        if swarm is None:
            swarm = start.centre.new_empty(particles, len(start.centre))
            swarm.normal_(generator=setup.generator).mul_(start.spread).add_(start.centre)
            if setup.box is not None:
                setup.box.reflect_(swarm)
        if region is not None:
            drawn, swarm = swarm, region.admit(swarm.clone(), out=torch.empty_like(swarm))
            farthest = (swarm - drawn).norm(dim=1).argmax()[None]
            witness = torch.cat([drawn[farthest], swarm[farthest]])
        pair_distance = 2 * float(on_host(swarm.var(dim=0).sum()))
        anisotropic = isinstance(noise, AnisotropicNoise)
        plain = variants == Variants() and region is None and setup.box is None
        proved = plain and noise.common and not anisotropic
        batch, width = variants.batch, variants.kernel_width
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
            batch=None if batch is None else Batch.first(batch, len(swarm), setup.generator),
            memory=Memory.empty(swarm) if variants.memory else None,
            polarization=None if width is None else Polarization(width=width),
            witness=witness,
        )

    @property
    def variants(self) -> Variants:
        """What a restart needs to know of the parts."""
        return Variants(
            None if self.batch is None else self.batch.size,
            self.memory is not None,
            None if self.polarization is None else self.polarization.width,
        )

    @property
    def may_all_fail(self) -> bool:
        if self.batch is None and self.memory is None:
            return False
        remembers = self.memory is not None and self.memory.energies.min() < math.inf
        allowed = len(self.swarm) * (_FAILED_SWARMS if remembers else 1)
        return self.failed + (self.batch.size if self.batch else len(self.swarm)) < allowed

    def asked(self) -> Tensor:
        return self.swarm if self.batch is None else take(self.swarm, self.batch.rows)

    def observe(self, evaluation: Evaluation, setup: Setup) -> None:
        self.failed = self.failed + evaluation.failures if evaluation.all_failed else 0
        points = self.swarm
        if self.memory is not None:
            rows = self._rows()
            self.memory = self.memory.updated(self.swarm, rows, evaluation, self.ranked)
            points, evaluation = self.memory.points, self.memory.recalled(rows, evaluation)
        if self.batch is not None:
            points = take(points, self.batch.rows)
        if evaluation.all_failed:
            self.target, self.consensus = None, self.confine(self.consensus[None])[0]
        else:
            self._form_consensus(points, evaluation, setup)

    def _form_consensus(self, points: Tensor, evaluation: Evaluation, setup: Setup) -> None:
        ranked, alpha, ess = self.ranked(evaluation), setup.settings["alpha"], setup.settings["ess"]
        energies, alive, self.log_alpha = ranked.energies, None, None
        if ess is not None:
            weights, self.log_alpha = tempered_weights(energies, ess * len(energies))
            alpha = math.exp(min(self.log_alpha, _LOG_LARGEST))
        if self.polarization is not None:
            self.polarization, weights = self.polarization.formed(self.swarm, points, ranked, alpha)
            self.target, self.consensus = self.polarization.means, self.polarization.best()
        else:
            if ess is None:
                alive, weights = gibbs_support(energies, alpha)
            mean = small_mean if self.region is not None and is_small(points) else weighted_mean
            self.target = self.consensus = mean(weights, points, alive)  # (2.2)
        if setup.box is not None:
            setup.box.clamp_(self.consensus)  # a mean of points on a face can round to outside it
        if self.region is not None and np.count_nonzero(weights) > 1:
            self.consensus = self.confine(self.consensus[None])[0]
        self.effective_size = effective_size(weights)
        if self.merit is not None:
            weights = weights if alive is None else for_everyone(alive, weights, len(energies))
            if self.polarization is not None:
                # The merit judges by the swarm's spread, and that between clusters never shrinks.
                rows = self.polarization.around_best(self.swarm, self._rows(), weights)
                table, weights = evaluation.table[rows], weights[rows] / weights[rows].sum()
                evaluation = Evaluation.of_table(table, evaluation.columns, evaluation.dtype)
            self.merit.learn(evaluation, weights)

    def propose(self, setup: Setup) -> None:
        if self.target is not None:
            self._move(self.target, setup)
        if self.batch is not None:
            self.batch = self.batch.next(len(self.swarm), setup.generator)

    def _move(self, target: Tensor, setup: Setup) -> None:
        if self.update is None:
            variant = self.variants != Variants() or self.region is not None
            with torch.inference_mode(False):  # its buffers outlast this step
                self.update = Update(setup.noise, setup.box, variant)
        lr, drift, sigma, _ = terms = self.contraction_terms(setup)
        pull, shake = drift * lr, sigma * math.sqrt(lr)
        moved = self.swarm if self.region is None else self.swarm.clone()
        self.variance = self.update(moved, target, pull, shake, setup.generator)
        if self.region is not None:
            self.region.admit(moved, out=self.swarm)

        # The bound is a running product, because the settings may be scheduled.
        rate = contraction.rate(*terms)
        self.bound = self.next_bound if rate > 0 else None
        self.next_bound = None if self.bound is None else self.bound * (1 - lr * rate)

    def contraction_terms(self, setup: Setup) -> tuple[float, float, float, float]:
        """The arguments of the contraction condition."""
        settings = setup.settings
        return settings["lr"], settings["drift"], settings["sigma"], self.trace

    def confine(self, points: Tensor) -> Tensor:
        """Any (N, M) points, mapped into the set of `project`, as a new tensor."""
        return points.clone() if self.region is None else self.region.confine(points, self.swarm)

    def clusters(self, setup: Setup) -> Tensor:
        """The (C, M) distinct consensus points, best first."""
        first = self.consensus[None].clone()
        if self.polarization is None or self.polarization.means is None:
            return first
        width = self.polarization.width
        close = min(_OF_SWARM * math.sqrt(self.pair_distance), _OF_KERNEL * width)
        others = self.polarization.distinct(max(close, self._blur(setup)))[1:]
        if setup.box is not None:
            setup.box.clamp_(others)
        return torch.cat([first, self.confine(others)]) if len(others) else first

    def status(self, setup: Setup) -> Status:
        moving = self.failed or float(self.variance) > self._settled_variance(setup)
        return Status.RUNNING if moving or self.is_scattered(setup) else Status.CONSENSUS

    def is_scattered(self, setup: Setup) -> bool:
        """Whether the best consensus is one particle's alone, as under too narrow a kernel."""
        if self.polarization is None or self.polarization.means is None:
            return False
        return self.polarization.followers(self._blur(setup)) < 2

    def _settled_variance(self, setup: Setup) -> float:
        means = None if self.polarization is None else self.polarization.means
        size = self.consensus.norm() if means is None else means.norm(dim=1).max()
        # A pull of less than half a unit in the last place is rounded away.
        pull = min(1.0, max(setup.settings["drift"] * setup.settings["lr"], 1e-3))
        stall = torch.finfo(self.swarm.dtype).eps * float(on_host(size)) / pull
        return max(_COLLAPSE * self.pair_distance, stall**2)

    def _blur(self, setup: Setup) -> float:
        """The diameter of a cluster that has settled."""
        return 2 * math.sqrt(self._settled_variance(setup))

    def _rows(self) -> Selection:
        """The particles that form this step's consensus."""
        return slice(None) if self.batch is None else self.batch.rows

    def patience(self, setup: Setup) -> float:
        pull = setup.settings["drift"] * setup.settings["lr"]
        return max(PATIENCE, _CONTRACTIONS / max(pull, 1e-6))

    def diagnostics(self) -> dict[str, float]:
        scalars = {} if self.bound is None else {"swarm/variance_bound": self.bound}
        if self.log_alpha is not None:
            scalars["log10/alpha"] = self.log_alpha / math.log(10)
        return scalars

    def damage(self) -> str | None:
        particles = len(self.swarm)
        if particles < 2:
            return "the swarm has fewer than two particles"
        if self.batch is not None and not self.batch.fits(particles):
            return "the batch is not an order of the swarm's particles"
        if self.memory is not None and len(self.memory.points) != particles:
            return "the memory has not one point for each particle"
        means = None if self.polarization is None else self.polarization.means
        if means is not None and len(means) != particles:
            return "the polarization has not one mean for each particle"
        if self.witness is not None and len(self.witness) != 2:
            return "the witness is not a point and its image"
        return None
