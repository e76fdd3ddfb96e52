import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcbo
from tests.device import stand_in

ROOT = Path(__file__).parent.parent

# The tensors here are small, and the test processes run side by side.
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that torch has imported


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["HilbertCBO", "AdaptiveCBO"])
def method(request):
    return getattr(torchcbo, request.param)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(scope="session")
def stand_in_device():
    if os.name != "posix" or not shutil.which(stand_in.COMPILER):
        pytest.skip("the stand-in for a GPU needs a C++ compiler")
    return stand_in.device()


@pytest.fixture(scope="session")
def device(request):
    """A GPU, or else a stand-in for one."""
    if torch.cuda.is_available():
        return torch.device("cuda", 0)
    return request.getfixturevalue("stand_in_device")


@pytest.fixture
def bowl():
    """The squared distance to the point (1, 1/2, 1/3, ...)."""

    def energy(swarm):
        return (swarm - 1 / torch.arange(1, swarm.shape[1] + 1).to(swarm)).square().sum(dim=1)

    return energy


@pytest.fixture
def assert_same():
    """Asserts that two nests of tensors and plain data are equal, bit for bit."""

    def check(a, b, path="state"):
        assert type(a) is type(b), path
        if isinstance(a, dict):
            assert a.keys() == b.keys(), path
            for key in a:
                check(a[key], b[key], f"{path}[{key!r}]")
        elif isinstance(a, list | tuple):
            for index, pair in enumerate(zip(a, b, strict=True)):
                check(*pair, f"{path}[{index}]")
        elif isinstance(a, torch.Tensor):
            torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True, msg=path)
        else:
            assert a == b or (a != a and b != b), path

    return check


@pytest.fixture(scope="session")
def child_environment():
    return {**os.environ, "PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}


@pytest.fixture(scope="session")
def run_python(child_environment):
    """Runs a new interpreter with the given arguments, and returns what it printed."""

    def run(*arguments, cwd=None):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=child_environment,
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run
