"""The answer and its error bars, against exact posteriors."""

import math

import pytest
import torch

import torchcbo
from benchmarks import problems
from torchcbo import EuclideanBasis, invert


@pytest.mark.parametrize("at_the_mean", [False, True])
@pytest.mark.parametrize(("decay", "error"), [(2, 1e-3), (2, 1e-9), (1, 0.03), (0, 0.05), (0, 0.5)])
@pytest.mark.filterwarnings("ignore:The misfit is 0", "ignore:The data clearly prefer")
def test_a_linear_posterior_is_within_three_percent(linear, decay, error, at_the_mean):
    problem = linear(decay, error)
    data = problem.simulate()[1] * (not at_the_mean)
    posterior = invert(problem.predict, data, problem.basis, error=error, seed=0)
    mean, deviation = problem.misses(posterior, data)
    # At errors of 1e-9, rounding blurs the differences.
    assert posterior.success and deviation < 0.03 and mean < (0.03 if error > 1e-9 else 0.15)


@pytest.mark.filterwarnings("ignore:The data clearly prefer")
def test_a_lone_fine_mode_is_measured_without_those_before_it(linear):
    problem = linear(modes=512)
    problem.matrix[4, 400] = 2.0
    data = torch.zeros(12, dtype=torch.float64)
    posterior = invert(problem.predict, data, problem.basis, error=problem.error, seed=0)
    assert max(problem.misses(posterior, data)) < 0.03 and posterior.nfev < 200
    assert posterior.draw(2000)[:, 400].std() < 0.95 * problem.prior[400]


def test_the_band_covers_the_truth_nine_times_in_ten(linear):
    problem, covered = linear(modes=32), []
    values = problem.basis.on(torch.linspace(0.05, 0.95, 19))
    for seed in range(60):
        truth, data = problem.simulate()
        posterior = invert(problem.predict, data, problem.basis, error=problem.error, seed=seed)
        below = (values(posterior.draw(500)) < values(truth)).double().mean(dim=0)
        covered.append((below - 0.5).abs() < 0.45)
    assert torch.stack(covered).double().mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(
    ("spoil", "allowed"),
    [
        (lambda p: p.float(), 0.03),
        (lambda p: p.round(decimals=6), 0.03),
        (lambda p: p + 1e-6 * torch.randn_like(p), 0.03),
        (lambda p: p + 3e-5 * torch.randn_like(p), 0.3),
        (lambda p: p.where(torch.rand(len(p), 1) > 0.1, math.nan), 0.03),
    ],
    ids=["float32", "printed", "noisy", "noisier", "failing"],
)
@pytest.mark.filterwarnings("ignore:.*energies are non-finite")
def test_an_imperfect_model_gives_the_same_posterior(linear, spoil, allowed):
    problem = linear(modes=64)
    data = problem.simulate()[1]
    posterior = invert(
        lambda c: spoil(problem.predict(c)), data, problem.basis, error=problem.error, seed=0
    )
    assert posterior.success and max(problem.misses(posterior, data)) < allowed


def test_a_float32_space_keeps_its_dtype(linear):
    problem = linear(modes=64)
    data, matrix = problem.simulate()[1], problem.matrix.float()
    space = torchcbo.SineBasis(64).float()
    posterior = invert(lambda c: c @ matrix.T, data, space, error=problem.error, seed=0)
    assert posterior.x.dtype == posterior.draw(2).dtype == torch.float32
    assert max(problem.misses(posterior, data)) < 0.03


@pytest.mark.parametrize("modes", [64, 1024])
def test_darcy_costs_at_most_220_evaluations(darcy, counted, modes):
    problem = darcy(modes)
    model = counted(problem.predict)
    posterior = invert(model, problem.data, problem.basis, error=0.01, seed=0)
    assert posterior.success and posterior.nfev == sum(model.sizes) <= 220
    assert posterior.fun == pytest.approx(problems.darcy(modes).optimum, abs=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"tol": 0.5}, {"callback": lambda _: True}], ids=["default", "tol", "callback"]
)
@pytest.mark.filterwarnings("ignore:Plain draws")
def test_darcy_has_the_error_bars_of_autograd_wherever_the_search_stops(darcy, options):
    problem = darcy(64)
    posterior = invert(problem.predict, problem.data, problem.basis, error=0.01, seed=0, **options)
    jacobian = torch.func.jacrev(lambda c: problems.darcy_pressures(problem.field(c)))(posterior.x)
    precision = jacobian.T @ jacobian / 0.01**2 + torch.from_numpy(problem.prior**-2).diag()
    values = problem.basis.on([0.1, 0.3, 0.5, 0.6, 0.9])
    exact = values(torch.linalg.cholesky(precision.inverse()).T).norm(dim=0)
    assert posterior.success and posterior.fun < problems.darcy(64).optimum + 0.01
    torch.testing.assert_close(values(posterior.draw(20_000)).std(dim=0), exact, rtol=0.05, atol=0)


