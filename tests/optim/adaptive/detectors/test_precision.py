import numpy as np
import pytest

from torchcbo.optim.adaptive.detectors.precision import Precision


def bowl(x):
    return 1 + (x**2).sum(axis=1)


def after(readings, narrow=False, random=False, **known):
    precision = Precision(**known)
    for reading in readings:
        precision.observe(reading, 4, narrow, random)
    return precision


@pytest.mark.parametrize("factor", [1e-100, 1.0, -1e100])
def test_energies_are_resolved_once_only_their_last_digits_differ(read, factor):
    wide, narrow = (read(lambda x: factor * bowl(x), width) for width in (1e-4, 1e-8))
    assert not after([wide]).resolved
    assert after([wide, narrow]).resolved and after([wide, narrow]).varied


def test_a_constant_has_never_varied(read):
    assert not after([read(bowl, 0.0), read(bowl, 1e-8)]).varied


def test_a_small_range_that_stands_still_is_rounding_unless_it_is_random(read):
    lossy = read(bowl, 1e-6)
    assert not after([lossy] * 3).resolved
    assert after([lossy] * 30).resolved
    assert not after([lossy] * 30, random=True).resolved


def test_a_small_range_that_keeps_falling_is_not_rounding(read):
    falling = [read(lambda x, k=k: bowl(x) - 1e-10 * k, 1e-6) for k in range(30)]
    assert not after(falling).resolved


def test_a_huge_first_energy_excuses_a_range_only_if_the_particles_agree_too(read):
    readings = [read(lambda x: np.exp(x[:, 0]), 1e-3)] * 30
    assert not after(readings, first_size=1e20).resolved
    assert after(readings, narrow=True, first_size=1e20).resolved
