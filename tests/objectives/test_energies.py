import functools

import numpy as np
import pytest
from torch import nn

from torchcbo.objectives.energies import as_tensor, takes_swarm


class Callables:
    def __call__(self, swarm): ...
    def required(self, swarm): ...
    def optional(self, swarm=None): ...
    def plain(self): ...


class Plain:
    def __call__(self): ...


@pytest.mark.parametrize(
    ("closure", "needs", "accepts"),
    [
        (lambda swarm: 0, True, True),
        (lambda batch=1: 0, False, True),
        (lambda: 0, False, False),
        (lambda *args: 0, False, True),
        (Callables(), True, True),
        (Callables().required, True, True),
        (Callables().optional, False, True),
        (Callables().plain, False, False),
        (Plain(), False, False),
        (functools.partial(lambda a, swarm: 0, 1), True, True),
        (functools.partial(lambda a: 0, 1), False, False),
        (functools.wraps(lambda swarm: 0)(lambda *args: 0), True, True),
        (nn.Identity(), True, True),
    ],
)
def test_every_kind_of_callable_is_told_by_its_arguments(closure, needs, accepts):
    assert (takes_swarm(closure), takes_swarm(closure, may=True)) == (needs, accepts)


def test_masks_count_at_any_depth_of_a_list():
    row = np.ma.array([1, 3], mask=[0, 1])
    found = as_tensor([[row, [np.ma.masked, 2.0]]])
    np.testing.assert_array_equal(found, [[[1, np.nan], [np.nan, 2]]])


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i4"])
def test_arrays_may_be_big_endian(dtype):
    assert as_tensor(np.array([1, 2], dtype)).tolist() == [1, 2]
