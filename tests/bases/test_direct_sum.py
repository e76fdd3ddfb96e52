import pickle

import pytest
import torch
from torch.testing import assert_close

import torchcbo as cbo
from torchcbo.bases.base import plot_points_of


@pytest.fixture
def space():
    return cbo.DirectSum(cbo.SineBasis(3), cbo.EuclideanBasis(2), cbo.LegendreBasis(2))


def test_each_part_keeps_its_own_spectrum(space):
    assert space._spectrum().tolist() == pytest.approx([1, 1 / 4, 1 / 9, 1 / 2, 1 / 2, 1, 1 / 4])


def test_split_gives_each_part_its_columns(space):
    parts = space.split([range(7), range(7)])
    assert [part[1].tolist() for part in parts] == [[0, 1, 2], [3, 4], [5, 6]]
    with pytest.raises(ValueError, match=r"\(7,\)"):
        space.split(torch.zeros(6))


def test_projection_and_evaluation_go_part_by_part(space):
    c = space.project([lambda x: torch.sin(torch.pi * x), [4, 5], lambda x: x])
    assert c.square().sum().item() == pytest.approx(1 / 2 + 41 + 1 / 3)
    wave, vector, line = pickle.loads(pickle.dumps(space.on([0.5])))(c)
    assert_close(torch.cat([wave, vector, line]), torch.tensor([1, 4, 5, 0.5]).double())


def test_parts_follow_the_sum_to_another_dtype_and_device(space):
    space.to("meta", torch.float32)
    results = (space._spectrum(), *space(torch.zeros(7), [0.5]))
    assert {(r.dtype, r.device.type) for r in results} == {(torch.float32, "meta")}


def test_vectors_and_sums_have_no_points(space):
    for basis in (space, cbo.EuclideanBasis(2)):
        assert plot_points_of(basis) is None
        for method in (basis.quadrature, basis._frequencies):
            with pytest.raises(TypeError, match="no points"):
                method()


def test_nothing_to_optimize_is_refused():
    with pytest.raises(ValueError, match="at least one"):
        cbo.DirectSum()
    with pytest.raises(ValueError, match="dim"):
        cbo.EuclideanBasis(0)
