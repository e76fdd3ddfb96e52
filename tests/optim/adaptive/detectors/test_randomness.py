import math

import pytest

from torchcbo.optim.adaptive.detectors.randomness import Randomness


def test_a_change_within_rounding_is_no_randomness_and_a_failure_no_evidence():
    randomness = Randomness()
    assert randomness.compare(1 + 1e-13, 1.0, 1e-12, same_step=False)
    assert not randomness.compare(math.inf, 1.0, 1e-12, same_step=False)
    assert not randomness.compare(math.inf, math.inf, 1e-12, same_step=False)
    assert not randomness.seen and randomness.gain == 1


@pytest.mark.parametrize("deviation", [1e-9, 1e9])
def test_the_deviation_is_measured_and_an_outlier_hardly_moves_it(rng, deviation):
    randomness = Randomness()
    for pair in deviation * rng.normal(size=(50, 2)):
        randomness.compare(*pair, 0.0, same_step=False)
    typical = randomness.between_steps
    assert deviation / 3 < typical < 3 * deviation and randomness.within_step == 0
    randomness.compare(1e12 * deviation, 0.0, 0.0, same_step=False)
    assert randomness.between_steps < 2 * typical


def test_steps_are_averaged_only_where_randomness_rivals_the_swarms_scatter(read, rng):
    def noisy(x):
        return x[:, 0] + rng.normal(size=len(x))

    randomness = Randomness(between_steps=1.0, within_step=1.0, mark=0.0)
    assert not randomness.average(read(noisy, 1e3), 4) and randomness.gain == 1
    gains = []
    for _ in range(200):
        drowned = randomness.average(read(lambda x: noisy(x) + 10, 1e-3), 4)
        gains.append(randomness.gain)
    assert drowned and gains[-1] == pytest.approx(gains[99] / 2, rel=0.2)  # as 1 / n


def test_the_gain_returns_while_the_swarms_median_falls(read, rng):
    randomness = Randomness(between_steps=1.0, within_step=1.0, averaged=100.0)
    for step in range(10):
        drowned = randomness.average(read(lambda x, s=step: rng.normal(-3 * s, 1, len(x)), 1), 4)
    assert randomness.gain > 0.9 and not drowned


def test_a_swarm_that_has_seen_only_randomness_widens_until_it_sees_the_objective(read, rng):
    known = {"between_steps": 1.0, "within_step": 1.0, "averaged": 100.0, "first_energy": 0.0}
    randomness, zoom = Randomness(**known, mark=0.0), 1.0
    for _ in range(20):
        reading = read(lambda x: 1e-4 * x[:, 0] + rng.normal(size=len(x)), zoom)
        if move := randomness.widen_until_signal(reading, zoom):
            zoom, stretch = move.zoom, move.stretch
    assert randomness.heard and zoom == 1 and 1e4 < stretch < 1e6
    assert Randomness(**known, mark=-100.0).widen_until_signal(reading, 1.0) is None
