"""Measure `invert` and `sample` beside emcee and an ensemble smoother.

The unknown is darcy's log-permeability. Errors are the largest at five points, and the median of 3
to 15 seeds. The reference is a run of `sample` with 60,000 evaluations, itself good to about 3%.
ES-MDA is iterative_ensemble_smoother's, with 8 passes and no truncation. emcee has its default
moves and 2M walkers, which start for free from our Gaussian.
"""

import argparse
import json
import re
import statistics
import warnings
from importlib.metadata import version

import numpy as np
import torch
from matplotlib import pyplot

import torchcbo
from benchmarks import report
from benchmarks.problems import darcy_pressures
from benchmarks.problems.ingredients import midpoints
from torchcbo.inverse.sampling.diagnostics import diagnose

CACHE = report.ROOT / "runs" / "inverse"
ERROR = 0.01
POINTS = [0.1, 0.3, 0.5, 0.6, 0.9]  # where the log-permeability is compared


class Darcy:
    """The darcy benchmark as a model and data. Its prior has deviation 1/k in mode k."""

    def __init__(self, modes):
        x = midpoints(2048)
        self.basis, self.prior = torchcbo.CosineBasis(modes), 1 / np.arange(1, modes + 1)
        self.field = self.basis.on(x)
        truth = 0.8 * torch.sin(2 * torch.pi * x) + 0.7 * ((x - 0.6).abs() < 0.15).double()
        self.data = darcy_pressures(truth).numpy()

    def predict(self, swarm):
        return darcy_pressures(self.field(torch.as_tensor(swarm))).numpy()

    def invert(self, seed):
        return torchcbo.invert(self.predict, self.data, self.basis, error=ERROR, seed=seed)

    def summary(self, evaluations, draws):
        """Of draws (count, M), or chains (chains, length, M)."""
        values = self.basis(torch.as_tensor(draws), POINTS).numpy()
        flat = values.reshape(-1, len(POINTS))
        found = {"evaluations": evaluations, "mean": flat.mean(axis=0).tolist()}
        found["deviation"] = flat.std(axis=0, ddof=1).tolist()
        if values.ndim == 3:
            found["each"] = evaluations / diagnose(values)[0].min()
        return found


def laplace(problem, _, seed):
    posterior = problem.invert(seed)
    return problem.summary(posterior.nfev, posterior.draw(4000))


def chains(problem, budget, seed):
    posterior = problem.invert(seed)
    sampled = posterior.sample(budget - posterior.nfev)
    return problem.summary(posterior.nfev + sampled.nfev, sampled.draws)


def run_emcee(log_density, start, budget, seed):
    """Its evaluations, and its chains (walkers, length, M) without their first sixth."""
    import emcee

    (walkers, dim), steps = start.shape, budget // len(start) - 1
    sampler = emcee.EnsembleSampler(walkers, dim, log_density, vectorize=True)
    state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
    sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    return walkers * (steps + 1), sampler.get_chain(discard=steps // 6).swapaxes(0, 1).copy()


def run_smoother(predict, prior, data, error, budget, seed, passes=8):
    """ES-MDA's evaluations and its last ensemble (N, M), for a prior of these (M,) deviations."""
    from iterative_ensemble_smoother import ESMDA

    random, members = np.random.default_rng(seed), budget // passes
    ensemble = prior[:, None] * random.standard_normal((len(prior), members))
    method = ESMDA(np.full(len(data), np.square(error)), data, alpha=passes, seed=random)
    for _ in range(passes):
        method.prepare_assimilation(Y=predict(ensemble.T.copy()).T, truncation=1.0)
        ensemble = method.assimilate_batch(X=ensemble)
    return members * passes, ensemble.T.copy()


def emcee_chains(problem, budget, seed):
    """The fewest walkers that it allows, started for free from our Gaussian approximation."""

    def log_density(swarm):
        misfit = (problem.predict(swarm) - problem.data) / ERROR
        return -(np.square(misfit).sum(axis=1) + np.square(swarm / problem.prior).sum(axis=1)) / 2

    start = problem.invert(seed).draw(2 * problem.basis.dim).numpy()
    return problem.summary(*run_emcee(log_density, start, budget, seed))


def smoother(problem, budget, seed):
    given = problem.predict, problem.prior, problem.data, ERROR
    return problem.summary(*run_smoother(*given, budget, seed))


# The name in the table, and the package whose version voids the cached runs. Ours are never cached.
METHODS = {
    laplace: ("`invert`", None),
    chains: ("`invert` and `sample`", None),
    smoother: ("ES-MDA", "iterative_ensemble_smoother"),
    emcee_chains: ("emcee", "emcee"),
}


def measured(method, problem, budget, seed, quick):
    package = METHODS[method][1]
    if quick or package is None:
        return method(problem, budget, seed)
    path = CACHE / f"{package}-{version(package)}-{problem.basis.dim}-{budget}-{seed}.json"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(method(problem, budget, seed)))
    return json.loads(path.read_text())


def row(method, problem, runs, reference):
    def median(key):
        return statistics.median(run[key] for run in runs)

    def miss(key):
        errors = np.array([run[key] for run in runs]) - reference[key]
        return f"{np.median(np.abs(errors / reference['deviation']).max(axis=1)):.0%}"

    counts = [run["evaluations"] for run in runs]
    middle = median("evaluations")
    spent = report.with_range(middle, counts) if method is laplace else f"{middle:,.0f}"
    each = f"{median('each'):,.0f}" if "each" in runs[0] else ""
    return [METHODS[method][0], problem.basis.dim, spent, miss("mean"), miss("deviation"), each]


def darcy_table(quick):
    shrink, rows = 10 if quick else 1, []
    for modes in [16] if quick else [64, 1024]:
        problem = Darcy(modes)
        reference = chains(problem, 60_000 // shrink, seed=100)
        entries = [(laplace, 0, 15), (smoother, 320, 15), (smoother, 4000, 5)]
        entries += [(chains, 10_000 // shrink, 3)]
        entries += [(emcee_chains, 200_000 // shrink, 3)] * (modes <= 64)
        for method, budget, seeds in entries:
            runs = [
                measured(method, problem, budget, s, quick) for s in range(1 if quick else seeds)
            ]
            rows.append(row(method, problem, runs, reference))
    header = ["method", "M", "evaluations", "error of the mean", "error of the deviation"]
    return report.table([*header, "evaluations for each effective sample"], rows)


def first_example(page):
    """Run a page's first inversion of a `field` as it is printed. Returns its names and figure."""
    names, text = {}, (report.ROOT / page).read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec(next(block for block in blocks if "field = " in block), names)
    return names, pyplot.gcf()


def draw_pictures():
    names, figure = first_example("README.md")
    figure.axes[0].plot(names["x"], 1 + 0.5 * torch.cos(10 * names["x"]), "k--", label="truth")
    figure.axes[0].legend()
    figure.set_size_inches(7, 3.2)
    figure.savefig(report.PAGE.parent / "images" / "conductivity.png", dpi=90)
    figure = first_example("docs/inverse.md")[1]
    figure.set_size_inches(7, 4)
    figure.savefig(report.PAGE.parent / "images" / "outliers.png", dpi=90)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.inverse", description=__doc__)
    parser.add_argument("--only", choices=["table", "picture"])
    parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Plain draws miss")  # only coefficients are compared
    if args.quick:
        warnings.filterwarnings("ignore", "The chains have not mixed|The CosineBasis has too few")
    if args.only != "picture":
        report.publish("darcy", darcy_table(args.quick), args.quick)
    if args.only != "table" and not args.quick:
        draw_pictures()


if __name__ == "__main__":
    main()
