"""Differences of a quadratic are its derivatives."""

import math

import numpy as np
import pytest

from torchcbo.objectives.accuracy import Accuracy
from torchcbo.optim.adaptive.drift.curvature import Bfgs
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.stencil import Stencil
from torchcbo.optim.adaptive.rows import Rows

MODES = 5
ALL = np.ones(MODES, dtype=bool)
# On a lower bound, on an upper one, in a narrow slot, and free.
BOX = np.array([0, -9, -1e-3, -9, -math.inf]), np.array([9, 0, 2e-3, 9, math.inf])


def fitted(matrix, rest=(), box=(None, None), twice=ALL, longest=1.0, **counts):
    frame = Frame(
        centre=np.zeros(MODES),
        prior=np.ones(MODES),
        active=np.arange(MODES),
        dormant=np.arange(0),
        lower=box[0],
        upper=box[1],
        single=False,
        accuracy=Accuracy(eps=2e-16),
        room=25,
        lr=1.0,
        seed=0,
    )
    limit = np.full(MODES, longest)
    stencil = Stencil.fitted(frame, np.zeros(MODES), matrix, np.array(rest), 0.1, limit)
    stencil.measure_twice(twice)
    vars(stencil).update(counts)
    return stencil


def points(stencil):
    return np.vstack([stencil.offsets(name, np.arange(n)) for name, n in stencil.counts().items()])


def measure(stencil, energy, failed=()):
    rises, rows = energy(points(stencil))[:, None], Rows(**stencil.counts())
    rises[list(failed)] = math.inf
    with np.errstate(all="ignore"):
        found = stencil.differences(rises, rows, stencil.curvatures[:, None])
    return found, stencil.roughness(rises, rows, found)


def test_the_axes_are_conjugate_and_no_longer_than_allowed(quadratic):
    hessian = quadratic(MODES)[0]
    for longest in (1.0, 0.01):
        stencil = fitted(hessian, longest=longest)
        assert stencil.axes.T @ hessian @ stencil.axes == pytest.approx(np.diag(stencil.curvatures))
        assert stencil.reach() <= longest * (1 + 1e-12)


@pytest.mark.parametrize("box", [(None, None), BOX], ids=["free", "bounded"])
@pytest.mark.parametrize("dense", [0, 2, MODES])
def test_two_sides_give_the_gradient_whatever_was_expected(quadratic, dense, box):
    _, gradient, energy = quadratic(MODES)
    stencil = fitted(quadratic(dense)[0], np.ones(MODES - dense), box)
    slopes = measure(stencil, energy)[0].slopes
    assert stencil.by_mode(slopes)[:, 0] == pytest.approx(gradient)
    assert stencil.by_axis(gradient[:, None]) == pytest.approx(slopes)


def test_every_point_is_inside_the_bounds(quadratic):
    offsets = points(fitted(quadratic(MODES)[0], box=BOX, block=MODES, probes=MODES))
    assert (BOX[0] <= offsets).all() and (offsets <= BOX[1]).all()


def test_one_side_gives_the_gradient_if_the_curvature_is_known(quadratic):
    hessian, gradient, energy = quadratic(MODES)
    stencil = fitted(hessian, twice=np.arange(MODES) == 3)
    assert len(points(stencil)) == MODES + 1
    assert stencil.by_mode(measure(stencil, energy)[0].slopes)[:, 0] == pytest.approx(gradient)


def test_either_point_of_a_pair_stands_in_for_the_other(quadratic):
    hessian, gradient, energy = quadratic(MODES)
    stencil = fitted(hessian)
    found = measure(stencil, energy, failed=[0, 3])[0]
    assert stencil.by_mode(found.slopes)[:, 0] == pytest.approx(gradient)
    assert np.isnan(measure(stencil, energy, failed=[0, 1])[0].slopes[0])


@pytest.mark.parametrize("box", [(None, None), BOX], ids=["free", "bounded"])
def test_one_round_with_mixed_derivatives_gives_the_hessian(quadratic, box):
    hessian, _, energy = quadratic(MODES)
    stencil, curvature = fitted(np.eye(MODES), box=box, block=MODES), Bfgs(hessian=np.eye(MODES))
    curvature.correct(stencil, measure(stencil, energy)[0], ALL, nonlinear=0.0)
    assert curvature.hessian == pytest.approx(hessian)


def test_probes_tell_a_kink_from_a_parabola(quadratic):
    stencil = fitted(np.eye(MODES), probes=3)
    assert measure(stencil, quadratic(MODES)[2])[1].max() < 1e-12
    found, roughness = measure(stencil, lambda x: np.abs(x).sum(axis=1))
    assert roughness == pytest.approx(2 / 3 * found.curvatures[:3])
