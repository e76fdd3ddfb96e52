import math

import pytest
import torch

from torchcbo import EuclideanBasis, HilbertCBO, Terms, TraceClassNoise


def test_consensus_and_clusters_lie_in_the_set(sphere):
    options = {"particles": 60, "lr": 0.2, "alpha": 30.0, "kernel_width": 0.7, "seed": 0}
    opt = HilbertCBO(EuclideanBasis(2), project=sphere, **options)
    for _ in range(20):
        opt.step(lambda x: -x[:, 0].square())
        assert opt.clusters().norm(dim=1).sub(1).abs().max() < 1e-15
    assert sorted(opt.clusters()[:, 0].tolist()) == pytest.approx([-1, 1], abs=0.01)


def test_a_particle_stands_in_where_project_is_undefined(sphere):
    opt = HilbertCBO(EuclideanBasis(2), init=[[2.0, 0.0], [-1.0, 0.0]], project=sphere)
    opt.tell([1.0, 1.0])
    assert opt.consensus.abs().tolist() == [1, 0]
    points = torch.tensor([[0.0, 0.0], [3.0, 4.0]], dtype=torch.float64)
    confined = opt._scheme.confine(points)
    assert confined.norm(dim=1).tolist() == pytest.approx([1, 1])
    assert confined[1].tolist() == pytest.approx([0.6, 0.8])
    assert points.tolist() == [[0, 0], [3, 4]]


def test_with_bounds_the_swarm_lies_in_both_sets(sphere, dtype):
    noise = TraceClassNoise([1 / 3] * 3, common=False)
    options = {"particles": 30, "lr": 0.3, "sigma": 1.1, "bounds": (-0.8, 0.8), "seed": 0}
    opt = HilbertCBO(EuclideanBasis(3).to(dtype), noise, project=sphere, **options)
    for _ in range(40):
        opt.step(lambda x: -2 * x[:, 0] - x[:, 1])
        assert opt.swarm.abs().max() <= 0.8
        assert opt.swarm.norm(dim=1).sub(1).abs().max() < 100 * torch.finfo(dtype).eps ** 0.75
    assert opt.consensus.tolist() == pytest.approx([0.8, 0.6, 0], abs=0.01)


def test_a_set_that_misses_the_box_is_refused(sphere):
    with pytest.raises(ValueError, match="out of bounds"):
        HilbertCBO(EuclideanBasis(2), particles=3, bounds=(2, 3), project=sphere)


def test_project_may_work_in_place_or_in_numpy_or_reuse_its_memory(bowl):
    buffer = torch.empty(10, 3, dtype=torch.float64)
    forms = (
        torch.abs,
        torch.abs_,
        lambda x: abs(x.numpy()),
        lambda x: torch.abs(x, out=buffer[: len(x)]),
    )
    runs = [HilbertCBO(EuclideanBasis(3), particles=10, alpha=1, project=f, seed=0) for f in forms]
    for opt in runs:
        for _ in range(3):
            opt.step(bowl)
        assert opt.swarm.equal(runs[0].swarm) and opt.consensus.equal(runs[0].consensus)


@pytest.mark.parametrize("everything", [False, True])
@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (lambda x: x.zero_() + 1 // 0, ZeroDivisionError, "Raised by project"),
        (lambda x: x[:, :2], ValueError, r"project must return.* gave shape \(\d+, 2\)"),
        (lambda x: None, ValueError, "project must return.* gave NoneType"),
        (lambda x: x.mul_(math.nan), ValueError, "project gave NaN"),
        (lambda x: x + math.inf, ValueError, "project gave NaN or an infinity"),
    ],
)
def test_a_failing_project_leaves_the_step_untaken(
    fault, error, message, everything, parts, sphere, bowl, assert_same
):
    def terms(swarm):
        return Terms(bowl(swarm), zero=swarm[:, 0] - 0.5)

    with pytest.raises(error, match=message):
        HilbertCBO(EuclideanBasis(3), project=fault)
    use, weights = [sphere], torch.zeros(3)
    options = {"particles": 12, "seed": 0}
    if everything:
        options |= parts | {"alpha": 2.0, "bounds": (-1, 1)}
    opt = HilbertCBO([weights], **options | {"project": lambda x: use[-1](x)})
    twin = HilbertCBO([torch.zeros(3)], **options | {"project": sphere})
    for _ in range(3):
        before = opt.state_dict(), weights.clone()
        use.append(fault)
        with pytest.raises(error, match=message):
            opt.step(terms)
        assert_same((opt.state_dict(), weights), before)
        use.pop()
        assert opt.step(terms) == twin.step(terms)
    assert_same(opt.state_dict(), twin.state_dict())
