import math
from fractions import Fraction

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchcbo import EuclideanBasis, HilbertCBO, Terms, TraceClassNoise, minimize
from torchcbo.optim.handle import Run
from torchcbo.optim.hilbert import pairs

NOISE = TraceClassNoise([0.5, 0.5], common=False)


def means_after_a_step(points, energies, **options):
    """With lr=1 and no noise, each particle lands on its consensus."""
    space = EuclideanBasis(points.shape[1]).to(points.dtype)
    opt = HilbertCBO(space, init=points, lr=1.0, sigma=0.0, **options)
    opt.tell(energies)
    return opt.swarm


@pytest.mark.parametrize("apart", [0.0, 1.0, 1e6], ids="{:g} apart".format)
def test_weights_equal_exact_arithmetic_at_large_alpha_far_from_the_origin(apart, monkeypatch):
    monkeypatch.setattr(pairs, "_FEW", 0)
    # Within each group, costs differ by about 1 / alpha, so every weight counts.
    points = 1e4 + 3e-5 * torch.randn(30, 3, dtype=torch.float64)
    points[15:] += apart
    energies = 1e3 + 1e-9 * torch.rand(30, dtype=torch.float64)
    means = means_after_a_step(points, energies, alpha=1e9, kernel_width=1.0)
    exact = [[Fraction(c) for c in row] for row in points.tolist()]
    for x, mean in zip(exact, means.tolist(), strict=True):
        costs = [
            Fraction(energy) + sum((a - b) ** 2 for a, b in zip(x, y, strict=True)) / 2
            for energy, y in zip(energies.tolist(), exact, strict=True)
        ]
        weights = [Fraction(math.exp(-(10**9) * (cost - min(costs)))) for cost in costs]
        wanted = sum(w * y[0] for w, y in zip(weights, exact, strict=True)) / sum(weights)
        assert mean[0] == pytest.approx(float(wanted), rel=2e-15)


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"kernel_width": 1e-200}, [0, 1, 1, 9]),
        ({"kernel_width": 1e200}, [9, 9, 9, 9]),
        ({"kernel_width": 1e-200, "alpha": 0.0}, [10 / 3] * 4),
        ({"kernel_width": 1.0, "alpha": 1e308}, [9, 9, 9, 9]),
    ],
)
def test_extreme_settings_and_energies_give_the_limits(options, expected, dtype):
    points = torch.tensor([[0.0], [1.0], [2.0], [9.0]], dtype=dtype)
    means = means_after_a_step(points, [1e308, 0.0, math.nan, -1e308], **options)
    assert means[:, 0].tolist() == pytest.approx(expected)


def test_no_temporary_holds_all_pairs_of_particles():
    sizes = []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    opt = HilbertCBO(EuclideanBasis(20), particles=1000, kernel_width=1.0)
    with Sizes():
        opt.step(lambda x: x[:, 0])
        opt.clusters()
    assert max(sizes) < 1000**2 / 4


def himmelblau(swarm):
    x, y = swarm.T
    return (x * x + y - 11) ** 2 + (x + y * y - 7) ** 2


@pytest.mark.parametrize("options", [{}, {"alpha": 100.0}, {"memory": True, "batch": 100}], ids=str)
def test_one_swarm_finds_the_four_minima_of_himmelblaus_function(options, dtype):
    minima = torch.tensor([[3, 2], [-2.8051, 3.1313], [-3.7793, -3.2832], [3.5844, -1.8481]])
    settings = {"particles": 200, "lr": 0.3, "sigma": 0.9, "scale": 4, "kernel_width": 0.5}
    opt = HilbertCBO(EuclideanBasis(2).to(dtype), NOISE, seed=0, **settings, **options)
    for _ in range(90):
        opt.step(lambda swarm: 1 + himmelblau(swarm))
    distances, nearest = torch.cdist(opt.clusters().float(), minima).min(dim=1)
    assert sorted(nearest.tolist()) == [0, 1, 2, 3]
    assert distances.max() < 0.03
    assert Run(opt).status().converged


@pytest.mark.parametrize("maximize", [False, True])
def test_clusters_come_best_first_and_leave_out_points_that_are_drawn_away(maximize):
    points = [[0.0], [10.0], [10.1], [20.0], [21.0], [22.0]]
    opt = HilbertCBO(EuclideanBasis(1), init=points, kernel_width=1.0, maximize=maximize)
    assert opt.clusters().equal(opt.consensus[None])
    # 22 follows 21, which follows 20.
    opt.tell(torch.tensor([3.0, 2.0, 1.0, 2.0, 3.0, 4.0]) * (-1 if maximize else 1))
    assert opt.clusters().tolist() == [[10.1], [20.0], [0.0]]


def test_equally_good_points_on_either_side_of_a_minimum_are_one_cluster():
    opt = HilbertCBO(EuclideanBasis(1), init=[[-1.01], [-0.99], [1.0]], kernel_width=1.0)
    opt.tell([0.0, 1e-6, 0.1])
    assert opt.clusters().tolist() == [[-1.01], [1.0]]


def test_the_best_cluster_meets_a_constraint_whose_multiplier_differs_at_another():
    def terms(swarm):
        x, y = swarm.T
        return Terms(torch.minimum((x - 2) ** 2 + 4 * y, (x + 2) ** 2 + y / 2 + 0.1), zero=y)

    options = {"particles": 60, "lr": 0.1, "sigma": 1.3, "scale": 2, "kernel_width": 1, "seed": 0}
    opt = HilbertCBO(EuclideanBasis(2), NOISE, memory=True, **options)
    for _ in range(200):
        opt.step(terms)
    best, second = opt.clusters()[:2].tolist()
    assert best == pytest.approx([2, 0], abs=0.01)
    assert second[0] == pytest.approx(-2, abs=0.05)


def test_too_narrow_a_kernel_warns_and_claims_no_convergence(bowl):
    options = {"method": HilbertCBO, "particles": 10, "lr": 0.5, "kernel_width": 1e-4, "seed": 0}
    with pytest.warns(UserWarning, match="kernel_width=0.0001 is so narrow"):
        result = minimize(bowl, EuclideanBasis(3), **options)
    assert not result.success
