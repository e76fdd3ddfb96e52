"""Measure `invert` on outliers, an unknown error, a wrong prior, forecasts, and its restarts."""

import argparse
import statistics
import warnings

import numpy as np
import torch

import torchcbo
from benchmarks import report
from benchmarks.problems import meshes, waveform
from benchmarks.problems.ingredients import midpoints

ERROR = 0.002


class Rod:
    """The README's rod in 64 modes, read by 50 sensors, with a truth that is drawn from the prior.

    `bad` of the sensors are off by 15 to 50 errors.
    """

    def __init__(self, seed, bad=0):
        self.x = (np.arange(200) + 0.5) / 200
        basis, random = torchcbo.CosineBasis(64), np.random.default_rng(seed)
        prior = torchcbo.TraceClassNoise.matern(basis, length_scale=0.2, smoothness=1.5)
        self.field = torchcbo.Field(basis, std=0.5, prior=prior, transform=torch.exp)
        self.conductivity = self.field.on(self.x)
        normal = torch.from_numpy(random.standard_normal(64))
        self.truth = self.conductivity(prior.eigenvalues.sqrt() * normal)
        self.noise = ERROR * random.standard_normal(50)
        self.data = self.temperatures(self.truth) + self.noise
        self.bad = random.choice(50, bad, replace=False)
        self.data[self.bad] += ERROR * random.uniform(15, 50, bad) * random.choice([-1, 1], bad)

    def temperatures(self, conductivity):
        return np.cumsum((1 - self.x) / conductivity.numpy(), axis=-1)[..., 3::4] / 200

    def predict(self, c):
        return self.temperatures(self.conductivity(c))

    def invert(self, error=ERROR, **options):
        return torchcbo.invert(self.predict, self.data, self.field, error=error, **options)

    def covered(self, draws, where=...):
        """The share of the rod at which the truth is inside the draws' 90% band."""
        below = (self.conductivity(draws) < self.truth).double().mean(dim=0)[where]
        return float(((below - 0.5).abs() < 0.45).double().mean())


# The bad sensors, `error` over the true one, and the options.
CASES = [
    (0, 1, {}),
    (0, 1, {"robust": True}),
    (4, 1, {}),
    (4, 1, {"robust": True}),
    (0, 0.1, {}),
    (0, 0.1, {"fit_error": True}),
    (0, 10, {"fit_error": True}),
    (4, 0.1, {"robust": True, "fit_error": True}),
    (4, 10, {"robust": True, "fit_error": True}),
]


def row(bad, factor, options, truths):
    covered, errors, counts, warned = [], [], [], 0
    for seed in range(truths):
        rod = Rod(seed, bad)
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = rod.invert(factor * ERROR, seed=seed, **options)
            covered.append(rod.covered(posterior.draw(1000)))
        errors.append(posterior.error / ERROR)
        counts.append(posterior.nfev)
        warned += bool(caught)
    estimate = report.with_range(statistics.median(errors), errors, ".2f")
    return [
        f"{bad} bad sensors" if bad else "clean",
        f"{factor:g}",
        ", ".join(f"`{name}`" for name in options),
        f"{statistics.fmean(covered):.0%}",
        estimate if "fit_error" in options else "",
        f"{statistics.median(counts):,.0f}",
        warned,
    ]


def jump_row(truths):
    """The truth has an inclusion twice as conductive, and only its edges are counted."""
    covered, counts, warned = [], [], 0
    for seed in range(truths):
        rod = Rod(seed)
        rod.truth = torch.where(torch.from_numpy(abs(rod.x - 0.35) < 0.1), 1.5, 0.75).double()
        rod.data = rod.noise + rod.temperatures(rod.truth)
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = rod.invert(seed=seed)
        covered.append(rod.covered(posterior.draw(1000), abs(abs(rod.x - 0.35) - 0.1) < 0.02))
        counts.append(posterior.nfev)
        warned += bool(caught)
    share, spent = f"{statistics.fmean(covered):.0%}", f"{statistics.median(counts):,.0f}"
    return ["within 0.02 of a jump", "1", "", share, "", spent, warned]


def matern(basis, std, length, smoothness=1.5):
    prior = torchcbo.TraceClassNoise.matern(basis, length, smoothness)
    return torchcbo.Field(basis, std=std, prior=prior)


def temperatures(logs):
    """Along a rod with these logarithms of its conductivity."""
    return ((1 - midpoints(logs.shape[-1])) / logs.exp()).cumsum(dim=-1) / logs.shape[-1]


def plate():
    """A basis, points, an error and a model: 80 local means of a positive function on a square."""
    points = torch.cartesian_prod(midpoints(24), midpoints(24))
    sensors = torch.from_numpy(np.random.default_rng(0).random((80, 2)))
    means = (-200 * torch.cdist(points, sensors).square()).softmax(dim=0)
    basis = torchcbo.TensorProductBasis(torchcbo.CosineBasis(20), torchcbo.CosineBasis(20))
    return basis, points, 0.04, lambda logs: logs.exp() @ means


