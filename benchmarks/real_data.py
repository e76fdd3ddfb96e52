"""Measure `invert` on outliers and an unknown error, and how its own restarts fare."""

import argparse
import statistics
import warnings

import numpy as np
import torch

import torchcbo
from benchmarks import report
from benchmarks.problems import waveform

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
    header = ["`error` over the true one", "options", "solved", "wrong without a warning"]
    cases = [(1, {"restarts": 0}), (1, {}), (1, {"robust": True}), (10, {"fit_error": True})]
    rows = [pulses_row(*case, instances=1 if quick else 20) for case in cases]
    table = report.table([*header, "median evaluations", "most"], rows)
    report.publish("own-restarts", table, quick)


if __name__ == "__main__":
    main()
