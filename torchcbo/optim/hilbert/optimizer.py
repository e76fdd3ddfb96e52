"""`HilbertCBO`: its arguments, and their checks."""

import copy
from typing import Any

from torch import Tensor

from torchcbo import checks
from torchcbo.host import on_host
from torchcbo.noise import Noise
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.seeded import Points
from torchcbo.optim import format1, snapshot
from torchcbo.optim.base import Space, SwarmOptimizer
from torchcbo.optim.hilbert import contraction
from torchcbo.optim.hilbert.region import Project, Region, check_same_set
from torchcbo.optim.hilbert.scheme import HilbertScheme
from torchcbo.optim.hilbert.variants import Variants
from torchcbo.optim.scheme import Scheme, Settings
from torchcbo.optim.start import Start
from torchcbo.schema import DamageError


class HilbertCBO(SwarmOptimizer):
    """Consensus-based optimization in a Hilbert space, exactly as in the paper.

    Each step moves every particle x towards the consensus m, the mean of the swarm under the
    weights exp(-alpha * energy), and shakes it in proportion to its distance from there:

        x <- x - drift * lr * (x - m) + sigma * sqrt(lr) * |x - m| * noise.

    The swarm contracts at a rate fixed by these settings, whether or not it has found the
    minimum. To converge to high accuracy without tuning, use `AdaptiveCBO`.

    `batch`, `memory`, `kernel_width` and `project` give variants, which combine. The paper's
    theorems don't cover them.

    A batch has different particles, so it may span two passes. With `memory` too, its own best
    points form the consensus; under constraints they are ranked afresh at each step. With `project`
    the swarm is pulled towards its weighted mean, and `consensus` is that mean's image, or the
    nearest particle if the image is NaN. `variance` is taken about the point that pulls each one.

    Args:
        space: a `Basis`, or parameters, named parameters or groups, flattened in order.
        noise: by default a `Field`'s prior, eigenvalues 1/k^2 for another basis of functions,
            and else equal ones with trace 1.
        particles: the swarm size N.
        lr: the time step h.
        drift: the strength lambda of the pull towards the consensus.
        sigma: the strength of the noise.
        alpha: the inverse temperature of the weights.
        ess: if given, in (0, 1]: choose alpha at each step so that the weights are worth
            `ess * N` equally weighted particles.
        batch: if given, a step evaluates only so many particles, the next of a shuffled order.
            They form the consensus, and all move.
        memory: form the consensus from each particle's own best point so far.
        kernel_width: if given, k: particle i has its own consensus, with the weights
            exp(-alpha * (energy_j + |x_i - x_j|^2 / 2 k^2)). See `clusters`.
        project: maps any (n, M) points into a set. Every swarm is passed through it.
        init: the (M,) centre of the first swarm, or the whole (N, M) swarm, which sets N.
        scale: the first swarm's deviation in the mode of most noise; a number or (M,).
        bounds: (lower, upper) on the coefficients, each a number or (M,); or SciPy's forms.
        maximize: look for the largest energy.
        seed: for the optimizer's own generator; None draws one from torch's.

    >>> from torchcbo import EuclideanBasis
    >>> optimizer = HilbertCBO(EuclideanBasis(2), seed=0)
    >>> for _ in range(300):
    ...     energy = optimizer.step(lambda swarm: (swarm - 0.5).square().sum(dim=1))
    >>> optimizer.consensus.round(decimals=1).tolist()
    [0.5, 0.5]
    """

    _KIND = "HilbertCBO"
    _COPIES = 2
    _COLLAPSES_ANYWHERE = True
    _scheme: HilbertScheme

    def __init__(
        self,
        space: Space,
        noise: Noise | None = None,
        *,
        particles: int = 500,
        lr: float = 0.01,
        drift: float = 1.0,
        sigma: float = 0.2,
        alpha: float = 1e9,
        ess: float | None = None,
        batch: int | None = None,
        memory: bool = False,
        kernel_width: float | None = None,
        project: Project | None = None,
        init: Any = None,
        scale: Any = 1.0,
        bounds: Any = None,
        maximize: bool = False,
        seed: int | None = None,
    ) -> None:
        if project is not None and not callable(project):
            raise TypeError(
                "project must be a function from (n, M) points to (n, M) points, got "
                f"{type(project).__name__}. For a box, use bounds."
            )
        self._project, self._variants = project, Variants.parse(batch, memory, kernel_width)
        self._COPIES += self._variants.copies + 3 * (project is not None)  # type: ignore[misc]
        super().__init__(
            space,
            noise,
            {"lr": lr, "drift": drift, "sigma": sigma, "alpha": alpha, "ess": ess},
            particles=particles,
            init=init,
            scale=1.0 if scale is None else scale,
            bounds=bounds,
            maximize=maximize,
            seed=seed,
        )
        self._variants.check_fit(len(self.swarm))

    def clusters(self) -> Tensor:
        """The (C, M) distinct consensus points of the last step. The first is `consensus`.

        They are sorted by the mean energy under their weights. A point is left out if a better
        one would draw a particle away from it. Without `kernel_width` there is just one.
        Two count as one within `kernel_width / sqrt(alpha)`, or within both a tenth of
        `kernel_width` and a twentieth of the first swarm's width.

        >>> from torchcbo import EuclideanBasis
        >>> optimizer = HilbertCBO(EuclideanBasis(1), lr=0.1, kernel_width=1.0, seed=0)
        >>> for _ in range(100):
        ...     energy = optimizer.step(lambda x: (x[:, 0] ** 2 - 1) ** 2 + x[:, 0] / 100)
        >>> optimizer.clusters().round(decimals=2).tolist()
        [[-1.0], [1.0]]
        """
        return self._scheme.clusters(self._current_setup())

    def _check_group(self, group: dict[str, Any]) -> Settings:
        settings: Settings = {
            name: checks.number(name, group[name], at_least=0)
            for name in ("lr", "drift", "sigma", "alpha")
        }
        ess = group["ess"]
        if ess is not None and (ess := checks.number("ess", ess, above=0)) > 1:
            raise ValueError(f"ess is a fraction of the swarm and must be in (0, 1], got {ess:g}.")
        settings["ess"] = ess
        return settings

    def _begin(self, start: Start, particles: int) -> HilbertScheme:
        return HilbertScheme.begin(start, particles, self._setup, self._variants, self._region())

    def _advice(self) -> str | None:
        scheme = self._scheme
        still = scheme.polarization is not None and not on_host(scheme.variance).item()
        if still and scheme.is_scattered(self._setup):
            return (
                f"kernel_width={self._variants.kernel_width:g} is so narrow that each particle is "
                "its own consensus, and none moves. Widen it, until distance**2 / (2 * "
                "kernel_width**2) between particles is below the differences of their energies."
            )
        terms = scheme.contraction_terms(self._setup)
        return contraction.advice(*terms) if contraction.rate(*terms) <= 0 else None

    def _upgrade(self, state_dict: dict[str, Any]) -> HilbertScheme:
        values = state_dict["state"][0]
        return HilbertScheme(
            **format1.shared(state_dict),
            **format1.pick(values, "pair_distance bound next_bound log_alpha"),
            trace=1.0 if state_dict["noise"]["anisotropic"] else values["trace"],
        )

    # `project` is the user's code: it may fail in the middle of a step, and can't be saved.

    def _region(self) -> Region | None:
        return None if self._project is None else Region(self._project, self._setup.box)

    def _adopt(self, scheme: Scheme) -> None:
        super()._adopt(scheme)
        self._scheme.region = self._region()

    def _advance(self, evaluation: Evaluation, points: Points) -> Tensor:
        if self._project is None:
            return super()._advance(evaluation, points)
        scheme, setup, tally = self._scheme, self._setup, self._tally
        before, counts, draws = vars(scheme).copy(), vars(tally).copy(), setup.generator.get_state()
        if scheme.merit is not None:
            before["merit"] = copy.deepcopy(scheme.merit)
        try:
            return super()._advance(evaluation, points)
        except BaseException:
            vars(scheme).update(before)
            vars(tally).update(counts)
            setup.steps = tally.steps
            setup.generator.set_state(draws)
            raise

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue the saved run, with its settings and variants. `project` must be the same."""
        with self.register_load_state_dict_pre_hook(lambda _, data: self._check_project(data)):
            super().load_state_dict(state_dict)
        self._variants = self._scheme.variants

    def _check_project(self, data: dict[str, Any]) -> None:
        snapshot.check_header(data, self._header())
        swarm, witness, box = self.swarm, None, None
        if data["format"] > 1:
            try:
                saved = snapshot.read(data, self._scheme, self._setup, len(self.param_groups))
            except DamageError:
                return  # the loader says where
            assert isinstance(saved.state.scheme, HilbertScheme)
            swarm, witness = saved.state.scheme.swarm, saved.state.scheme.witness
            box = saved.box
        region = None if self._project is None else Region(self._project, box)
        check_same_set(region, witness, swarm)
