"""HilbertCBO's variants: their own time beside CBXpy's, and how often they solve two problems."""

import argparse
import math

import numpy as np
import torch
from cbx.dynamics import CBO, CBOMemory, PolarCBO
from threadpoolctl import threadpool_limits

import torchcbo
from benchmarks import report
from benchmarks.speed import ALPHA, LR, SIGMA, Stopwatch, medians

WIDTH = 1.0
# The double well's least energy: each end costs half of the transition from -1 to 1.
LEAST = math.sqrt(2) / 15


def onto_sphere(points):
    return points / points.norm(dim=1, keepdim=True)


def project_peer(dynamic):
    dynamic.x /= np.linalg.norm(dynamic.x, axis=-1, keepdims=True)


def variants(particles):
    """By name: our arguments, CBXpy's class, and its arguments for the nearest rule."""
    batch = particles // 5
    return {
        "batch": ({"batch": batch}, CBO, {"batch_args": {"size": batch, "partial": False}}),
        "memory": ({"memory": True}, CBOMemory, {}),
        "kernel_width": ({"kernel_width": WIDTH}, PolarCBO, {"kappa": WIDTH}),
        "project": ({"project": onto_sphere}, CBO, {"post_process": project_peer}),
    }


def step_times(name, particles, modes, rounds, burst):
    """Seconds for our step and CBXpy's, both with independent isotropic noise."""
    options, kind, peer_options = variants(particles)[name]
    space, noise = torchcbo.EuclideanBasis(modes), torchcbo.IsotropicNoise(modes, common=False)
    sigma = SIGMA / math.sqrt(modes)
    opt = torchcbo.HilbertCBO(
        space, noise, particles=particles, lr=LR, sigma=sigma, alpha=ALPHA, seed=0, **options
    )
    ours = Stopwatch(lambda x: (x - 1).square().sum(dim=1))
    theirs = Stopwatch(lambda x: np.square(x - 1).sum(axis=-1))
    settings = {"dt": LR, "sigma": sigma, "alpha": ALPHA, "seed": 0, "verbosity": 0}
    peer = kind(theirs, f_dim="3D", x=opt.swarm.numpy(), **settings, **peer_options)
    return medians([(lambda: opt.step(ours), ours), (peer.step, theirs)], rounds, burst)


def double_well(modes, seed):
    """The larger energy gap of the two best clusters; infinite unless they are in both wells."""
    basis = torchcbo.SineBasis(modes)
    points, weights = basis.quadrature()
    value, wavenumbers = basis.on(points), torch.pi * torch.arange(1, modes + 1).double()

    def energy(swarm):
        bending = (wavenumbers * swarm).square().sum(dim=1)
        return 0.005 * bending + (value(swarm) ** 2 - 1) ** 2 @ weights / 4

    noise = torchcbo.TraceClassNoise.power_law(modes, decay=4, common=False)
    options = {"particles": 100, "lr": 0.3, "sigma": 1.1, "alpha": 1e4, "kernel_width": 2}
    opt = torchcbo.HilbertCBO(basis, noise, seed=seed, **options)
    for _ in range(300):
        opt.step(energy)
    best = opt.clusters()[:2]
    return float(energy(best).max()) - LEAST if best[0, 0] * best[-1, 0] < 0 else math.inf


def ackley(swarm):
    x = swarm - 0.4
    funnel, ripples = x.square().mean(dim=1).sqrt(), (2 * math.pi * x).cos().mean(dim=1)
    return 20 + math.e - 20 * (-0.1 * funnel).exp() - ripples.exp()


def ackley_on_sphere(seed):
    """The distance from the consensus to the minimizer."""
    noise = torchcbo.TraceClassNoise([1 / 20] * 20, common=False)
    options = {"particles": 100, "lr": 0.3, "sigma": 1.1, "project": onto_sphere}
    opt = torchcbo.HilbertCBO(torchcbo.EuclideanBasis(20), noise, seed=seed, **options)
    for _ in range(400):
        opt.step(ackley)
    return float((opt.consensus - 20**-0.5).norm())


def outcome(problem, errors, tolerance):
    solved = f"{sum(error < tolerance for error in errors)} of {len(errors)}"
    return [problem, tolerance, solved, f"{np.median(errors):.1e}", f"{max(errors):.1e}"]


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.variants", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats; leave the docs alone")
    quick = parser.parse_args(argv).quick
    torch.set_num_threads(1)
    threadpool_limits(1, "blas")

    rows = []
    for modes in (16, 256):
        gaps = [double_well(modes, seed) for seed in range(1 if quick else 5)]
        rows.append(outcome(f"double well, {modes} modes: energy gap of both", gaps, 0.01))
    distances = [ackley_on_sphere(seed) for seed in range(3 if quick else 100)]
    rows.append(outcome("Ackley on the sphere: distance to the minimizer", distances, 0.1))
    header = ["problem and error", "tolerance", "seeds within it", "median", "worst"]
    report.publish("variants-solved", report.table(header, rows), quick)

    rows, sizes = [], [(20, 2, 40), (100, 20, 20), (400, 100, 2)]
    for name in variants(0):
        times = [step_times(name, n, m, 1 if quick else 7, burst) for n, m, burst in sizes]
        cells = [f"{1e3 * ours:.3g} ({peer / ours:.3g})" for ours, peer in times]
        rows.append([f"`{name}`", *cells])
    header = ["variant", *(f"{n} x {m}" for n, m, _ in sizes)]
    report.publish("variants-speed", report.table(header, rows), quick)


if __name__ == "__main__":
    main()
