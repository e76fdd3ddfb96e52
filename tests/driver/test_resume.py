"""A search that is stopped anywhere, in the middle of a check too, resumes bit for bit."""

import itertools
import os
from dataclasses import asdict

import pytest
import torch

from torchcbo import EuclideanBasis, HilbertCBO, Terms, minimize


def rounded(x):
    return (x[:, 0] - 0.3) ** 2 + 1e-4 * (x[:, 1].round() - 5) ** 2


def circle(x):
    return Terms(residuals=x - x.new_tensor([3, 4]), zero=x.square().sum(dim=1) - 1)


def valley(x):
    return Terms(residuals=torch.stack([10 * (x[:, 1] - x[:, 0] ** 2), 1 - x[:, 0]], dim=1))


def far_off(x):
    return (x - 6).square().sum(dim=1).masked_fill(x[:, 0] < 4, torch.nan)


SEARCHES = {
    "rounded": (rounded, {}),
    "constrained": (circle, {}),
    "tol": (valley, {"tol": 1e-6}),
    "failing": (far_off, {}),
    "HilbertCBO": (rounded, {"method": HilbertCBO, "lr": 0.4, "sigma": 0.5, "particles": 8}),
}


@pytest.fixture(params=SEARCHES)
def case(request):
    return request.param


@pytest.fixture
def search(case, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: None)  # hundreds of saves, and none must last
    energy, options = SEARCHES[case]

    def run(before=lambda: None, **more):
        def objective(swarm):
            before()
            return energy(swarm)

        return minimize(objective, EuclideanBasis(2), seed=0, **options, **more)

    return run


def in_a_poll(path):
    return path.exists() and torch.load(path)["revisable"]["stage"]["kind"] == "poll"


@pytest.mark.filterwarnings("ignore:.*non-finite")
def test_ctrl_c_inside_the_objective_loses_nothing(search, tmp_path, assert_same, case):
    path, polls = tmp_path / "search.pt", 0
    for attempt in itertools.count():
        # One call tells that the objective is the same. The first steps may all fail.
        calls, last = itertools.count(), 3 if path.exists() else 9
        if attempt == 40:  # A side search is not saved, and must for once run to its end.
            last = None

        def interrupt(calls=calls, last=last):
            if next(calls) == last:
                raise KeyboardInterrupt

        if "Interrupted" not in (resumed := search(interrupt, checkpoint=path)).message:
            break
        polls += in_a_poll(path)
    assert_same(asdict(resumed), asdict(search()))
    assert polls or case in ("tol", "HilbertCBO", "constrained")  # a short poll, or none


@pytest.mark.filterwarnings("ignore:.*non-finite")
def test_ever_larger_budgets_give_the_result_of_the_largest(search, tmp_path, assert_same):
    path, needed = tmp_path / "search.pt", search().nfev
    for budget in range(30, needed, max(7, needed // 15)):
        assert search(checkpoint=path, max_evaluations=budget).nfev <= budget
    resumed = search(checkpoint=path, max_evaluations=needed + 100)
    assert_same(asdict(resumed), asdict(search(max_evaluations=needed + 100)))


def test_a_smaller_tol_reopens_a_finished_search(tmp_path):
    def search(tol):
        options = {"tol": tol, "checkpoint": tmp_path / "search.pt", "seed": 0}
        return minimize(lambda x: (x - 3).abs().sum(dim=1), EuclideanBasis(2), **options)

    loose, tight = search(1e-2), search(1e-8)
    assert loose.success and tight.success and tight.fun < 1e-7 < loose.fun
