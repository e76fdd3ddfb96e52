"""`per_particle(retries=)`."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import pytest
import torch

from torchcbo import EuclideanBasis, minimize, per_particle

SWARM = torch.arange(12, dtype=torch.float64).view(6, 2)


def flaky(folder, failure, times):
    """It spoils its point, and fails so many `times` on the third particle."""

    def simulate(point):
        result, point[:] = point.copy(), -1
        if result[0] == 4:
            with open(folder / "attempts", "a") as attempts:
                attempts.write(".")
            if os.path.getsize(folder / "attempts") <= times:
                return failure()
        return result

    return simulate


@pytest.mark.parametrize(
    ("runner", "failure"),
    [
        ("here", lambda: 1 / 0),
        ("here", lambda: np.ones(1)),
        ("threads", lambda: 1 / 0),
        ("workers", lambda: os._exit(1)),
    ],
)
def test_a_failed_call_is_run_again_and_every_attempt_is_on_record(runner, failure, tmp_path):
    options = {"retries": 2, "record": tmp_path / "runs"}
    with ExitStack() as stack:
        if runner == "threads":
            options["map"] = stack.enter_context(ThreadPoolExecutor(2)).map
        elif runner == "workers":
            options["workers"] = 1
        simulator = stack.enter_context(per_particle(flaky(tmp_path, failure, 2), **options))
        assert simulator(SWARM).equal(SWARM)
    runs = simulator.runs()
    assert len(runs["input"]) == 8
    assert [x[0] for x, error in zip(runs["input"], runs["error"], strict=True) if error] == [4, 4]
    with per_particle(flaky(tmp_path, failure, 2), record=tmp_path / "runs") as replayed:
        assert replayed(SWARM).equal(SWARM)


def test_it_is_run_again_at_once_in_a_fresh_folder(tmp_path):
    (tmp_path / "template").mkdir()
    seen = []

    def simulate(point):
        seen.append((point[0], os.getcwd()))
        os.mkdir("output")
        return 1 / (len(seen) != 2)

    per_particle(simulate, retries=1, folder=tmp_path / "template")(SWARM[:3])
    assert [x for x, _ in seen] == [0, 2, 2, 4]
    assert not any(os.path.exists(folder) for _, folder in seen)


def test_after_the_last_attempt_on_error_decides(tmp_path):
    simulate = flaky(tmp_path, lambda: 1 / 0, 99)
    with pytest.raises(RuntimeError, match=r"ZeroDivision.*particle 2"):
        per_particle(simulate, retries=1)(SWARM)
    with pytest.warns(RuntimeWarning, match="ZeroDivision") as caught:
        assert per_particle(simulate, retries=2, on_error="fail")(SWARM)[2].isnan().all()
    assert len(caught) == 1 and (tmp_path / "attempts").stat().st_size == 2 + 3


def test_a_nan_is_the_functions_answer_and_is_not_tried_again(tmp_path):
    assert per_particle(flaky(tmp_path, lambda: math.nan, 1), retries=3)(SWARM)[2].isnan().all()


def test_a_search_counts_a_particle_once_and_takes_the_course_of_one_without_failures():
    calls = []

    def simulate(point):
        calls.append(point)
        return np.square(point - 1).sum() if len(calls) % 3 else 1 / 0

    found, expected = (
        minimize(per_particle(function, retries=1), EuclideanBasis(2), max_evaluations=90, seed=0)
        for function in (simulate, lambda point: np.square(point - 1).sum())
    )
    assert found.x.equal(expected.x) and (found.nfev, found.failures) == (expected.nfev, 0)
    with pytest.raises(ValueError, match="retries must be a whole number of at least 0"):
        per_particle(simulate, retries=-1)
