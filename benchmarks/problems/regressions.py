"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, read from their files."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, cos, exp, sin

from benchmarks.problems.benchmark import Benchmark, scalar_form
from benchmarks.problems.inexact import last_digit, printed
from torchcbo import EuclideanBasis, Terms

DIGITS = 1e-4  # the share by which a sum of squares may pass the certified one
ROUNDING = 1e-20  # any sum below this counts: Lanczos1's certified 1e-25 is rounding error


def _saturation(x, height, rate):
    return height * (1 - exp(-rate * x))


def _ultrasound(x, rate, offset, slope):
    return exp(-rate * x) / (offset + slope * x)


def _decays(x, *b):
    return sum(height * exp(-rate * x) for height, rate in zip(b[::2], b[1::2], strict=True))


def _two_peaks(x, *b):
    peaks = [height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:])]
    return _decays(x, *b[:2]) + sum(peaks)


def _rational(x, *b):
    """Polynomials of one degree, the lower with constant term 1."""
    upper, lower = b[: len(b) // 2 + 1], (1, *b[len(b) // 2 + 1 :])
    return sum(c * x**k for k, c in enumerate(upper)) / sum(c * x**k for k, c in enumerate(lower))


def _cycles(x, mean, *b):
    turn = 2 * math.pi * x
    cycles = (12, *b[:2]), b[2:5], b[5:]
    return mean + sum(c * cos(turn / period) + s * sin(turn / period) for period, c, s in cycles)


# Each takes the predictors, and then NIST's b1, b2, ... as columns.
MODELS = {
    **dict.fromkeys(["Misra1a", "BoxBOD"], _saturation),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], _ultrasound),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _two_peaks),
    **dict.fromkeys(["Kirby2", "Hahn1", "Thurber"], _rational),
    "ENSO": _cycles,
    "Misra1b": lambda x, a, b: a - a / (1 + b * x / 2) ** 2,
    "Misra1c": lambda x, a, b: a - a / (1 + 2 * b * x).sqrt(),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "DanWood": lambda x, a, b: a * x**b,
    "Bennett5": lambda x, a, b, c: a / (b + x) ** (1 / c),
    "Eckerle4": lambda x, a, b, c: a / b * exp(-((x - c) ** 2) / (2 * b**2)),
    "MGH09": lambda x, a, b, c, d: a * x * (x + b) / (x * (x + c) + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + _decays(x, b, d, c, e),
    "Nelson": lambda time, heat, a, b, c: a - b * time * exp(-c * heat),
    "Rat42": lambda x, a, b, c: a * torch.sigmoid(c * x - b),
    "Rat43": lambda x, a, b, c, d: a * (1 + exp(b - c * x)) ** (-1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - torch.atan(c / (x - d)) / math.pi,
}


def read(path: Path) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Rows of the two starts, the certified values and their deviations; response; predictors."""
    text = path.read_text()

    def block(title: str) -> Tensor:
        """The numbers on the lines that the file's head gives for `title`."""
        span = re.search(rf"{title}\s+\(lines\s+(\d+)\s+to\s+(\d+)\)", text)
        if span is None:
            raise ValueError(
                f"{path} doesn't say which lines hold its {title}. Use NIST's own file."
            )
        lines = text.splitlines()[int(span[1]) - 1 : int(span[2])]
        return torch.from_numpy(np.loadtxt([line.rpartition("=")[2] for line in lines]).T.copy())

    table, (response, *predictors) = block("Starting Values"), block("Data")
    return table, response.log() if path.stem == "Nelson" else response, predictors


def regression(path: Path, digits: int | None = None) -> list[Benchmark]:
    """One of NIST's .dat files, as a benchmark for each of its two starts.

    The energy is half the sum of squares. The file's certified values check the model.
    With `digits`, predictions are printed with so many, and the tolerance grows to what they allow.
    """
    model, text = MODELS[path.stem], path.read_text()
    (*starts, certified, _), response, predictors = read(path)

    def terms(swarm: Tensor) -> Terms:
        return Terms(residuals=model(*predictors, *swarm.split(1, dim=-1)) - response)

    energy = scalar_form(terms)
    squares = float(re.search(r"Sum of Squares:\s+(\S+)", text)[1])
    if not math.isclose(2 * float(energy(certified)), squares, rel_tol=1e-8, abs_tol=ROUNDING):
        raise ValueError(f"{path}: the certified values don't give the certified sum of squares.")
    basis, tolerance = EuclideanBasis(len(certified)), slack(squares / 2)
    exact = [
        Benchmark(
            f"{path.stem} {n}", energy, basis, squares / 2, tolerance, {"init": start}, terms=terms
        )
        for n, start in enumerate(starts, start=1)
    ]
    if digits is None:
        return exact

    def rounded(swarm: Tensor) -> Terms:
        predictions = model(*predictors, *swarm.split(1, dim=-1))
        return Terms(residuals=printed(predictions, digits) - response)

    # Four deviations of the energy, if each prediction is off by a uniform share of its last digit.
    misses = terms(certified).residuals
    noise = last_digit(misses + response, digits) / math.sqrt(12)
    allowed = max(tolerance, 4 * float((noise * misses).norm() + noise.square().sum() / 2))
    forms = {"terms": rounded, "energy": scalar_form(rounded), "noiseless": energy}
    return [
        replace(b, name=f"{b.name}, {digits} digits", tolerance=allowed, **forms) for b in exact
    ]


def slack(energy: float) -> float:
    """How far above a least `energy` another still counts as the same."""
    return max(DIGITS * energy, ROUNDING / 2 - energy)
