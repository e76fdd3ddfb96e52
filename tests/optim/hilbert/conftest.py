import itertools

import pytest
import torch


def onto_sphere(points):
    return points / points.norm(dim=1, keepdim=True)


PARTS = {"batch": 8, "memory": True, "kernel_width": 0.8, "project": onto_sphere}
SUBSETS = [names for n in range(1, 5) for names in itertools.combinations(PARTS, n)]


@pytest.fixture
def sphere():
    return onto_sphere


@pytest.fixture(params=SUBSETS, ids="+".join)
def combination(request):
    """The arguments of every combination of variants."""
    return {name: PARTS[name] for name in request.param}


@pytest.fixture(params=[*SUBSETS[:4], SUBSETS[-1]], ids="+".join)
def variant(request):
    """The arguments of each variant alone, and of all together."""
    return {name: PARTS[name] for name in request.param}


@pytest.fixture
def parts():
    return dict(PARTS)


@pytest.fixture
def rows_asked():
    """Finds which particles `ask()` gives."""

    def find(opt):
        return torch.cdist(opt.ask(), opt.swarm, p=1).argmin(dim=1).tolist()

    return find
