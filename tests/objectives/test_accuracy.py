"""The noise table tells rounding, roughness and randomness from curves and kinks."""

import numpy as np
import pytest

from torchcbo.objectives.noise_table import NoiseTable

EPS, OUTPUTS = np.finfo(float).eps, 60
RANDOM = np.random.default_rng(0)
PHASES = RANDOM.uniform(0, 6, OUTPUTS)
UNIFORM = 12**-0.5  # the deviation of a rounding error, in units of the last digit


def smooth(t):
    return 3 + np.sin(t + PHASES)


def measured(outputs, glance=False, two_sided=True):
    """The accuracy of a function of (n, 1) places, and how many evaluations it took."""
    here, accuracy = outputs(np.zeros((1, 1)))[0], None
    table = NoiseTable.begin([len(here)], two_sided, glance, room=0)
    while accuracy is None:
        accuracy = table.enter(here, outputs(table.wanted[:, None]), EPS)
    assert two_sided or table.places.min() >= 0
    return accuracy, len(table.places)


def typical(noise):
    return np.sqrt(np.mean(noise**2))


@pytest.mark.parametrize(
    "outputs",
    [
        smooth,
        lambda t: 5 + t**2 * PHASES,
        lambda t: np.c_[smooth(t), 7 + 0 * t, (t - 0.01).clip(0)],
    ],
    ids=["sloping", "stationary", "with a constant and a hinge"],
)
def test_a_glance_of_three_evaluations_knows_exact_outputs(outputs):
    accuracy, count = measured(outputs, glance=True)
    assert accuracy.exact and count == 3


@pytest.mark.parametrize("glance", [True, False])
@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize(
    ("outputs", "deviation"),
    [
        (lambda t: smooth(t).round(8), 1e-8 * UNIFORM),
        (lambda t: (smooth(t).round(5) - PHASES) / 0.002, 1e-5 * UNIFORM / 0.002),
        (lambda t: smooth(t).round(2), 1e-2 * UNIFORM),
        (lambda t: smooth(t).round(5) + t, 1e-5 * UNIFORM),
        (lambda t: smooth(t).astype(np.float32).astype(float), 2.0**-22 * UNIFORM),
        (lambda t: smooth(t) + 1e-5 * np.sin(1e5 * t * (1 + PHASES) + PHASES), 1e-5 / 2**0.5),
    ],
    ids=["8 decimals", "5, scaled", "2", "5, plus an exact term", "float32", "rough"],
)
def test_the_noise_is_that_of_the_last_digit_or_the_waves(outputs, deviation, glance, two_sided):
    accuracy, _ = measured(outputs, glance, two_sided)
    assert typical(accuracy.noise) == pytest.approx(deviation, rel=0.5) and not accuracy.random


def test_large_exact_outputs_do_not_hide_rounded_ones():
    accuracy, _ = measured(lambda t: np.c_[1e6 * t * PHASES, smooth(t).round(4)], glance=True)
    exact, rounded = np.split(accuracy.noise, 2)
    assert exact.max() < 1e-9 and typical(rounded) == pytest.approx(1e-4 * UNIFORM, rel=0.5)


def test_random_noise_is_told_by_a_repeat():
    accuracy, _ = measured(lambda t: smooth(t) + 1e-3 * RANDOM.normal(size=(len(t), OUTPUTS)))
    assert accuracy.random and typical(accuracy.noise) == pytest.approx(1e-3, rel=0.3)


@pytest.mark.parametrize("place", [0, 3e-4, 2.5e-3])
@pytest.mark.parametrize("decimals", [15, 6])
def test_a_kink_is_no_noise(place, decimals):
    accuracy, _ = measured(lambda t: (smooth(t) + 2 * np.abs(t - place)).round(decimals))
    assert accuracy.total < max(10.0**-decimals * OUTPUTS**0.5, 1e-12)
    assert accuracy.kinked == (place == 0)


def test_a_model_that_fails_along_the_line_is_taken_as_exact():
    assert measured(lambda t: np.where(np.abs(t) > 1e-3, np.inf, smooth(t).round(5)))[0].exact
