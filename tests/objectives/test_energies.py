import functools

import pytest
from torch import nn

from torchcbo.objectives.energies import takes_swarm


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
