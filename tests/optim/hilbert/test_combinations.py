"""The variants, alone and together: their rules, and all else that they must work with."""

import math

import pytest
import torch
from scipy.optimize import brentq

from torchcbo import (
    AnisotropicNoise,
    EuclideanBasis,
    HilbertCBO,
    SineBasis,
    Terms,
    TraceClassNoise,
    host,
    minimize,
)
from torchcbo.optim.handle import Run
from torchcbo.optim.hilbert import pairs, update

LR, DRIFT, SIGMA = 0.1, 1.3, 0.6
LIVELY = {"particles": 40, "lr": 0.2, "sigma": 1.2, "seed": 0}
OWN_NOISE = TraceClassNoise([1 / 3] * 3, common=False)


def gibbs(costs, alpha):
    weights = [math.exp(-alpha * (cost - min(costs))) if cost < math.inf else 0 for cost in costs]
    return [weight / sum(weights) for weight in weights]


def alpha_for(energies, size):
    return brentq(lambda a: 1 / sum(w * w for w in gibbs(energies, a)) - size, 1e-6, 1e6)


class Literal:
    """The rules, loop by loop, on lists."""

    def __init__(self, alpha=None, ess=None, memory=False, kernel_width=None, project=None, **_):
        self.alpha, self.ess, self.memory = alpha, ess, memory
        self.width, self.project, self.kept = kernel_width, project, {}

    def mapped(self, point):
        return [c / math.hypot(*point) for c in point] if self.project else point

    def step(self, swarm, rows, energies, noise):
        for i, energy in zip(rows, energies, strict=True):
            if not self.memory or i not in self.kept or energy < self.kept[i][0]:
                self.kept[i] = energy, swarm[i]
        energies, points = zip(*(self.kept[i] for i in rows), strict=True)
        alpha = alpha_for(energies, self.ess * len(rows)) if self.ess else self.alpha
        moved, squares, candidates = [], [], []
        for x in swarm:
            near = [math.dist(x, y) ** 2 / (2 * self.width**2) if self.width else 0 for y in points]
            weights = gibbs([e + d for e, d in zip(energies, near, strict=True)], alpha)
            mean = [sum(w * y[k] for w, y in zip(weights, points, strict=True)) for k in range(4)]
            shake = SIGMA * math.sqrt(LR) * math.dist(x, mean)
            step = [x[k] - DRIFT * LR * (x[k] - mean[k]) + shake * noise[k] for k in range(4)]
            moved.append(self.mapped(step))
            squares.append(math.dist(x, mean) ** 2)
            level = sum(w * e for w, e in zip(weights, energies, strict=True) if w)
            candidates.append((level, mean))
        return moved, self.mapped(min(candidates)[1]), sum(squares) / len(swarm)


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize("weighing", [{"alpha": 3.0}, {"alpha": 1e9}, {"ess": 0.4}], ids=str)
def test_steps_equal_a_literal_loop(combination, weighing, dtype, bowl, rows_asked):
    first, options = torch.randn(13, 4, dtype=dtype), combination | weighing
    opt = HilbertCBO(SineBasis(4).to(dtype), init=first, lr=LR, drift=DRIFT, sigma=SIGMA, **options)
    literal, close = (
        Literal(**options),
        max(200 * torch.finfo(dtype).eps, 1e-9 * ("ess" in options)),
    )
    expected = torch.tensor([literal.mapped(x) for x in first.tolist()], dtype=dtype)
    torch.testing.assert_close(opt.swarm, expected)
    for step in range(5):
        twin = torch.Generator().set_state(opt.state_dict()["generator"]["state"])
        noise = torch.randn(4, generator=twin, dtype=dtype) / torch.arange(1, 5)
        # The ripple makes many moves go uphill, so that a memory matters.
        energies = bowl(opt.ask()) + (30 * opt.ask()[:, 0]).sin() / 2
        energies[step] = math.inf
        wanted = literal.step(
            opt.swarm.tolist(), rows_asked(opt), energies.tolist(), noise.tolist()
        )
        assert opt.tell(energies) == energies.min()
        for actual, values in zip((opt.swarm, opt.consensus, opt.variance), wanted, strict=True):
            expected = torch.tensor(values, dtype=dtype)
            torch.testing.assert_close(actual, expected, rtol=close, atol=close)
    assert opt.evaluations == 5 * options.get("batch", 13)
    assert opt.clusters()[0].equal(opt.consensus)


