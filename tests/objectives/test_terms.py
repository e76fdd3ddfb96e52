"""Every kind of closure carries `Terms`, and what is wrong with them is named."""

import math
import tracemalloc

import numpy as np
import pytest
import torch
from torch import nn

from torchcbo import EuclideanBasis, HilbertCBO, Terms, per_particle, sharded, vectorize
from torchcbo.objectives.evaluation import evaluate
from torchcbo.objectives.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore:.*(non-finite|counts as failed)")

SWARM = torch.tensor([[1.0, 4.0], [9.0, 4.0], [-1.0, 3.0], [2.0, 8.0]], dtype=torch.float64)


def at_point(x):
    return Terms(
        x[0], residuals=x * (3 + 4j), zero=x[1] - 4, nonpositive=-x[:, None], tolerance=0.1
    )


def evaluated(kind, function, swarm=SWARM):
    model = nn.Linear(2, 1, bias=False).double()
    closure = {
        "usual": lambda: function(model.weight[0]),
        "per_particle": per_particle(function),
        "vectorize": vectorize(model, lambda net: function(net.weight[0]), chunk_size=3),
        "sharded": sharded(per_particle(function)),
    }[kind]
    return evaluate(closure, swarm, Layout(model.parameters()), False, first=True)[0]


@pytest.mark.parametrize("rows", [4, 2, 1])
@pytest.mark.parametrize("kind", ["usual", "per_particle", "vectorize", "sharded"])
def test_every_kind_of_closure_carries_terms(kind, rows):
    evaluation = evaluated(kind, at_point, SWARM[:rows])
    a, b = SWARM[:rows].numpy().T
    assert evaluation.table.tolist() == np.c_[a, 3 * a, 4 * a, 3 * b, 4 * b, b - 4, -a, -b].tolist()
    assert evaluation.energies.tolist() == (a + 25 * (a**2 + b**2) / 2).tolist()
    assert evaluation.violations.tolist() == [0, 0, 1, 4][:rows]
    assert (evaluation.columns.counts, evaluation.columns.tolerance) == ((1, 4, 0, 1, 2), 0.1)


def test_wrappers_return_terms_that_can_be_composed():
    model = nn.Linear(2, 1, bias=False).double()
    for objective in (per_particle(at_point), vectorize(model, lambda m: at_point(m.weight[0]))):
        terms = sharded(objective)(SWARM)
        assert isinstance(terms, Terms) and terms.tolerance == 0.1
        assert terms.residuals.equal(SWARM * (3 + 4j)) and terms.zero.equal(SWARM[:, 1] - 4)
        assert terms.nonpositive.equal(-SWARM[..., None])


@pytest.mark.parametrize("failure", [math.nan, math.inf, Terms(math.nan), Terms(zero=[math.nan])])
@pytest.mark.parametrize("kind", ["usual", "per_particle", "sharded"])
def test_a_particle_that_returns_nan_in_any_form_fails_alone(kind, failure):
    evaluation = evaluated(kind, lambda x: failure if x[0] == 1 else at_point(x))
    assert evaluation.failures == 1 and evaluation.energies[0] == math.inf
    assert evaluation.table[1:].tolist() == evaluated(kind, at_point).table[1:].tolist()


def test_a_failure_does_not_change_the_precision_of_the_others():
    evaluation = evaluated("usual", lambda x: math.nan if x[0] == 1 else x.float().sum())
    assert evaluation.dtype == torch.float32


@pytest.mark.parametrize("wrap", [lambda y: y, lambda y: Terms(residuals=y)])
def test_a_simulator_that_raises_leaves_nan_rows_even_if_all_do(wrap):
    objective = per_particle(lambda x: wrap(math.sqrt(x[0]) * np.ones((2, 3))), on_error="fail")
    some, none = (getattr(y, "residuals", y) for y in map(objective, (SWARM, SWARM[2:3])))
    expected = SWARM[:, 0].sqrt()[:, None, None].expand(4, 2, 3)
    torch.testing.assert_close(some, expected, equal_nan=True)
    assert none.shape == (1, 2, 3) and none.isnan().all()


