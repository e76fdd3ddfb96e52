"""What `invert` says when it can't be right, can't finish, or is given bad input."""

import math
import time

import pytest
import torch

import torchcbo
from torchcbo import EuclideanBasis, invert


@pytest.mark.parametrize(
    ("error", "scale", "words"),
    [(0.01, 1, "too much"), (0.1, 0.01, "too much"), (3, 1, "too small")],
)
def test_an_implausible_error_or_prior_is_warned_of(error, scale, words):
    data = 1 + 0.1 * torch.randn(40)
    with pytest.warns(RuntimeWarning, match=f"{words} for chance"):
        posterior = invert(
            lambda c: c.expand(-1, 40), data, EuclideanBasis(1), error=error, scale=scale
        )
    assert posterior.success and words in posterior.message


@pytest.mark.filterwarnings("error")
def test_the_right_error_has_a_misfit_near_one():
    data = 1 + 0.1 * torch.randn(400)
    posterior = invert(lambda c: c.expand(-1, 400), data, EuclideanBasis(1), error=0.1)
    assert posterior.misfit == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda c: c[:, 0].where(c[:, 0] < 1, math.nan), "Not converged|fails too close"),
        (lambda c: c[:, 0] + 0.3 * torch.randn(len(c)), "too noisy"),
        (lambda c: c[:, 0] * math.nan, "non-finite"),
    ],
    ids=["wall", "noise", "nothing"],
)
@pytest.mark.filterwarnings("ignore:[0-9]+ of .*energies are non-finite", "ignore:The misfit")
def test_no_success_is_claimed_where_the_model_forbids_error_bars(model, words):
    with pytest.warns(RuntimeWarning, match=words):
        assert not invert(model, 2.0, EuclideanBasis(2), error=0.1, seed=0).success


def test_time_runs_out_for_the_error_bars_too():
    def slow(swarm):
        time.sleep(0.02)
        return swarm

    with pytest.warns(RuntimeWarning, match="Time is up"):
        assert not invert(slow, [1.0], EuclideanBasis(1), error=1, max_seconds=0.01).success


def test_ctrl_c_in_the_error_bars_keeps_the_answer(counted):
    whole = counted(lambda c: c)
    invert(whole, [2.0], EuclideanBasis(1), error=1, seed=0)
    model = counted(lambda c: c, stop_at=len(whole.sizes))
    with pytest.warns(RuntimeWarning, match="Ctrl-C"):
        posterior = invert(model, [2.0], EuclideanBasis(1), error=1, seed=0)
    assert not posterior.success and posterior.x.item() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bounds": (0, 1)}, "Field and its transform"),
        ({"project": torch.abs, "method": torchcbo.HilbertCBO}, "Field and its transform"),
        ({"model": lambda c: torchcbo.Terms(zero=c)}, "Field and its transform"),
        ({"maximize": True}, "Leave maximize out"),
        ({"init": torch.ones(5, 2)}, "can't be a swarm"),
        ({"init": 1e9, "scale": 1e-9}, "too narrow beside its mean"),
        ({"error": 0.0}, "finite and positive"),
        ({"error": [1, 1, 1]}, r"of shape \(2, 2\)"),
        ({"error": [[1, 2], [2, 1]]}, "positive definite"),
        ({"error": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"data": [math.nan, math.nan]}, "no measurement"),
        ({"data": [1, math.inf]}, "infinite"),
        ({"data": "file.txt"}, "data must be"),
        ({"model": lambda c: c.sum(dim=1)}, r"must return shape \(\d+, 2\)"),
        ({"model": lambda c: c[0]}, "per_particle"),
        ({"model": lambda c: 1j * c}, "complex predictions"),
        ({"model": lambda c: None}, "model must return"),
        ({"fit_prior": True, "space": torchcbo.Unknowns(a=1.0, b=1.0)}, "priors of functions"),
        ({"max_evaluations": 20}, "at least 64"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(change, words):
    arguments = {"model": lambda c: c, "data": [1, 2], "space": EuclideanBasis(2), "error": 1}
    with pytest.raises((ValueError, TypeError), match=words):
        invert(**arguments | change)
