"""Each solver as one run on a meter, and the settings it is tuned over.

A solver that stops short is restarted: with twice the population, or for L-BFGS-B from a draw of
the prior. All peers but CBXpy are tried both in units of the prior and with one deviation for all
modes. They are also tuned over:

    pycma, cut by hand  8 to 48 modes; separable or diagonal decoding
    EvoTorch            separable NES, and CMA-ES up to 64 modes; without actors
    CBXpy               three sets of particles, sigma and dt; with anisotropic noise
    L-BFGS-B            forward or central differences; it keeps 30 corrections
"""

import logging
import math
import warnings
from functools import partial

import cbx
import cma
import evotorch
import numpy as np
import scipy.optimize
import torch
from evotorch.algorithms import CMAES, SNES

import torchcbo
from benchmarks.peers.meter import Meter, Scaled
from benchmarks.problems import Benchmark

logging.getLogger("evotorch").setLevel(logging.WARNING)
warnings.filterwarnings("ignore", module="cma|evotorch")

OURS = "AdaptiveCBO"
PYCMA = ("pycma", "pycma, separable", "pycma, diagonal decoding")
CUT = "pycma, cut by hand"
LBFGS = "L-BFGS-B"
NAMES = (OURS, *PYCMA, CUT, "EvoTorch", "CBXpy", LBFGS)

_MOST_MODES_FOR_A_FULL_COVARIANCE = 256  # beyond this, one run takes minutes


def candidates(name: str, benchmark: Benchmark) -> list[partial]:
    """The settings to choose from on this problem; none where the solver does not apply."""
    dim = benchmark.basis.dim
    flat = bool(benchmark.prior.min() == benchmark.prior.max())
    unbounded = "bounds" not in benchmark.options
    priors = [{}] if flat else [{}, {"white": True}]
    full = priors if dim <= _MOST_MODES_FOR_A_FULL_COVARIANCE else []
    cuts = [k for k in (48, 32, 24, 20, 16, 12, 8) if k <= dim and not flat]
    if benchmark.name in ("rough", "hidden"):  # built so that no cut reaches the tolerance
        cuts = []
    settings = {
        OURS: [partial(adaptive_cbo)],
        PYCMA[0]: [partial(pycma, **prior) for prior in full],
        PYCMA[1]: [partial(pycma, CMA_diagonal=True, **prior) for prior in priors],
        PYCMA[2]: [partial(pycma, CMA_diagonal_decoding=1, **prior) for prior in full],
        CUT: [
            partial(pycma, modes=k, **form, **prior)
            for k in cuts
            for form in ({"CMA_diagonal_decoding": 1}, {"CMA_diagonal": True})
            for prior in priors
        ],
        "EvoTorch": [partial(evo, full=False, **prior) for prior in priors]
        + [partial(evo, full=True, **prior) for prior in priors if dim <= 64],
        "CBXpy": [
            partial(cbxpy, particles=particles, sigma=sigma, dt=dt)
            for particles, sigma, dt in [(50, 1.5, 0.3), (50, 1.3, 0.6), (200, 1.5, 0.3)]
        ],
        LBFGS: [partial(lbfgs, **prior) for prior in priors]
        + [partial(lbfgs, central=True, **prior) for prior in priors if unbounded],
    }
    return settings[name]


def adaptive_cbo(meter: Meter, seed: int, restarts: int) -> None:
    """Ours, with its defaults. `minimize` does its own restarts."""
    if not restarts:
        basis, options = meter.benchmark.basis, meter.benchmark.options
        torchcbo.minimize(
            meter, basis, max_evaluations=meter.budget, progress=False, seed=seed, **options
        )


def pycma(meter: Meter, seed: int, restarts: int, white=False, modes=None, **options) -> None:
    """CMA-ES, with the population doubled at each restart (IPOP)."""
    objective = Scaled(meter, white, modes)
    if objective.bounds is not None:
        options["bounds"] = objective.bounds
    # pycma reads a seed of 0 as "use the clock".
    options |= {"seed": seed + 1, "popsize_factor": 2**restarts, "verbose": -9}
    options["tolfun"] = 1e-3 * meter.benchmark.tolerance
    search = cma.CMAEvolutionStrategy(np.zeros(objective.dim), 1.0, options)
    while not search.stop():
        points = search.ask()
        search.tell(points, objective(np.array(points)).tolist())


def evo(meter: Meter, seed: int, restarts: int, full: bool, white=False) -> None:
    """EvoTorch's CMA-ES (`full`) or separable NES, in this process, with no actors."""
    objective = Scaled(meter, white)
    problem = evotorch.Problem(
        "min",
        lambda points: torch.from_numpy(objective(points.numpy())),
        solution_length=objective.dim,
        initial_bounds=(-1, 1),
        dtype=torch.float64,
        vectorized=True,
        seed=seed,
    )
    search = (CMAES if full else SNES)(
        problem,
        center_init=torch.zeros(objective.dim, dtype=torch.float64),
        stdev_init=1.0,
        popsize=(4 + int(3 * math.log(objective.dim))) * 2**restarts,
    )
    search.step()
    while not objective.has_settled(search.population.evals.numpy()):
        search.step()


def cbxpy(meter: Meter, seed: int, restarts: int, particles: int, sigma: float, dt: float) -> None:
    """CBXpy's CBO with anisotropic noise; its defaults diverge in 20 dimensions."""
    objective = Scaled(meter)
    swarm = np.random.default_rng([seed, 1]).normal(size=(particles * 2**restarts, objective.dim))
    search = cbx.dynamics.CBO(
        objective,
        f_dim="2D",
        check_f_dims=False,
        x=swarm,
        noise="anisotropic",
        sigma=sigma,
        dt=dt,
        alpha=1e15,
        seed=seed,
        verbosity=0,
    )
    search.step()
    while not objective.has_settled(search.energy):
        search.step()


def lbfgs(meter: Meter, seed: int, restarts: int, white=False, central=False) -> None:
    """L-BFGS-B on finite differences, taken in one batch; restarted from draws of the prior."""
    objective = Scaled(meter, white)
    start = objective.first_point(seed, restarts)
    bounds = None if objective.bounds is None else scipy.optimize.Bounds(*objective.bounds)

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        value = objective(point[None])[0]
        if central:
            moves = 1e-5 * np.eye(objective.dim)
            return value, (objective(point + moves) - objective(point - moves)) / 2e-5
        steps = np.where(point > 0, -1e-8, 1e-8)  # towards the start, and so inside any bounds
        return value, (objective(point + np.diag(steps)) - value) / steps

    scipy.optimize.minimize(
        value_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-13, "gtol": 0, "maxcor": 30, "maxfun": 10**9, "maxiter": 10**9},
    )
