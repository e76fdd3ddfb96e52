import math
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

from torchcbo import EuclideanBasis, minimize, per_particle

SWARM = torch.tensor([[1.0, 4.0], [9.0, 4.0], [-1.0, 4.0], [2.0, 8.0]], dtype=torch.float64)


def test_a_real_process_pool_gives_the_energies_and_names_a_failing_particle():
    # The geometric mean raises on the particle with a negative entry.
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert per_particle(np.sum, map=pool.map)(SWARM).tolist() == [5, 13, 3, 10]
        with pytest.raises(RuntimeError, match=r"(?s)StatisticsError.* particle 2.*Traceback"):
            per_particle(statistics.geometric_mean, map=pool.map)(SWARM)
        lenient = per_particle(statistics.geometric_mean, map=pool.map, on_error="fail")
        with pytest.warns(RuntimeWarning, match="StatisticsError.* particle 2"):
            energies = lenient(SWARM)
    assert energies.tolist() == pytest.approx([2, 6, math.nan, 4], nan_ok=True)


def test_a_map_may_reorder_its_results_or_return_futures():
    with ThreadPoolExecutor(2) as pool:
        backwards = per_particle(np.sum, map=lambda f, xs: [pool.submit(f, x) for x in xs[::-1]])
        assert backwards(SWARM).tolist() == [5, 13, 3, 10]


def test_the_simulator_gets_its_own_copy(method):
    def simulator(point):
        assert point.base is None
        point -= 1
        return point @ point

    opt = method(EuclideanBasis(2), init=SWARM)
    assert opt.step(per_particle(simulator)) == 9
    assert opt.best.tolist() == [1, 4]


def test_a_simulator_that_raises_leaves_the_state_intact(method, assert_same):
    opt = method(EuclideanBasis(2), init=SWARM)
    before = opt.state_dict()
    with pytest.raises(RuntimeError, match=r"particle 2.*on_error='fail'") as caught:
        opt.step(per_particle(statistics.geometric_mean))
    assert isinstance(caught.value.__cause__, statistics.StatisticsError)
    assert_same(opt.state_dict(), before)
    with pytest.warns(RuntimeWarning, match="1 of 4|particle 2"):
        opt.step(per_particle(statistics.geometric_mean, on_error="fail"))
    assert opt.failures == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: per_particle(np.sum, map=object()), r"\.map method"),
        (lambda: per_particle(np.sum, on_error="ignore"), "on_error"),
        (lambda: minimize(per_particle(np.sort), EuclideanBasis(2)), r"a scalar.*\(2,\)"),
        (lambda: per_particle(str, on_error="fail")(SWARM), "particle 0.*scalar.*a str"),
        (lambda: per_particle(np.sum, map=lambda f, xs: map(f, xs[1:]))(SWARM), "3 of 4"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call()
