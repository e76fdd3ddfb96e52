import math

import numpy as np
import pytest

from torchcbo.optim.adaptive.drift.curvature import Bfgs
from torchcbo.optim.adaptive.drift.line_search import (
    line_lengths,
    line_minimum,
)
from torchcbo.optim.adaptive.drift.quadratic import newton_step


@pytest.mark.parametrize("limits", [None, (np.full(6, -1e3), np.full(6, math.inf))])
def test_away_from_bounds_the_step_is_newtons(quadratic, limits):
    hessian, slopes, _ = quadratic(6)
    step = newton_step(Bfgs(hessian=hessian), slopes, limits)
    assert step == pytest.approx(-np.linalg.solve(hessian, slopes))


def test_a_separable_quadratic_is_solved_in_its_box_at_once():
    bends, slopes = np.array([1.0, 2, 4, 8]), np.array([5.0, -5, 1, -1])
    step = newton_step(Bfgs(hessian=np.diag(bends)), slopes, (np.full(4, -1.0), np.full(4, 0.5)))
    assert step == pytest.approx([-1, 0.5, -0.25, 0.125])


def test_from_a_corner_the_step_is_newtons_in_the_modes_that_leave_it(quadratic):
    for _ in range(20):
        hessian, slopes, _ = quadratic(6)
        step = newton_step(Bfgs(hessian=hessian), slopes, (np.zeros(6), np.full(6, math.inf)))
        assert (step >= 0).all() and not step[slopes > 0].any()
        assert (hessian @ step + slopes)[step > 0] == pytest.approx(0, abs=1e-9)
        assert step.any() == (slopes < 0).any()


@pytest.mark.parametrize("failed", [[], [5], [9, 10, 11]])
def test_the_line_search_is_exact_on_a_parabola(failed):
    lengths = line_lengths(12)
    rises = 3 * (lengths - 0.37) ** 2 - 3 * 0.37**2
    rises[failed] = math.inf
    assert line_minimum(lengths, rises) == pytest.approx((0.37, 3 * 0.37**2))


def test_the_line_search_stays_among_its_samples():
    lengths = line_lengths(12)
    assert line_minimum(lengths, lengths) == (0, 0)
    assert line_minimum(lengths, -lengths) == (lengths[-1], lengths[-1])