def test_a_function_may_reuse_its_output_buffer():
    buffer = torch.zeros(2, dtype=torch.float64)
    objective = per_particle(lambda x: Terms(residuals=buffer.copy_(torch.from_numpy(x))))
    assert objective(SWARM).residuals.equal(SWARM)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Terms(zero=[1.0, 2.0, 3.0]), r"zero of shape \(3,\)"),
        (Terms(nonpositive=[1.0, 2.0]), "nonpositive of shape"),
        (Terms(zero=[1.0, 2.0], tolerance=0.5), "tolerance 0.5"),
        (1e10, "a plain number"),
    ],
)
@pytest.mark.parametrize("kind", ["usual", "per_particle"])
def test_particles_whose_terms_differ_are_named(kind, other, message):
    with pytest.raises(ValueError, match=f"particle 0, but .*{message}.* particle 2"):
        evaluated(kind, lambda x: other if x[0] < 0 else Terms(zero=x))


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda x: Terms(residuals=x), "3 residuals, 1 zero before, and now gives"),
        (lambda x: Terms(residuals=x[:, 1:], zero=x[:, 0]), "now gives Terms with 2 residuals"),
        (lambda x: Terms(residuals=x * 1j, zero=x[:, 0]), "now gives Terms with 6 residuals"),
        (lambda x: x[:, 0], "now gives just an energy"),
        (lambda x: Terms(residuals=x.T, zero=x[:, 0]), r"residuals must have shape \(8,\)"),
        (lambda x: Terms(residuals=x, zero=x[:, 0] * 1j), "zero .* real.*complex"),
        (lambda x: Terms(residuals=[x, x[:, 0]]), "residuals .* list.*torch.cat"),
        (lambda x: Terms(x, residuals=x), "must be a scalar"),
        (lambda x: Terms(residuals=x[:, :0]), "empty"),
        (lambda x: Terms(), "empty"),
        (lambda x: Terms(zero=x, tolerance=-1), "tolerance"),
    ],
)
def test_bad_terms_are_refused_with_the_state_whole(method, objective, message, assert_same):
    opt = method(EuclideanBasis(3), particles=8, seed=0)
    opt.step(lambda x: Terms(residuals=x, zero=x[:, 0]))
    before = opt.state_dict()
    with pytest.raises(ValueError, match=message):
        opt.step(objective)
    assert_same(opt.state_dict(), before)


def test_maximize_negates_the_energy_and_refuses_residuals(method, assert_same):
    opt = method(EuclideanBasis(2), init=SWARM, maximize=True, seed=0)
    before = opt.state_dict()
    with pytest.raises(ValueError, match="can't be maximized"):
        opt.tell(Terms(residuals=SWARM))
    assert_same(opt.state_dict(), before)
    assert opt.tell(Terms(SWARM[:, 0], nonpositive=SWARM[:, 0] - 5)) == 2


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("part", ["energy", "residuals", "zero", "nonpositive"])
def test_a_non_finite_entry_fails_its_particle(method, part, bad):
    parts = {name: np.zeros(4) for name in ("residuals", "zero", "nonpositive")}
    parts["energy"] = np.arange(4.0)
    parts[part][0] = bad
    opt = method(EuclideanBasis(2), init=SWARM, seed=0)
    assert opt.tell(Terms(**parts)) == 1
    assert opt.failures == 1 and opt.best.equal(SWARM[1]) and opt.swarm.isfinite().all()


@pytest.mark.parametrize(
    "form",
    [
        lambda z: z,
        lambda z: z.conj(),
        lambda z: z.numpy(),
        lambda z: z.tolist(),
        lambda z: np.ma.array(z.numpy()),
        lambda z: z.abs().round().long().numpy()[:, ::-1],
        lambda z: z.requires_grad_(),
    ],
)
def test_residuals_in_any_form_count_by_their_modulus(form):
    opt = HilbertCBO(EuclideanBasis(2), init=SWARM, seed=0)
    assert opt.tell(Terms(residuals=form(SWARM * (3 + 4j)))) == 25 * (1 + 9) / 2


@pytest.mark.parametrize(("part", "size"), [("residuals", 100_000), ("nonpositive", 10_000)])
def test_many_outputs_take_a_few_copies_of_their_table(part, size):
    objective = per_particle(lambda x: Terms(**{part: np.full(size, x[0])}))
    opt = HilbertCBO(EuclideanBasis(2), init=SWARM, seed=0)
    opt.step(objective)
    tracemalloc.start()
    try:
        opt.step(objective)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(SWARM) * size * 8
