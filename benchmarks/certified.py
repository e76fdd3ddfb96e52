"""The deviations that NIST certifies for its 27 regressions, from both starts, beside `curve_fit`.

Name the folder of NIST's files in NIST_DIR, as for `benchmarks.nist`. Each fit has bare guesses,
`error=1` and `fit_error=True`. It is right if every deviation is within 5% of the certified one,
and every value within half a deviation.
"""

import statistics
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import curve_fit

import torchcbo
from benchmarks import nist, report
from benchmarks.problems import regressions

SEEDS, SHARE, DEVIATIONS = 3, 0.05, 0.5


class Outcome(NamedTuple):
    name: str
    right: bool
    warned: bool
    evaluations: int


def by_invert(model, response, start, seed):
    unknowns = torchcbo.Unknowns(b=start)
    posterior = torchcbo.invert(
        lambda c: model(unknowns(c)["b"]), response, unknowns, error=1.0, fit_error=True, seed=seed
    )
    table = posterior.summary()
    return table["value"], table["std"]


def by_curve_fit(model, response, start, seed):
    def predictions(_, *b):
        return model(torch.tensor([b], dtype=torch.float64))[0].numpy()

    values, covariance = curve_fit(predictions, None, response, start.numpy(), maxfev=20_000)
    return values, np.sqrt(np.diag(covariance))


def outcomes(fit, path: Path, seed: int) -> list[Outcome]:
    (*starts, certified, deviations), response, predictors = regressions.read(path)
    found, sizes = [], []

    def model(b):
        sizes.append(len(b))
        return regressions.MODELS[path.stem](*predictors, *b.split(1, dim=-1))

    for number, start in enumerate(starts, start=1):
        sizes.clear()
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                values, stds = map(torch.tensor, map(np.array, fit(model, response, start, seed)))
            except RuntimeError as error:  # it gave up, and has said so
                values = stds = start * np.nan
                warnings.warn(str(error), stacklevel=1)
        near = (values - certified).abs() < DEVIATIONS * deviations
        right = bool((near & ((stds / deviations - 1).abs() < SHARE)).all())
        # That the model overflowed at some wild point is no warning about the answer.
        warned = any("non-finite" not in str(one.message) for one in caught)
        found.append(Outcome(f"{path.stem} {number}", right, warned, sum(sizes)))
    return found


def line(name: str, runs: list[list[Outcome]]) -> list[object]:
    def counts(test) -> str:
        return ", ".join(str(sum(map(test, run))) for run in runs)

    everything = [one for run in runs for one in run]
    return [
        name,
        counts(lambda one: one.right),
        counts(lambda one: not one.right and not one.warned),
        counts(lambda one: one.right and one.warned),
        round(statistics.median(one.evaluations for one in everything)),
        ", ".join(sorted({one.name for one in everything if not one.right})),
    ]


def main(argv: list[str] | None = None) -> None:
    folder, quick = nist.parsed("certified", __doc__, argv)
    if folder is None:
        return
    names = ["Misra1a", "Chwirut2"] if quick else sorted(regressions.MODELS)
    paths = [folder / f"{name}.dat" for name in names]
    lines = []
    for name, fit, seeds in ("`invert`", by_invert, SEEDS), ("`curve_fit`", by_curve_fit, 1):
        seeds = range(1 if quick else seeds)
        runs = [[one for path in paths for one in outcomes(fit, path, seed)] for seed in seeds]
        lines.append(line(name, runs))
    header = ["solver", f"right of {2 * len(names)}, by seed", "wrong in silence"]
    header += ["right, but warned", "median evaluations", "wrong in some run (name, start)"]
    report.publish("certified", report.table(header, lines), quick)


if __name__ == "__main__":
    main()
