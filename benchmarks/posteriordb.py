"""Measure `invert` and `sample` on four reference posteriors, beside emcee and ES-MDA.

The data are not shipped here. They are from the Stan developers' posteriordb (BSD 3-Clause). Name a
folder in the environment variable POSTERIORDB_DIR that has a posteriordb.json: for each of
hudson_lynx_hare, one_comp_mm_elim_abs, kilpisjarvi_mod and sblrc, its "data" as published, and the
lists "mean", "sd", "log_mean" and "log_sd" of its reference draws, in the order of the parameters.

Errors are the largest over the parameters, in reference deviations, and the median of 3 seeds.
Positive parameters are compared in logarithms. The references sample the data's error too, where
`invert` fits one number. The peers are given that number, and emcee's 32 walkers start for free
from our Gaussian. ES-MDA makes 8 passes, in which a member that overflows predicts the mean.
"""

import argparse
import json
import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import torchcbo
from benchmarks import report
from benchmarks.inverse import run_emcee, run_smoother


@dataclass
class Model:
    """`predict` takes (N, K) parameters, which have these `priors`."""

    priors: list
    predict: Callable
    data: np.ndarray
    positive: bool

    def values(self, scores):
        """The parameters, from their normal scores."""
        shares = stats.norm.sf(np.asarray(scores)).T
        return np.column_stack([law.isf(q) for law, q in zip(self.priors, shares, strict=True)])

    def __call__(self, scores):
        return self.predict(self.values(scores))


def runge_kutta(slope, state, step, count):
    path = [state]
    for time in step * np.arange(count):
        slopes = [slope(time, path[-1])]
        for part in (step / 2, step / 2, step):
            slopes.append(slope(time + part, path[-1] + part * slopes[-1]))
        path.append(path[-1] + step * np.tensordot([1, 2, 2, 1], slopes, 1) / 6)
    return np.array(path)


def lynx_and_hare(given):
    """Lotka and Volterra's equations, for the logarithms of the pelts of 21 years."""

    def predict(values):
        births, eaten, deaths, fed = values[:, :4].T

        def slope(_, logs):
            return np.array([births - eaten * np.exp(logs[1]), fed * np.exp(logs[0]) - deaths])

        years = runge_kutta(slope, np.log(values[:, 4:].T), 1 / 4, 4 * given["N"])[::4]
        return years.reshape(-1, len(values)).T

    rates = [stats.truncnorm(-mean / sd, np.inf, mean, sd) for mean, sd in [(1, 0.5), (0.05, 0.05)]]
    data = np.log([given["y_init"], *given["y"]]).ravel()
    return Model(2 * rates + 2 * [stats.lognorm(1, scale=10)], predict, data, True)


def one_compartment(given):
    """A drug's logarithmic concentration, with Michaelis and Menten's elimination."""

    def predict(values):
        uptake, half, most = values.T

        def absorbed(time):
            return given["D"] / given["V"] * -np.expm1(-uptake * time)

        def slope(time, gone):
            present = np.maximum(absorbed(time) - gone, 0)
            return most / given["V"] * present / (half + present)

        gone = runge_kutta(slope, 0 * uptake, 1 / 4, 2 * given["N_t"])[2::2]
        return np.log(absorbed(np.array(given["times"])[:, None]) - gone).T

    return Model(3 * [stats.halfcauchy()], predict, np.log(given["C_hat"]), True)


def summer_temperatures(given):
    """A line whose offset and slope are almost perfectly correlated."""
    priors = [stats.norm(given[f"pmu{name}"], given[f"ps{name}"]) for name in ("alpha", "beta")]
    return Model(priors, lambda v: v[:, :1] + v[:, 1:] * given["x"], np.array(given["y"]), False)


def regression(given):
    """Five correlated regressors."""
    matrix = np.array(given["X"]).T
    return Model(5 * [stats.norm(0, 10)], lambda v: v @ matrix, np.array(given["y"]), False)


MODELS = {
    "hudson_lynx_hare": lynx_and_hare,
    "one_comp_mm_elim_abs": one_compartment,
    "kilpisjarvi_mod": summer_temperatures,
    "sblrc": regression,
}


def runs(model, budget, seed):
    """Each method's name, its evaluations and its draws of the scores."""
    dim = len(model.priors)
    space = torchcbo.EuclideanBasis(dim)
    found = torchcbo.invert(model, model.data, space, error=1, fit_error=True, scale=1, seed=seed)
    yield "`invert`", found.nfev, found.draw(4000)
    chains = found.sample(budget - found.nfev)
    yield "`invert` and `sample`", found.nfev + chains.nfev, chains.draws

    def log_density(scores):
        squares = np.square((model(scores) - model.data) / found.error).sum(axis=1)
        return np.nan_to_num(-(squares + np.square(scores).sum(axis=1)) / 2, nan=-math.inf)

    def finite(scores):
        rows = model(scores)
        works = (np.abs(rows) < 1e6).all(axis=1)
        return np.where(works[:, None], rows, rows[works].mean(axis=0))

    yield "emcee", *run_emcee(log_density, found.draw(32).numpy(), budget, seed)
    yield "ES-MDA", *run_smoother(finite, np.ones(dim), model.data, found.error, budget, seed)


def rows(name, reference, quick):
    model, found = MODELS[name](reference["data"]), {}
    dim, prefix = len(model.priors), "log_" * model.positive
    mean, deviation = (np.array(reference[prefix + key][:dim]) for key in ("mean", "sd"))
    for seed in range(1 if quick else 3):
        for method, count, scores in runs(model, 3000 if quick else 10_000, seed):
            values = model.values(np.reshape(scores, (-1, dim)))
            values = np.log(values) if model.positive else values
            errors = np.abs([values.mean(axis=0) - mean, values.std(axis=0) - deviation])
            found.setdefault(method, []).append([count, *(errors / deviation).max(axis=1)])
    for method, results in found.items():
        count, *errors = np.median(results, axis=0)
        yield [name, method, int(count), *(f"{error:,.0%}" for error in errors)]
        name = ""


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.posteriordb", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
    quick = parser.parse_args().quick
    if not os.environ.get("POSTERIORDB_DIR"):
        print(f"\n{__doc__}\nSkipped, as POSTERIORDB_DIR is not set.")
        return
    path = Path(os.environ["POSTERIORDB_DIR"], "posteriordb.json")
    if not path.is_file():
        parser.error(f"POSTERIORDB_DIR is {path.parent}, which has no {path.name}. See --help.")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", RuntimeWarning)  # wild parameters overflow
    references = json.loads(path.read_text("utf-8"))
    header = ["posterior", "method", "evaluations", "error of the mean", "error of the deviation"]
    found = [row for name in MODELS for row in rows(name, references[name], quick)]
    report.publish("posteriordb", report.table(header, found), quick)


if __name__ == "__main__":
    main()
