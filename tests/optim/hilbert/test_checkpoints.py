import io
import math
from pathlib import Path

import pytest
import torch

from torchcbo import HilbertCBO, SineBasis, Terms

FORMAT_1 = Path(__file__).parents[2] / "fixtures" / "format-1" / "hilbert.pt"


def terms(swarm):
    energy = (swarm - 0.3).square().sum(dim=1).where(swarm[:, 1] < 0.5, math.nan)
    return Terms(energy, nonpositive=swarm[:, 0])


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize("steps", [0, 4])
def test_a_run_resumes_bit_for_bit_with_its_variants(variant, steps, dtype, assert_same):
    space = SineBasis(4).to(dtype)
    opt = HilbertCBO(space, particles=13, lr=0.1, alpha=5.0, seed=0, **variant)
    for _ in range(steps):
        opt.step(terms)
    other = HilbertCBO(space, project=variant.get("project"), seed=1)
    other.load_state_dict(through_a_file(opt.state_dict()))
    for _ in range(5):
        assert other.clusters().equal(opt.clusters())
        assert other.step(terms) == opt.step(terms)
    assert_same(other.state_dict(), opt.state_dict())


@pytest.mark.filterwarnings("ignore:.*non-finite")
@pytest.mark.parametrize(
    ("part", "key", "spoil"),
    [
        ("batch", "size", lambda size: 0),
        ("batch", "queue", lambda queue: queue[:3]),
        ("batch", "queue", lambda queue: queue + 13),
        ("batch", "queue", lambda queue: queue * 0),
        ("memory", "points", lambda points: points * math.nan),
        ("memory", "energies", lambda energies: energies * math.nan),
        ("memory", "constraints", lambda values: values * math.nan),
        ("memory", "constraints", lambda values: values.repeat(1, 2)),
        ("polarization", "width", lambda width: 0.0),
        ("polarization", "means", lambda means: None),
        ("polarization", "levels", lambda levels: levels[1:]),
        (None, "swarm", lambda swarm: swarm.repeat(2, 1)),
        (None, "witness", lambda witness: witness[:1]),
    ],
)
def test_a_damaged_state_is_refused(part, key, spoil, parts, assert_same):
    opt = HilbertCBO(SineBasis(4), particles=13, seed=0, **parts)
    opt.step(terms)
    before, damaged = opt.state_dict(), opt.state_dict()
    record = damaged["state"][0]["scheme"]
    record = record[part] if part else record
    record[key] = spoil(record[key])
    with pytest.raises(ValueError, match="damaged"):
        opt.load_state_dict(damaged)
    assert_same(opt.state_dict(), before)


def test_a_checkpoint_needs_the_project_that_it_was_written_with(sphere, assert_same):
    for written, here, message in [
        (sphere, None, "with project, which can't be saved"),
        (None, sphere, "without project"),
        (sphere, lambda x: 2 * sphere(x), "with another project"),
    ]:
        opt = HilbertCBO(SineBasis(4), project=here)
        before = opt.state_dict()
        with pytest.raises(ValueError, match=message):
            opt.load_state_dict(HilbertCBO(SineBasis(4), project=written).state_dict())
        assert_same(opt.state_dict(), before)


@pytest.mark.parametrize("project", [torch.tanh, lambda x: (x + torch.rand_like(x)).floor()])
def test_a_project_that_is_no_projection_or_is_random_resumes(project):
    opt, other = (HilbertCBO(SineBasis(4), project=project, scale=3) for _ in range(2))
    other.load_state_dict(opt.state_dict())
    assert other.swarm.equal(opt.swarm)


def test_format_1_is_the_papers_scheme(sphere):
    saved = torch.load(FORMAT_1, weights_only=True)
    opt = HilbertCBO(SineBasis(4), batch=5)
    opt.load_state_dict(saved)
    assert opt.ask().equal(saved["state"][0]["swarm"])
    with pytest.raises(ValueError, match="without project"):
        HilbertCBO(SineBasis(4), project=sphere).load_state_dict(saved)