def test_correlated_errors_and_missing_data_give_the_kalman_update():
    matrix, root = torch.randn(6, 3).double(), torch.randn(6, 6).double()
    covariance, data = root @ root.T / 6, torch.randn(6).double()
    data[4] = math.nan
    kept = ~data.isnan()
    posterior = invert(
        lambda c: (c @ matrix.T).where(kept, math.nan).view(-1, 2, 3),
        data.view(2, 3),
        EuclideanBasis(3),
        error=covariance,
    )
    rows, covariance = matrix[kept], covariance[kept][:, kept]
    gain = rows.T @ (rows @ rows.T + covariance).inverse()
    residual = rows @ gain @ data[kept] - data[kept]
    assert torch.allclose(posterior.x, gain @ data[kept], atol=0.01)
    assert torch.allclose(posterior.draw(50_000).T.cov(), torch.eye(3) - gain @ rows, atol=0.02)
    misfit = float(residual @ covariance.inverse() @ residual / 5)
    assert posterior.misfit == pytest.approx(misfit, rel=0.02)


def test_each_part_of_a_complex_datum_has_the_error():
    posterior = invert(lambda c: c[:, 0] + 1j * c[:, 1], 1 - 2j, EuclideanBasis(2), error=0.5)
    assert posterior.x.tolist() == pytest.approx([0.8, -1.6], abs=0.01)
    assert posterior.draw(50_000).var(dim=0).tolist() == pytest.approx([0.2, 0.2], rel=0.03)


def test_the_prior_has_scale_one_whatever_the_init():
    with pytest.warns(RuntimeWarning, match="default prior.* has decided x"):
        posterior = invert(lambda c: c, [102, 0], EuclideanBasis(2), error=[1, 2], init=[100, 5])
    assert posterior.x.tolist() == pytest.approx([101, 4], abs=0.01)


@pytest.mark.parametrize(
    "options",
    [{"scale": [1, 0, 1]}, {"noise": torchcbo.TraceClassNoise([1, 0, 1])}],
    ids=["scale", "noise"],
)
def test_a_mode_of_zero_prior_stays_fixed(options):
    def model(swarm):
        assert (swarm[:, 1] == 7).all()
        return swarm.sum(dim=1)

    posterior = invert(model, 10.0, EuclideanBasis(3), error=1, init=[0, 7, 0], **options)
    chains = posterior.sample(1500)
    assert posterior.x.tolist() == pytest.approx([1, 7, 1], abs=0.01)
    assert (posterior.draw(5)[:, 1] == 7).all() and (chains.draws[..., 1] == 7).all()
    assert chains.r_hat[1] == 1


def test_parameters_are_the_prior_mean_and_end_as_the_answer():
    weight = torch.nn.Parameter(torch.tensor([1.0, 2.0]))
    posterior = invert(lambda c: c, [3.0, 2.0], iter([weight]), error=1)
    assert weight.tolist() == posterior.x.tolist() == pytest.approx([2, 2], abs=0.01)


def test_the_seed_decides_everything_and_a_model_may_write_into_its_argument():
    def run(model):
        posterior = invert(model, [0.5, 2.0], EuclideanBasis(2), error=0.1, seed=3)
        return posterior.x, posterior.draw(3), posterior.sample(3000).draws

    assert all(map(torch.equal, run(torch.exp), run(torch.exp_)))


def test_a_resumed_search_gives_the_same_posterior(linear, counted, tmp_path):
    problem = linear(modes=32)
    data, options = problem.simulate()[1], {"error": 1e-3, "checkpoint": tmp_path / "run.pt"}
    with pytest.warns(RuntimeWarning, match="Ctrl-C"):
        invert(counted(problem.predict, stop_at=3), data, problem.basis, **options)
    posterior = invert(problem.predict, data, problem.basis, **options)
    assert posterior.success and max(problem.misses(posterior, data)) < 0.03


@pytest.mark.filterwarnings("ignore:.*energies are non-finite")
def test_a_simulator_may_fail_for_its_whole_first_swarm():
    calls = []

    def simulate(point):
        calls.append(point)
        return math.nan if len(calls) <= 26 else point

    posterior = invert(torchcbo.per_particle(simulate), [2, 1], EuclideanBasis(2), error=1, seed=0)
    assert posterior.success and posterior.x.tolist() == pytest.approx([1, 0.5], abs=0.01)
