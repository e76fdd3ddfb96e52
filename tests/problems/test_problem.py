import pickle

import pytest
import torch

from torchcbo import problems
from torchcbo.objectives.terms import PARTS

FACTORIES = [
    problems.inverse_source,
    problems.step_source,
    problems.elliptic_energy,
    problems.cstr,
    problems.chain,
    problems.obstacle,
    problems.catalyst_blend,
]
every_problem = pytest.mark.parametrize("make", FACTORIES)
with_terms = pytest.mark.parametrize("make", [*FACTORIES[:2], *FACTORIES[3:6]])


def some_swarm(problem):
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(5, problem.basis.dim, generator=generator, dtype=torch.float64)
    return problem.options.get("init", 0) + 0.03 * draws


@every_problem
def test_float32_agrees_with_float64(make):
    double, single = make(), make(dtype=torch.float32)
    swarm = some_swarm(double)
    assert single.basis.dtype == torch.float32
    assert single.optimum == double.optimum
    expected = double.energy(swarm).float()
    torch.testing.assert_close(single.energy(swarm.float()), expected, rtol=2e-3, atol=1e-5)


@every_problem
def test_any_array_and_a_single_particle_give_the_same_energies(make):
    problem = make()
    swarm = some_swarm(problem)
    expected = problem.energy(swarm)
    assert torch.equal(swarm, some_swarm(problem))
    torch.testing.assert_close(problem.energy(swarm.tolist()), expected)
    torch.testing.assert_close(problem.energy(swarm.numpy()), expected)
    torch.testing.assert_close(problem.energy(swarm[2]), expected[2])


@every_problem
def test_energies_can_be_sent_to_another_process(make):
    problem = make()
    swarm = some_swarm(problem)
    assert torch.equal(pickle.loads(pickle.dumps(problem.energy))(swarm), problem.energy(swarm))


@every_problem
def test_energies_are_computed_on_the_problems_device(make):
    problem = make(device="meta")
    energies = problem.energy(torch.empty(3, problem.basis.dim, device="meta"))
    assert (energies.device.type, energies.shape) == ("meta", (3,))
    assert problem.basis.device.type == "meta"


@pytest.mark.parametrize(
    "make",
    [problems.inverse_source, problems.step_source, problems.cstr, problems.aristoff_bangerth],
)
def test_half_the_squared_residuals_are_the_energy(make):
    problem = make()
    swarm = 10 * some_swarm(problem)
    terms = problem.terms(swarm)
    assert terms.energy is None and terms.zero is None and terms.nonpositive is None
    values = terms.residuals.square().sum(dim=1) / 2
    torch.testing.assert_close(values, problem.energy(swarm), rtol=1e-13, atol=0)


@with_terms
def test_terms_take_one_particle_another_dtype_and_another_process(make):
    double = make()
    single = pickle.loads(pickle.dumps(make(dtype=torch.float32).terms))
    swarm = some_swarm(double)
    whole, one = double.terms(swarm), single(swarm[2].numpy())
    for name in PARTS:
        expected = None if getattr(whole, name) is None else getattr(whole, name)[2].float()
        torch.testing.assert_close(getattr(one, name), expected, rtol=2e-3, atol=1e-5)


@every_problem
def test_wrong_width_and_wrong_dtype_are_refused(make):
    with pytest.raises(ValueError, match=r"shape \(N, \d+\), got \(3, 1\)"):
        make().energy(torch.zeros(3, 1))
    with pytest.raises(ValueError, match="dtype must be"):
        make(dtype=torch.int64)


@pytest.mark.parametrize("make", FACTORIES[:-1])
def test_no_modes_is_refused(make):
    with pytest.raises(ValueError, match="modes"):
        make(0)
