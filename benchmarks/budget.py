"""Measure what `invert`'s error bars cost, and what is left of them within a budget.

Deviations are compared with those from a whole Jacobian at the answer, for each coefficient and
each prediction. Within a budget the reference is `invert` without one, and figures are means over 4
truths from the prior. ES-MDA is iterative_ensemble_smoother's, with no localization.
"""

import argparse
import warnings

import numpy as np
import torch
from scipy import linalg

import torchcbo
from benchmarks import report
from benchmarks.inverse import run_smoother
from benchmarks.problems import meshes
from benchmarks.problems.ingredients import midpoints


class Aquifer:
    """Four pumping tests on n x n cells, read at 64 wells to about 5%, in n^2 modes of ln k."""

    def __init__(self, seed, n=32):
        basis = torchcbo.TensorProductBasis(torchcbo.CosineBasis(n), torchcbo.CosineBasis(n))
        prior = torchcbo.TraceClassNoise.matern(basis, length_scale=0.2, smoothness=1)
        self.field, self.n = torchcbo.Field(basis, std=1.5, prior=prior), n
        self.on = self.field.on(torch.cartesian_prod(midpoints(n), midpoints(n)))
        self.prior, random = meshes.deviations(self.field).numpy(), np.random.default_rng(seed)
        self.truth = self.prior * random.standard_normal((1, n * n))
        exact = self.predict(self.truth)[0]
        self.error = 0.05 * exact + 0.01 * exact.mean()
        self.data = exact + self.error * random.standard_normal(len(exact))

    def logs(self, c):
        return self.on(torch.as_tensor(c)).numpy()

    def predict(self, c):
        return np.array([self._heads(np.exp(k).reshape(self.n, self.n)) for k in self.logs(c)])

    def _heads(self, k):
        """By finite volumes, with a head of zero on the boundary."""
        n, padded = self.n, np.pad(k, 1, mode="edge")
        down, right = np.sqrt(padded[1:] * padded[:-1]), np.sqrt(padded[:, 1:] * padded[:, :-1])
        down, right = down[:, 1:-1], right[1:-1]
        down[[0, -1]] *= 2  # a wall is half a cell away
        right[:, [0, -1]] *= 2
        bands, pumps = np.zeros((n + 1, n, n)), np.zeros((n, n, 2, 2))
        bands[0] = down[1:] + down[:-1] + right[:, 1:] + right[:, :-1]
        bands[1, :, :-1], bands[n, :-1] = -right[:, 1:-1], -down[1:-1]
        for i, j in np.ndindex(2, 2):
            pumps[(n // 4, -n // 4 - 1)[i], (n // 4, -n // 4 - 1)[j], i, j] = 1
        heads = linalg.solveh_banded(bands.reshape(n + 1, -1), pumps.reshape(-1, 4), lower=True)
        wells = slice(n // 16, None, n // 8)
        return heads.reshape(n, n, 4)[wells, wells].ravel()


def problems(quick):
    """Each one's name, model, data, space and error."""
    field, rod = meshes.rod(256)
    torch.manual_seed(0)
    x = midpoints(400)
    data = ((1 - x) / (1 + 0.5 * torch.cos(10 * x))).cumsum(0)[19::20] / 400
    yield "the README's rod", rod(400), data + 0.002 * torch.randn(20), field, 0.002
    kernel = np.exp(-np.square(np.fft.fftfreq(128, 1 / 128)) / 200)
    blur = linalg.circulant(kernel / kernel.sum())
    data = blur @ np.sinc(np.linspace(-5, 5, 128)) + np.random.default_rng(0).normal(0, 0.01, 128)
    yield "a deconvolution", lambda c: c.numpy() @ blur, data, torchcbo.EuclideanBasis(128), 0.01
    if not quick:
        field, flow = meshes.aquifer()
        yield "2-D Darcy", flow(64), meshes.measured(field, flow(128), 0.002), field, 0.002
        aquifer = Aquifer(0)
        yield "pumping tests", aquifer.predict, aquifer.data, aquifer.field, aquifer.error


def cost_row(name, model, data, space, error):
    posterior = torchcbo.invert(model, data, space, error=error, seed=0)
    prior, eye = meshes.deviations(space), torch.eye(space.dim, dtype=torch.float64)
    rows = np.asarray(model(posterior.x + 1e-6 * torch.cat([0 * eye[:1], prior * eye]))) / error
    jacobian = (rows[1:] - rows[0]) / 1e-6
    exact = np.linalg.inv(np.linalg.cholesky(jacobian @ jacobian.T + eye.numpy()))
    draws = ((posterior.draw(40_000, seed=0) - posterior.x) / prior).numpy()
    ratios = [
        np.std(draws @ matrix, axis=0) / np.linalg.norm(exact @ matrix, axis=0)
        for matrix in (eye.numpy(), jacobian)
    ]
    return [name, space.dim, posterior.nfev, *(f"{abs(one - 1).max():.0%}" for one in ratios)]


def budget_runs(aquifer, seed):
    """Each method's name, its evaluations and rounds, and its draws."""
    sizes = []

    def counted(c):
        sizes.append(len(c))
        return aquifer.predict(c)

    given = {"error": aquifer.error, "seed": seed}
    for name, options in [
        ("`invert`, no budget", {}),
        ("`invert`", {"max_evaluations": 500}),
        ("`invert`, `particles=100`", {"max_evaluations": 500, "particles": 100}),
        ("`invert`, a small budget", {"max_evaluations": 150}),
    ]:
        sizes.clear()
        posterior = torchcbo.invert(counted, aquifer.data, aquifer.field, **given, **options)
        yield name, sum(sizes), len(sizes), posterior.draw(4000, seed=0)
    given = aquifer.predict, aquifer.prior, aquifer.data, aquifer.error
    for name, budget in [("ES-MDA, 100 members", 500), ("ES-MDA, 1,000 members", 5000)]:
        count, members = run_smoother(*given, budget, seed, passes=5)
        yield name, count, 5, members


def budget_rows(quick):
    found = {}
    for seed in range(1 if quick else 4):
        aquifer, reference = Aquifer(seed, 16 if quick else 32), None
        for name, count, rounds, draws in budget_runs(aquifer, seed):
            logs = aquifer.logs(draws)
            mean, deviation = logs.mean(axis=0), logs.std(axis=0)
            reference = reference or (mean, deviation)
            off = np.sqrt(np.square((mean - reference[0]) / reference[1]).mean())
            covered = np.mean(abs(aquifer.logs(aquifer.truth)[0] - mean) < 1.645 * deviation)
            width = np.mean(deviation / reference[1])
            found.setdefault(name, []).append([count, rounds, off, width, covered])
    for name, runs in found.items():
        count, rounds, off, width, covered = np.mean(runs, axis=0)
        yield [name, round(count), round(rounds), f"{off:.2f}", f"{width:.2f}", f"{covered:.0%}"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.budget", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
    quick = parser.parse_args().quick
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "Budget used|Plain draws miss|The .* has too few modes")
    header = ["problem", "M", "evaluations", "worst deviation of a coefficient", "of a prediction"]
    rows = [cost_row(*problem) for problem in problems(quick)]
    report.publish("bars-cost", report.table(header, rows), quick)
    header = ["method", "evaluations", "rounds", "error of the mean, in deviations"]
    table = report.table([*header, "width of the band", "covered"], budget_rows(quick))
    report.publish("budget", table, quick)


if __name__ == "__main__":
    main()
