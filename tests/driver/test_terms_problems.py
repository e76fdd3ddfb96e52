"""`minimize` on residuals and constraints, against published optima and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize

from torchcbo import AdaptiveCBO, EuclideanBasis, HilbertCBO, Terms, minimize
from torchcbo.optim.adaptive import scheme
from torchcbo.optim.handle import Run


def table(*columns):
    return torch.stack(columns, dim=1)


def hs6(a, b):
    return Terms((1 - a) ** 2, zero=10 * (b - a**2))


def hs7(a, b):
    return Terms((1 + a**2).log() - b, zero=(1 + a**2) ** 2 + b**2 - 4)


def hs14(a, b):
    residuals = math.sqrt(2) * table(a - 2, b - 1)
    return Terms(residuals=residuals, zero=a - 2 * b + 1, nonpositive=a**2 / 4 + b**2 - 1)


def hs35(a, b, c):
    energy = 9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2 + 2 * a * (b + c)
    return Terms(energy, nonpositive=a + b + 2 * c - 3)


def hs39(a, b, c, d):
    return Terms(-a, zero=table(b - a**3 - c**2, a**2 - b - d**2))


def hs43(a, b, c, d):
    limits = table(
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )
    return Terms(a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d, nonpositive=limits)


def hs71(a, b, c, d):
    sphere = a**2 + b**2 + c**2 + d**2 - 40
    return Terms(a * d * (a + b + c) + c, zero=sphere, nonpositive=25 - a * b * c * d)


def g06(a, b):
    crescent = table(100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81)
    return Terms((a - 10) ** 3 + (b - 20) ** 3, nonpositive=crescent)


def g11(a, b):
    return Terms(a**2 + (b - 1) ** 2, zero=b - a**2)


# Hock and Schittkowski's problems, and CEC 2006's: the start, the bounds and the optimum.
TEXTBOOK = {
    hs6: ([-1.2, 1], None, 0),
    hs7: ([2, 2], None, -math.sqrt(3)),
    hs14: ([2, 2], None, 9 - 2.875 * math.sqrt(7)),
    hs35: ([0.5] * 3, (0, None), 1 / 9),
    hs39: ([2] * 4, None, -1),
    hs43: ([0] * 4, None, -44),
    hs71: ([1, 5, 5, 1], (1, 5), 17.0140173),
    g06: ([20.1, 5.84], optimize.Bounds([13, 0], [100, 100]), -6961.81388),
    g11: ([0.1, -0.5], (-1, 1), 0.75),
}


def solve(problem, restate=lambda terms: terms, dtype=torch.float64, **options):
    init, bounds, _ = TEXTBOOK[problem]
    basis, options = EuclideanBasis(len(init)).to(dtype), {"seed": 0, **options}
    return minimize(lambda x: restate(problem(*x.T)), basis, init=init, bounds=bounds, **options)


def optimum(problem, within=1e-5):
    return pytest.approx(TEXTBOOK[problem][2], rel=within, abs=within)


def circle(x):
    """The nearest point to (3, 4) on the unit circle is (0.6, 0.8), where the value is 8."""
    return Terms(residuals=x - x.new_tensor([3, 4]), zero=x.square().sum(dim=1) - 1)


@pytest.mark.parametrize("problem", TEXTBOOK)
def test_a_textbook_problem_ends_at_its_published_optimum(problem):
    result = solve(problem)
    assert result.success and result.fun == optimum(problem) and result.nfev < 2_000
    assert result.violation <= 1e-6


def test_fun_and_violation_are_those_of_x_with_no_penalty():
    result = solve(hs71, max_evaluations=40)
    terms = hs71(*result.x)
    assert result.fun == pytest.approx(float(terms.energy), rel=1e-14)
    assert result.violation == pytest.approx(float(max(terms.zero.abs(), terms.nonpositive)))


@pytest.mark.parametrize(
    "restate",
    [
        lambda t: Terms(t.energy, zero=1e6 * t.zero, nonpositive=1e6 * t.nonpositive, tolerance=1),
        lambda t: Terms(
            t.energy, zero=t.zero / 1e6, nonpositive=t.nonpositive / 1e6, tolerance=1e-12
        ),
        lambda t: replace(t, nonpositive=t.nonpositive * 1e4),
        lambda t: replace(t, zero=table(t.zero, t.zero, -t.zero)),
        lambda t: replace(t, zero=None, nonpositive=table(t.zero, -t.zero, t.nonpositive)),
        lambda t: replace(t, zero=table(t.zero, 0 * t.zero)),
    ],
    ids=["times 1e6", "times 1e-6", "one scaled", "repeated", "as inequalities", "one flat"],
)
def test_restating_the_constraints_changes_little(restate):
    target = TEXTBOOK[hs71][2] + 1e-4
    given, restated = solve(hs71, target=target), solve(hs71, restate, target=target)
    assert restated.success and restated.fun == optimum(hs71)
    assert restated.nfev <= 2 * given.nfev


@pytest.mark.parametrize("limits", [{"restarts": 0}, {"target": 100.0, "max_evaluations": 500}])
def test_contradictory_constraints_give_the_least_violating_point(limits):
    def terms(x):  # a <= 0 and a >= 1 miss by 1/2 each at best
        a, b = x.T
        return Terms(b**2, nonpositive=table(b - 9, a, 1 - a))

    result = minimize(terms, EuclideanBasis(2), seed=0, **limits)
    assert not result.success
    assert (result.violation, float(result.x[0])) == pytest.approx((0.5, 0.5), abs=1e-4)
    assert "nonpositive[1]" in result.message or "nonpositive[2]" in result.message


def test_the_entry_that_cannot_be_met_is_named(method):
    def terms(x):
        return Terms(residuals=x, zero=table(x[:, 0] - x[:, 1], x.square().sum(dim=1) + 2))

    result = minimize(terms, EuclideanBasis(2), method=method, max_evaluations=2_000, seed=0)
    assert not result.success and "zero[1]" in result.message
    assert result.violation == pytest.approx(2, abs=0.02)


def test_bounded_least_squares_ends_where_scipys_does():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(30, 10)), 6 * rng.normal(size=30)
    theirs = optimize.lsq_linear(matrix, data, bounds=(0, 0.5), method="bvls")
    assert {0.0, 0.5} < set(theirs.x.round(12))

    def terms(x):
        assert 0 <= x.min() <= x.max() <= 0.5
        return Terms(residuals=x.numpy() @ matrix.T - data)

    ours = minimize(terms, EuclideanBasis(10), bounds=(0, 0.5), seed=0)
    assert ours.success and ours.x.numpy() == pytest.approx(theirs.x, abs=1e-5)


@pytest.mark.parametrize(
    ("terms", "least"),
    [
        (lambda a, b: Terms(10 * (a - b).abs(), residuals=table(a - 1, b - 3)), 1),
        (lambda a, b: Terms(residuals=table(a - 1, b - 3), nonpositive=a.abs() + b.abs() - 1), 2.5),
        (lambda a, b: Terms(torch.maximum(a, b), zero=a + 2 * b - 3), 1),
    ],
    ids=["energy", "constraint", "minimax"],
)
def test_a_minimum_on_a_kink_is_reached(terms, least):
    options = {"target": least + 1e-5, "max_evaluations": 6_000, "seed": 0}
    result = minimize(lambda x: terms(*x.T), EuclideanBasis(2), **options)
    assert result.success and result.fun == pytest.approx(least, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*non-finite")
def test_failing_solves_under_constraints_are_counted_and_overcome():
    def failing(terms):
        return replace(
            terms, zero=terms.zero.masked_fill(torch.rand(len(terms.zero)) < 0.1, math.nan)
        )

    result = solve(hs71, failing)
    assert result.success and result.fun == optimum(hs71) and result.failures > 0


def test_noisy_residuals_are_noticed_and_averaged():
    def terms(x):
        return Terms(residuals=x - 2 + 0.01 * torch.randn_like(x))

    result = minimize(terms, EuclideanBasis(4), max_evaluations=2_000, seed=0)
    assert "noisy" in result.message and (result.x - 2).abs().max() < 0.005


def test_a_change_of_multipliers_is_not_read_as_noise(monkeypatch):
    monkeypatch.setattr(scheme, "may_drift", lambda *_: False)  # only Gibbs steps adapt the merit
    opt, multipliers = AdaptiveCBO(EuclideanBasis(3), seed=0), set()
    for _ in range(120):
        opt.step(lambda x: Terms((x - 1).abs().sum(dim=1), zero=x.abs().amax(dim=1) - 0.5))
        multipliers.add(float(opt._scheme.merit.multipliers[0]))
        assert not Run(opt).random
    assert len(multipliers) > 20


@pytest.mark.parametrize("particles", [2, 5, 26])
def test_given_particles_every_step_has_that_many(particles):
    sizes = set()
    result = solve(
        hs14,
        particles=particles,
        target=TEXTBOOK[hs14][2] + 1e-5,
        callback=lambda opt: sizes.add(len(opt.swarm)),
    )
    assert result.success and sizes == {particles}


def test_by_default_a_step_holds_only_the_rows_that_it_needs():
    sizes = set()
    solve(hs14, restarts=0, callback=lambda opt: sizes.add(len(opt.swarm)))
    assert min(sizes) < 6 and max(sizes) <= 26


@pytest.mark.parametrize("problem", [hs7, hs43, hs71])
def test_float32_is_solved_to_its_precision(problem):
    result = solve(problem, lambda terms: replace(terms, tolerance=1e-4), torch.float32)
    assert result.success and result.fun == optimum(problem, 1e-3)
    assert result.x.dtype == torch.float32


def test_parameters_are_left_at_the_constrained_minimum():
    weights = torch.zeros(2, dtype=torch.float64)

    def closure():
        return Terms(residuals=weights - torch.tensor([3, 4]), zero=weights @ weights - 1)

    assert minimize(closure, [weights], seed=0).success
    assert weights.tolist() == pytest.approx([0.6, 0.8], abs=1e-3)


def test_maximizing_the_negative_is_the_same_search():
    lowest = solve(hs71)
    highest = solve(hs71, lambda terms: replace(terms, energy=-terms.energy), maximize=True)
    assert highest.success and highest.x.equal(lowest.x) and highest.fun == -lowest.fun


def test_an_infeasible_point_does_not_reach_the_target():
    result = minimize(circle, EuclideanBasis(2), init=[3, 4], target=7, restarts=0, seed=0)
    assert not result.success and result.fun == pytest.approx(8, abs=1e-4)


def test_the_papers_scheme_finds_a_feasible_point_near_the_optimum():
    result = solve(hs35, method=HilbertCBO, lr=0.05, sigma=1.1, particles=100, restarts=0)
    assert result.violation <= 1e-6 and result.fun == optimum(hs35, 0.02)
