import math

import numpy as np
import pytest

from torchcbo.optim.adaptive.detectors.width import Width


def bowl(x):
    return ((x - 1) ** 2).sum(axis=1)


@pytest.mark.parametrize("width", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("factor", [1e-30, 1e30])
def test_any_width_is_brought_near_the_distance_to_the_minimum(read, width, factor):
    detector = Width()
    for _ in range(30):
        stretch = detector.stretch(read(lambda x: factor * bowl(x), width), 0.0)
        width *= stretch
    assert stretch == 1 and 0.03 < width < 100


def test_a_swarm_whose_pairs_all_fail_narrows(read):
    assert Width().stretch(read(lambda x: np.where(x.any(axis=1), math.inf, 0.0)), 0.0) < 1


def test_a_rise_that_randomness_explains_does_not_narrow_the_swarm(read):
    reading = read(bowl, 1e3)
    assert Width().stretch(reading, 0.0) < 1
    assert Width().stretch(reading, reading.middle) == 1


def test_an_odd_objective_is_not_taken_for_an_endless_slope(read):
    detector, width = Width(), 1.0
    for _ in range(30):
        width *= detector.stretch(read(lambda x: np.sin(x).sum(axis=1), width), 0.0)
    assert width < 30