def prior_row(size, length, truths):
    """The truths have std 0.5 and length 0.2, and the given prior these multiples of them."""
    rod = torchcbo.CosineBasis(64), midpoints(200), ERROR, lambda k: temperatures(k)[:, 3::4]
    cells = [f"{size:.2g}", f"{length:.2g}"]
    for basis, points, error, read in rod, plate():
        source, field = matern(basis, 0.5, 0.2), matern(basis, 0.5 * size, 0.2 * length)
        on, found = field.on(points), {False: [], True: []}
        for seed, fit in np.ndindex(truths, 2):
            torch.manual_seed(seed)
            truth = source(meshes.deviations(source) * torch.randn(1, basis.dim), points)
            data = torch.normal(read(truth)[0], error)
            options = {"error": error, "fit_prior": bool(fit), "restarts": 0, "seed": seed}
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = lambda c, on=on, read=read: read(on(c))  # noqa: E731
                posterior = torchcbo.invert(model, data, field, **options)
                below = (on(posterior.draw(1000)) < truth).double().mean(dim=0)
            found[fit].append([((below - 0.5).abs() < 0.45).double().mean(), bool(caught)])
        (covered, warned), (fitted, _) = (np.mean(runs, axis=0) for runs in found.values())
        cells += [f"{covered:.0%}", f"{warned:.0%}", f"{fitted:.0%}"]
    return cells


def forecast_row(std, length, smoothness, budget):
    """The temperature between two of 10 sensors, against chains of `budget` evaluations."""
    field, counts = matern(torchcbo.CosineBasis(64), std, length, smoothness), []
    on = field.on(midpoints(400))

    def model(c):
        counts.append(len(c))
        return temperatures(on(c))[:, 39::40]

    data = meshes.measured(field, model, ERROR)
    with warnings.catch_warnings(action="ignore"):
        posterior = torchcbo.invert(model, data, field, error=ERROR, seed=0)
        exact = temperatures(on(posterior.sample(budget, chains=32).draws))[..., 299]
        counts.clear()
        cells = [f"{std:g}, {length:g}, {smoothness:g}", "yes" * ("Plain" in posterior.message)]
        for refine in False, True:
            found = temperatures(on(posterior.draw(1000, refine=refine)))[:, 299] / exact.std()
            cells.append(f"{found.mean() - exact.mean() / exact.std():+.2f}, {found.std():.2f}")
    return [*cells, f"{sum(counts) / 1000:.1f}"]


def pulses_row(factor, options, instances):
    """Another likelihood moves the minimum a little, so any within 30 of the optimum counts."""
    solved, silent, counts = 0, 0, []
    for instance in range(instances):
        problem, data = waveform.pulses(instance), waveform.measured(instance)[1]
        given = waveform.OPTIONS | options | {"error": factor * waveform.ERROR, "seed": 0}
        with warnings.catch_warnings(record=True, action="always") as caught:
            posterior = torchcbo.invert(waveform.seismograms, data, waveform.BASIS, **given)
        right = problem.terms(posterior.x).residuals.square().sum() / 2 < problem.optimum + 30
        solved, silent = solved + bool(right), silent + (not right and not caught)
        counts.append(posterior.nfev)
    names = ", ".join(f"`{name}={value}`" for name, value in options.items())
    return [f"{factor:g}", names, solved, silent, f"{statistics.median(counts):,.0f}", max(counts)]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_data", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short runs; leave the docs alone")
    quick = parser.parse_args().quick
    torch.set_num_threads(1)
    header = ["data", "`error` over the true one", "options", "covered"]
    header += ["estimate over the true error", "evaluations", "runs that warn"]
    truths = 1 if quick else 40
    rows = [*(row(*case, truths) for case in CASES), jump_row(truths)]
    report.publish("real-data", report.table(header, rows), quick)
    header = ["`std` over the true one", "length over the true one"]
    header += [
        f"{name}: {what}"
        for name in ("rod", "plate")
        for what in ("covered", "warns", "with `fit_prior`")
    ]
    cases = [(1, 1), (1 / 3, 1), (3, 1), (1, 1 / 3), (1, 3)]
    rows = [prior_row(*case, truths=1 if quick else 20) for case in cases]
    report.publish("priors", report.table(header, rows), quick)
    header = ["`std`, length, smoothness", "warns", "`draw`", "with `refine`", "evaluations each"]
    cases = [(0.5, 0.2, 1.5), (1, 0.2, 1.5), (0.5, 0.1, 0.5), (1, 0.1, 0.5)]
    rows = [forecast_row(*case, budget=2000 if quick else 60_000) for case in cases]
    report.publish("forecasts", report.table(header, rows), quick)
    header = ["`error` over the true one", "options", "solved", "wrong without a warning"]
    cases = [(1, {"restarts": 0}), (1, {}), (1, {"robust": True}), (10, {"fit_error": True})]
    rows = [pulses_row(*case, instances=1 if quick else 20) for case in cases]
    table = report.table([*header, "median evaluations", "most"], rows)
    report.publish("own-restarts", table, quick)


if __name__ == "__main__":
    main()
