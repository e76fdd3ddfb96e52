import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchcbo
from torchcbo import CosineBasis, Field, Unknowns, minimize

X = torch.linspace(0, 1, 9, dtype=torch.float64)
DISTRIBUTIONS = {
    "uniform": stats.uniform(1, 1),
    "loguniform": stats.loguniform(1e-30, 1e-9),
    "norm": stats.norm(3e9, 1e3),
    "lognorm": stats.lognorm(2, scale=1e-6),
    "expon": stats.expon(-1, 5),
    "beta": stats.beta(5, 2),
    "invgamma": stats.invgamma(2),
    "gumbel": stats.gumbel_r(),
    "array": stats.gamma([[1, 2, 30]], scale=[[1], [1e-4]]),
    "recent": stats.truncate(stats.Normal(mu=1, sigma=2), lb=0),
}


@pytest.mark.parametrize("law", DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_a_distribution_gives_the_start_the_width_and_the_limits(law):
    unknowns, (lower, upper) = Unknowns(n=law), law.support()
    rows = torch.tensor([0.0, -1, 1, -30, 30])[:, None].expand(-1, unknowns.dim)
    start, low, high, least, most = values = unknowns(rows)["n"].numpy()
    np.testing.assert_allclose(start, law.median())
    np.testing.assert_allclose(law.cdf(high) - law.cdf(low), 0.68, atol=0.08)
    assert np.all((lower <= least) & (most <= upper))
    torch.testing.assert_close(unknowns.project({"n": values[:3]}), rows[:3].double())


def test_each_kind_of_entry_arrives_in_its_own_form(dtype):
    field = Field(CosineBasis(3), mean=2.0, transform=torch.exp).to(dtype)
    unknowns = Unknowns(bases=-4, table=[[1.0, 0.0]], values=field.on(X), modes=field)
    point = unknowns.project({"table": [[3, 5]], "values": 1 + X * 0, "modes": [1, 2, 3]})
    values = unknowns(point.expand(7, 2, -1))
    assert {name: (v.shape[2:], v.dtype) for name, v in values.items()} == {
        "bases": ((), dtype),
        "table": ((1, 2), dtype),
        "values": ((9,), dtype),
        "modes": ((3,), dtype),
    }
    found = torch.cat([v[0, 0].flatten() for v in values.values()])
    assert found.tolist() == pytest.approx([-4, 3, 5, *[1] * 9, 1, 2, 3], rel=1e-4)


def test_the_values_of_a_field_still_pickle_without_its_mean():
    values = Field(CosineBasis(2), mean=lambda x: x).on(X)
    assert pickle.loads(pickle.dumps(values))([0, 0]).equal(X)


@pytest.mark.parametrize(
    "entry",
    [
        *(math.nan, [1, math.inf], [], "1", None, True, 1j, (0, 1), torch.nn.Identity()),
        *(stats.poisson(3), stats.Binomial(n=3, p=0.5), stats.multivariate_normal([0, 0])),
        *(stats.norm, stats.norm(0, -1), stats.norm(1, 1e-30), [stats.norm(), stats.norm()]),
    ],
)
def test_a_bad_entry_is_named(entry):
    with pytest.raises((TypeError, ValueError), match="culprit"):
        Unknowns(fine=1.0, culprit=entry)


@pytest.mark.parametrize("values", [{"n": 3}, {"n": math.nan}, {"m": 1}, {"slope": X}])
def test_what_has_no_coefficients_is_named(values):
    unknowns = Unknowns(n=stats.uniform(), slope=CosineBasis(2).on(X, derivative=1))
    with pytest.raises(ValueError, match=rf"\b{next(iter(values))}\b"):
        unknowns.project(values)


def test_an_answer_may_lie_on_a_limit_and_is_printed_and_logged_by_name():
    unknowns = Unknowns(ohms=1e6, low=stats.uniform(1, 1), high=stats.loguniform(1e-15, 1e-9))
    logged = {}

    class Writer:
        add_scalar = staticmethod(lambda tag, value, step: logged.update({tag: value}))
        add_figure = flush = staticmethod(lambda *arguments, **options: None)

    def cost(swarm):
        ohms, low, high = unknowns(swarm).values()
        return (ohms / 3e6 - 1) ** 2 + low - high.log()

    result = minimize(cost, unknowns, seed=0)
    found = [float(value) for value in unknowns(result.x).values()]
    assert result.success and found == pytest.approx([3e6, 1, 1e-9], rel=1e-5, abs=0)
    assert "high  1e-09" in str(pickle.loads(pickle.dumps(result)))
    opt = torchcbo.HilbertCBO(unknowns, particles=50, seed=0)
    with torchcbo.TensorBoardMonitor(opt, Writer()):
        opt.step(cost)
    assert logged["unknowns/ohms"] == unknowns(opt.consensus)["ohms"]


def test_a_simulator_its_record_and_its_errors_have_the_names(tmp_path):
    unknowns = Unknowns(rate=0.1, profile=CosineBasis(2).on(X))

    def simulate(values):
        assert type(values["rate"]) is float and values["profile"].shape == (9,)
        return 1 / values["rate"]

    swarm = unknowns.project({"rate": [0.1, 0.0]})
    with torchcbo.per_particle(simulate, values=unknowns, record=tmp_path / "runs") as simulator:
        with pytest.raises(RuntimeError, match=r"particle 1 \(rate=0\)"):
            simulator(swarm)
        first = simulator.runs()["input"][0]
    assert first["rate"] == 0.1 and type(first["rate"]) is float and not first["profile"].any()
