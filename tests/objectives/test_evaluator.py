"""`nfev` is the number of rows that the objective really got, whatever they were for."""

import math
import tempfile
import warnings

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcbo import AdaptiveCBO, EuclideanBasis, HilbertCBO, Terms, invert, minimize

PAPER = {"method": HilbertCBO, "lr": 0.4, "sigma": 0.5, "particles": 8}
FORMS = {
    "energy": lambda x: x.square().sum(dim=1),
    "noisy": lambda x: x.square().sum(dim=1) + 0.1 * torch.randn(len(x)),
    "few values": lambda x: x.abs().sum(dim=1).round(),
    "unbounded": lambda x: x[:, 0],
    "residuals": lambda x: Terms(residuals=x.sinh()),
    "constrained": lambda x: Terms(x[:, 0], zero=x.square().sum(dim=1) - 1),
    "infeasible": lambda x: Terms(x[:, 0], zero=x.square().sum(dim=1) + 1),
}


class Unreliable:
    """Counts its rows, and hands a `rate` of them on as NaN."""

    def __init__(self, function, rate):
        self.function, self.rate, self.rows, self.failures = function, rate, 0, 0

    def __call__(self, x):
        failed = torch.rand(len(x)) < self.rate
        self.rows, self.failures = self.rows + len(x), self.failures + int(failed.sum())
        return self.function((x - 0.5).masked_fill(failed[:, None], math.nan))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    form=st.sampled_from(sorted(FORMS)),
    method=st.sampled_from([{"method": AdaptiveCBO}, PAPER]),
    budget=st.none() | st.integers(26, 600),
    rate=st.sampled_from([0, 0, 0.05, 0.9, 1]),
    restarts=st.sampled_from([None, 0, 2]),
    stop=st.sampled_from([{}, {"tol": 1e-3}, {"target": 1e-3}]),
    logs=st.sampled_from([False, False, False, True]),
    seed=st.integers(0, 1000),
)
def test_minimize_counts_every_row(form, method, budget, rate, restarts, stop, logs, seed):
    torch.manual_seed(seed)
    objective = Unreliable(FORMS[form], rate)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        result = minimize(
            objective,
            [torch.zeros(2, dtype=torch.float64)] if logs else EuclideanBasis(2),  # no pictures
            max_evaluations=budget,
            restarts=restarts,
            log_dir=folder if logs else None,
            callback=lambda _: objective.rows > 600,
            **method,
            **stop,
        )
    assert result.nfev == objective.rows <= (budget or math.inf)
    assert result.failures == objective.failures


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    budget=st.none() | st.integers(64, 300),
    rate=st.sampled_from([0, 0.05]),
    restarts=st.sampled_from([None, 1]),
    draws=st.integers(300, 500),
    seed=st.integers(0, 1000),
)
def test_invert_and_sample_count_every_row(budget, rate, restarts, draws, seed):
    torch.manual_seed(seed)
    model, limits = Unreliable(torch.sinh, rate), {"max_evaluations": budget, "restarts": restarts}
    with warnings.catch_warnings(action="ignore"):
        posterior = invert(model, [0.3, -0.2], EuclideanBasis(2), error=0.1, **limits)
        assert posterior.nfev == model.rows <= (budget or math.inf)
        if posterior.success:
            assert posterior.sample(draws).nfev == model.rows - posterior.nfev <= draws
