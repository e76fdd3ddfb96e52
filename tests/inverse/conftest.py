import math
from dataclasses import dataclass

import pytest
import torch

import torchcbo
from benchmarks.inverse import Darcy


@dataclass
class Linear:
    """Data `matrix @ c + error * normal`, under the prior 1/k, whose posterior is known."""

    matrix: torch.Tensor
    error: float

    def __post_init__(self):
        self.basis = torchcbo.SineBasis(self.matrix.shape[1])
        self.prior = 1 / torch.arange(1, self.basis.dim + 1, dtype=torch.float64)

    def predict(self, swarm):
        return swarm @ self.matrix.T

    def simulate(self):
        truth = self.prior * torch.randn_like(self.prior)
        return truth, self.predict(truth) + self.error * torch.randn(len(self.matrix)).double()

    def misses(self, posterior, data):
        """The largest errors of the pointwise mean and deviation, in exact deviations."""
        eye = torch.eye(self.basis.dim, dtype=torch.float64)
        q, r = torch.linalg.qr(torch.cat([self.matrix * self.prior / self.error, eye]))
        root = self.prior[:, None] * torch.linalg.inv(r)
        mean = root @ (q[: len(data)].T @ data) / self.error
        values = self.basis.on(torch.linspace(0.02, 0.98, 49))
        deviation = values(root.T).norm(dim=0)
        # The draws' own covariance factor, so that no sampling error blurs the comparison.
        factor = torch.from_numpy(posterior._laplace.gaussian.shrunk(eye.numpy())) * self.prior
        return (
            (values(posterior.x - mean) / deviation).abs().max(),
            (values(factor).norm(dim=0) / deviation - 1).abs().max(),
        )


@pytest.fixture
def linear():
    """Makes a problem of 12 sensors, whose response to mode k falls as k^-decay."""

    def make(decay=2, error=1e-3, modes=256):
        k = torch.arange(1, modes + 1, dtype=torch.float64)
        sensors = torch.linspace(0.07, 0.95, 12, dtype=torch.float64)
        return Linear(torch.sin(math.pi * sensors[:, None] * k) / (math.pi * k) ** decay, error)

    return make


@pytest.fixture
def darcy():
    return Darcy


@pytest.fixture
def counted():
    """Wraps a model. `sizes` has the rows of each call; call `stop_at` is met by Ctrl-C."""

    class Counted:
        def __init__(self, model, stop_at=None):
            self.model, self.sizes, self.stop_at = model, [], stop_at

        def __call__(self, swarm):
            self.sizes.append(len(swarm))
            if len(self.sizes) == self.stop_at:
                raise KeyboardInterrupt
            return self.model(swarm)

    return Counted
