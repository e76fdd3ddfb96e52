import math
import multiprocessing
import statistics
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

from torchcbo import DirectSum, EuclideanBasis, SineBasis, minimize, per_particle

SWARM = torch.tensor([[1.0, 4.0], [9.0, 4.0], [-1.0, 4.0], [2.0, 8.0]], dtype=torch.float64)


def test_a_real_process_pool_gives_the_energies_and_names_a_failing_particle():
    # The geometric mean raises on the particle with a negative entry.
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert per_particle(np.sum, map=pool.map)(SWARM).tolist() == [5, 13, 3, 10]
        with pytest.raises(RuntimeError, match=r"(?s)StatisticsError.* particle 2.*Traceback"):
            per_particle(statistics.geometric_mean, map=pool.map)(SWARM)
        with pytest.raises(Exception, match="workers="):
            per_particle(lambda x: 0, map=pool.map)(SWARM[:1])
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


def test_a_simulator_can_be_handed_function_values():
    x = np.array([0.25, 0.5, 0.75])
    expected = SWARM.numpy() @ (np.sqrt(2) * np.sin(np.pi * np.outer([1, 2], x)))
    values = per_particle(lambda u: u, values=SineBasis(2).on(x))(SWARM)
    np.testing.assert_allclose(values, expected, atol=1e-12)

    def simulate(parts):
        function, (gain,) = parts
        assert isinstance(function, np.ndarray)
        return gain * function[1]

    space = DirectSum(SineBasis(1), EuclideanBasis(1))
    energies = per_particle(simulate, values=space.on(x))(SWARM)
    np.testing.assert_allclose(energies, np.sqrt(2) * SWARM.prod(dim=1))


def test_each_distinct_error_warns_once():
    def simulate(point):
        if point[0] == 0:
            return point.typo
        if point[0] == 1:
            raise ValueError(f"no convergence at {point[1]}")
        reason = "no licence" if point[0] == 2 else f"no convergence at {point[1]}"
        raise ValueError(reason)

    objective = per_particle(simulate, on_error="fail")
    with pytest.warns(RuntimeWarning) as caught:
        for second in (0.5, -3e-9):
            assert objective([[k, second] for k in (3, 3, 2, 1, 0)]).isnan().all()
    expected = ["no convergence", "no licence", "no convergence", "typo"]
    assert all(word in str(w.message) for word, w in zip(expected, caught, strict=True))


def test_a_pool_of_the_users_that_breaks_points_to_workers():
    def broken(function, items):
        raise BrokenExecutor

    with pytest.raises(BrokenExecutor, match="workers="):
        per_particle(np.sum, map=broken, on_error="fail")(SWARM)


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
        (lambda: per_particle(np.sum, values=np.ones(3)), r"values must be callable.*\.on"),
        (lambda: per_particle(np.sum, values=lambda x: x.T)(SWARM), r"4 particles.*\(2, 4\)"),
        (lambda: per_particle(np.sum, workers=0), "workers"),
        (lambda: per_particle(np.sum, timeout=0), "timeout"),
        (lambda: per_particle(np.sum, timeout=1, map=print), "can't go with map"),
        (lambda: minimize(per_particle(np.sort), EuclideanBasis(2)), r"a scalar.*\(2,\)"),
        (lambda: per_particle(str, on_error="fail")(SWARM), "particle 0.*scalar.*a str"),
        (lambda: per_particle(np.sum, map=lambda f, xs: map(f, xs[1:]))(SWARM), "3 of 4"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call()
