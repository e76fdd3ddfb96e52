"""The benchmark problems, each with its start, prior and tolerance.

    benchmark = problems.darcy(256)
    opt = torchcbo.AdaptiveCBO(benchmark.basis, **benchmark.options, seed=0)
    ...
    solved = benchmark.gap(opt.best) <= benchmark.tolerance

or, for one call of `minimize`, `problems.cost(benchmark, budget=2_000, seed=0)`.

Mode k runs from 1. A relative tolerance is a fraction of the gap at the start.

The prior deviations and the tolerances:

    source             3/k     1e-6, relative
    darcy              1/k     1e-5, relative
    l1fit              1/k     1e-3, relative
    rough              1/k     1e-6, relative
    hidden             1/k     1e-6
    ellipsoid          1       1e-8
    rosenbrock         0.5     1e-8
    sphere, coupled    1       1e-6 for each unknown
    cstr               2/k     2e-4
    catalyst           0.1     2e-4; it starts in the middle of its box
    aristoff_bangerth  0.5     0.01
    l_shape            Matérn  0.1
    chain, bryson      1/k     1e-3
    obstacle           1/k     1e-4
"""

from benchmarks.problems.benchmark import Benchmark, cost, from_problem
from benchmarks.problems.constrained import bryson, chain, obstacle, repeated, rescaled
from benchmarks.problems.flow import (
    aristoff_bangerth,
    darcy,
    darcy_pressures,
    failing_darcy,
    noisy_darcy,
)
from benchmarks.problems.functions import (
    brachistochrone,
    cstr,
    curve_fit,
    disc,
    hidden,
    l1fit,
    noisy_source,
    on_bound,
    rough,
    source,
)
from benchmarks.problems.kinked import absolute_l1fit, layers
from benchmarks.problems.plate import L_SHAPES, l_shape
from benchmarks.problems.vectors import catalyst, coupled, discus, ellipsoid, rosenbrock, sphere
from benchmarks.problems.waveform import pulses

__all__ = [
    "L_SHAPES",
    "Benchmark",
    "absolute_l1fit",
    "aristoff_bangerth",
    "brachistochrone",
    "bryson",
    "catalyst",
    "chain",
    "cost",
    "coupled",
    "cstr",
    "curve_fit",
    "darcy",
    "darcy_pressures",
    "disc",
    "discus",
    "ellipsoid",
    "failing_darcy",
    "from_problem",
    "hidden",
    "l1fit",
    "l_shape",
    "layers",
    "noisy_darcy",
    "noisy_source",
    "obstacle",
    "on_bound",
    "pulses",
    "repeated",
    "rescaled",
    "rosenbrock",
    "rough",
    "source",
    "sphere",
]
