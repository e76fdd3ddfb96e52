"""`Terms(absolute=...)`, against closed forms and SciPy's linear programming."""

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

from benchmarks import problems
from torchcbo import (
    AdaptiveCBO,
    EuclideanBasis,
    HilbertCBO,
    SineBasis,
    Terms,
    minimize,
    per_particle,
    sharded,
    vectorize,
)

DATA = torch.tensor([[0.0, 5.0], [1.0, -2.0], [90.0, 3.0]], dtype=torch.float64)
MEDIAN, LEAST = [1.0, 3.0], 97.0


def distances(point):
    return Terms(absolute=torch.as_tensor(point) - DATA)


def all_distances(swarm):
    return Terms(absolute=swarm[:, None] - DATA)


@pytest.mark.parametrize("kind", ["batched", "usual", "per_particle", "vectorize", "sharded"])
def test_every_kind_of_closure_finds_the_median(kind):
    model = nn.Linear(2, 1, bias=False).double()
    closure = {
        "batched": all_distances,
        "usual": lambda: distances(model.weight[0]),
        "per_particle": per_particle(distances),
        "vectorize": vectorize(model, lambda net: distances(net.weight[0])),
        "sharded": sharded(all_distances),
    }[kind]
    result = minimize(closure, model.parameters(), scale=1.0, seed=0)
    assert result.success and result.x.tolist() == pytest.approx(MEDIAN, abs=1e-9)
    assert result.fun == pytest.approx(LEAST, abs=1e-9)


@pytest.mark.parametrize("memory", [False, True])
def test_the_papers_scheme_sees_the_sum(memory):
    ours, plain = (HilbertCBO(EuclideanBasis(2), memory=memory, seed=0) for _ in range(2))
    for _ in range(3):
        ours.tell(all_distances(ours.ask()))
        plain.step(lambda swarm: all_distances(swarm).absolute.abs().sum(dim=(1, 2)))
    assert torch.allclose(ours.swarm, plain.swarm)


def test_a_consensus_on_a_slope_is_no_success():
    far = {"method": HilbertCBO, "particles": 20, "init": -50.0, "scale": 1e-3, "restarts": 0}
    assert not minimize(all_distances, EuclideanBasis(2), lr=0.5, seed=0, **far).success


def test_a_run_resumes_bit_for_bit_after_every_step():
    benchmark = problems.layers()
    opt, resumed = (AdaptiveCBO(benchmark.basis, seed=0) for _ in range(2))
    for _ in range(12):
        resumed.load_state_dict(opt.state_dict())
        opt.step(benchmark.terms), resumed.step(benchmark.terms)
        assert opt.swarm.equal(resumed.swarm)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        (all_distances, {"maximize": True}, "absolute entries can't be maximized"),
        (lambda x: Terms(absolute=x * 1j), {}, "absolute must be .* real numbers"),
        (lambda x: Terms(absolute=x[:1]), {}, "absolute must have shape"),
    ],
)
def test_what_is_wrong_is_named(terms, options, message):
    with pytest.raises(ValueError, match=message):
        minimize(terms, EuclideanBasis(2), **options)


def test_with_an_energy_constraints_and_bounds_it_is_a_linear_program():
    rng, eye = np.random.default_rng(1), np.eye(30)
    matrix, data, cost = rng.normal(size=(30, 6)), 3 * rng.normal(size=30), rng.normal(size=6)
    limit = np.array([[1.0, -1, 1, -1, 0, 0]])
    theirs = optimize.linprog(
        np.r_[cost, np.ones(30)],
        np.block([[matrix, -eye], [-matrix, -eye], [limit, np.zeros((1, 30))]]),
        np.r_[data, -data, -1],
        [np.r_[np.ones(6), np.zeros(30)]],
        [1],
        [(-0.2, 0.5)] * 6 + [(0, None)] * 30,
    )

    def terms(swarm):
        x = swarm.numpy()
        return Terms(
            x @ cost, absolute=x @ matrix.T - data, zero=x.sum(1) - 1, nonpositive=x @ limit.T + 1
        )

    result = minimize(terms, EuclideanBasis(6), bounds=(-0.2, 0.5), seed=0)
    assert result.success and result.fun == pytest.approx(theirs.fun, abs=1e-4)


def test_a_fine_mode_that_outweighs_its_penalty_is_found():
    point = torch.zeros(60, dtype=torch.float64)
    point[0], point[20], point[50] = 0.9, 0.5, -1.25
    result = minimize(lambda c: Terms(residuals=c - point, absolute=c), SineBasis(60), seed=0)
    assert result.success
    assert torch.allclose(result.x, nn.functional.softshrink(point, 1.0), atol=1e-6)


def test_a_curved_kink_is_followed_to_its_lowest_point():
    def terms(x):
        return Terms(absolute=torch.stack([3 * (x.square().sum(1) - 1), 10 - x.sum(1)], dim=1))

    result = minimize(terms, EuclideanBasis(4), target=8 + 1e-6, max_evaluations=600, seed=0)
    assert result.success and result.x.tolist() == pytest.approx([0.5] * 4, abs=1e-2)


@pytest.mark.parametrize("modes", [64, 1024])
def test_an_l1_fit_costs_little_at_any_resolution(modes):
    assert problems.cost(problems.absolute_l1fit(modes), 200, seed=0) <= 200


def test_its_kinks_do_not_make_the_check_poll_every_mode():
    benchmark = problems.absolute_l1fit(1024)
    result = minimize(benchmark.terms, benchmark.basis, tol=1e-3, seed=0)
    assert result.success and result.fun < benchmark.tolerance and result.nfev < 1024


def test_layers_are_found_by_total_variation():
    assert problems.cost(problems.layers(), 800, seed=0) <= 800
