"""Leaps shorten a crawl along a stiff valley, and stay away from other paths."""

from unittest import mock

import numpy as np
import pytest

from torchcbo import AdaptiveCBO, EuclideanBasis
from torchcbo.objectives.accuracy import Accuracy
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.leaps import Leaps


def angle_travelled(steps, seed=0):
    """Round the unit circle, which a stiff penalty holds, from its top towards (-1, 0)."""
    opt = AdaptiveCBO(EuclideanBasis(2), init=[0.0, 1.0], scale=1e-4, seed=seed)
    for _ in range(steps):
        opt.step(lambda x: 1e6 * (x.square().sum(dim=1) - 1) ** 2 + x[:, 0])
    return float((-opt.best[0]).atan2(opt.best[1]))


def test_leaps_get_further_round_a_stiff_circle():
    with mock.patch.object(Leaps, "offset", return_value=None):
        crawled = angle_travelled(150)
    # Now and then the drift gives up before its first leap.
    assert any(angle_travelled(150, seed) > 1.5 * max(crawled, 0.5) for seed in range(4))


def first_leap(turn):
    """The end of the first leap from a path on the unit circle, of so many radians a move."""
    unbounded = {
        "lower": None,
        "upper": None,
        "single": False,
        "accuracy": Accuracy(eps=1e-16),
        "room": 25,
    }
    modes = {"prior": np.ones(2), "active": np.arange(2), "dormant": np.arange(0)}
    frame, leaps = Frame(centre=np.zeros(2), lr=1.0, seed=0, **modes, **unbounded), Leaps()
    for move in range(100):
        frame.centre = np.array([np.cos(turn * move), np.sin(turn * move)])
        if (offset := leaps.offset(frame, -float(move))) is not None:
            return frame.centre + offset
    return None


def test_a_leap_follows_a_gentle_curve_but_not_a_sharp_one():
    # Its length is 0.1, so a straight leap would leave the circle by 0.005.
    assert np.linalg.norm(first_leap(0.01)) == pytest.approx(1, abs=1e-4)
    assert first_leap(0.1) is None