@pytest.mark.parametrize(
    "noise",
    [None, OWN_NOISE, AnisotropicNoise(3), AnisotropicNoise(3, common=True)],
    ids=["common", "own", "anisotropic", "common anisotropic"],
)
def test_the_code_for_large_swarms_takes_the_same_steps(variant, noise, bowl, monkeypatch):
    def swarm_after_steps():
        options = {"particles": 13, "lr": 0.1, "sigma": 0.6, "alpha": 3.0, "bounds": (-0.9, 2)}
        opt = HilbertCBO(SineBasis(3), noise, seed=0, **options, **variant)
        for _ in range(3):
            opt.step(bowl)
        return opt.swarm, opt.consensus, opt.variance, opt.clusters()

    small = swarm_after_steps()
    monkeypatch.setattr(host, "_SMALL", 0)
    monkeypatch.setattr(pairs, "_FEW", 0)
    monkeypatch.setattr(pairs, "_PAIRS", 50)
    if noise is None:  # independent draws depend on the size of a block
        monkeypatch.setattr(update, "_BLOCK_BYTES", 100)
    torch.testing.assert_close(swarm_after_steps(), small, rtol=1e-10, atol=1e-10)


def test_parameters_in_float32_reach_a_maximum_on_a_bound(variant):
    weights = torch.zeros(3)
    peak = torch.tensor([0.6, 0.8, -0.5])
    opt = HilbertCBO([weights], OWN_NOISE, bounds=(0, 2), maximize=True, **LIVELY, **variant)
    for _ in range(100):
        opt.step(lambda swarm: -10 * (swarm - peak).square().sum(dim=1))
        assert opt.swarm.min() >= 0
    assert weights.equal(opt.consensus)
    assert weights.tolist() == pytest.approx([0.6, 0.8, 0], abs=0.03)


def test_constraints_are_met_at_their_optimum(variant):
    def terms(x):  # on the plane, and with x_0 <= 0, the nearest point is (0, 0.6, 0.8)
        residuals = 5 * (x - torch.tensor([1.0, 1.6, 1.8]))
        return Terms(residuals=residuals, zero=x[:, 1] + x[:, 2] - 1.4, nonpositive=x[:, 0])

    opt = HilbertCBO(EuclideanBasis(3), OWN_NOISE, **LIVELY | {"lr": 0.1}, **variant)
    for _ in range(200):
        opt.step(terms)
    assert opt.consensus.tolist() == pytest.approx([0, 0.6, 0.8], abs=5e-3)


def test_no_variance_bound_is_reported(variant, bowl):
    plain, opt = (HilbertCBO(SineBasis(3), particles=9, **options) for options in ({}, variant))
    plain.step(bowl)
    opt.step(bowl)
    assert "swarm/variance_bound" in Run(plain).diagnostics().keys() - Run(opt).diagnostics().keys()


def test_a_step_stays_on_the_spaces_device(variant, bowl):
    opt = HilbertCBO(SineBasis(3).to("meta"), particles=9, alpha=1.0, bounds=(-2, 2), **variant)
    for _ in range(3):
        opt.step(bowl)
    assert all(t.is_meta for t in (opt.swarm, opt.consensus, opt.variance, opt.ask()))


def test_a_step_in_inference_mode_may_be_followed_by_one_outside(variant, bowl):
    opt, twin = (HilbertCBO(SineBasis(3), OWN_NOISE, **LIVELY, **variant) for _ in range(2))
    for inference in (True, False):
        with torch.inference_mode(inference):
            opt.step(bowl)
        twin.step(bowl)
    assert opt.swarm.equal(twin.swarm)


def test_minimize_restarts_and_resumes_as_if_unbroken(variant, tmp_path):
    def search(**options):
        def energy(swarm):
            return 10 * (swarm - torch.tensor([0.6, 0.8, 0.0])).square().sum(dim=1)

        settings = {**LIVELY, "lr": 0.5, "sigma": 0.9, "noise": OWN_NOISE, **variant, **options}
        return minimize(energy, EuclideanBasis(3), method=HilbertCBO, restarts=1, **settings)

    seen = set()
    whole = search(callback=lambda opt: seen.add((len(opt.swarm), len(opt.ask()))))
    assert len(seen) == 2
    assert all(asked == variant.get("batch", particles) for particles, asked in seen)
    assert whole.x.tolist() == pytest.approx([0.6, 0.8, 0], abs=0.02)
    search(checkpoint=tmp_path / "run.pt", callback=lambda opt: opt.steps == 7)
    resumed = search(checkpoint=tmp_path / "run.pt")
    assert resumed.x.equal(whole.x)
    assert resumed.history == whole.history


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"batch": 1}, ValueError, "batch must be at least 2"),
        ({"batch": 0.1}, ValueError, "batch must be a whole number"),
        ({"batch": 11}, ValueError, "only 10 particles"),
        ({"memory": 0.4}, TypeError, "memory must be True or False"),
        ({"kernel_width": 0}, ValueError, "kernel_width must be greater than 0"),
        ({"project": "sphere"}, TypeError, "project must be a function"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        HilbertCBO(SineBasis(3), particles=10, **options)
