"""Without a `scale`, `AdaptiveCBO` takes a plain vector's widths from its start or its box."""

import pytest
import torch

from torchcbo import AdaptiveCBO, DirectSum, EuclideanBasis, HilbertCBO, SineBasis, Terms, minimize

UNITS = torch.tensor([2.0**30, 2.0**-40, 1.0], dtype=torch.float64)


def widths(space, method=AdaptiveCBO, **options):
    return method(space, particles=2_000, seed=0, **options).swarm.std(dim=0)


def roughly(values):
    return pytest.approx(values, rel=0.1, abs=0)


def test_each_unknown_is_as_wide_as_its_start_is_large():
    shares = widths(EuclideanBasis(3), init=-UNITS) / UNITS
    assert ((shares > 0.1) & (shares < 1)).all()


def test_a_finite_box_is_searched_from_its_middle():
    swarm = AdaptiveCBO(EuclideanBasis(3), bounds=(UNITS, 3 * UNITS), particles=2_000).swarm / UNITS
    assert swarm.mean(dim=0).tolist() == roughly([2] * 3) and swarm.std(dim=0).min() > 0.3


@pytest.mark.parametrize("init", [None, 1.0])
def test_a_bound_of_1e20_is_no_width(init):
    assert widths(EuclideanBasis(3), init=init, bounds=(0, 1e20)).max() < 2


def test_a_scale_and_the_papers_first_swarm_keep_their_meaning():
    assert widths(EuclideanBasis(3), init=UNITS, scale=2.0).tolist() == roughly([2] * 3)
    assert widths(EuclideanBasis(3), HilbertCBO, init=UNITS).tolist() == roughly([1] * 3)


def test_only_the_plain_part_of_a_direct_sum_has_units():
    found = widths(DirectSum(SineBasis(2), EuclideanBasis(1)), init=[1e6] * 3)
    assert found[:2].tolist() == roughly([1, 0.5]) and found[2] > 1e5


@pytest.mark.parametrize("given", ["init", "bounds"])
@pytest.mark.parametrize("form", ["energy", "residuals"])
def test_a_change_of_units_changes_only_the_rounding(given, form):
    def search(units):
        def objective(x):
            misfit = (x / units).cumsum(dim=1).square() - torch.tensor([1, 4, 9])
            return misfit.square().sum(dim=1) if form == "energy" else Terms(residuals=misfit)

        start = {"init": 2 * units} if given == "init" else {"bounds": (units / 2, 3 * units)}
        return minimize(objective, EuclideanBasis(3), target=1e-16, seed=0, **start)

    plain, changed = search(torch.ones(3).double()), search(UNITS)
    assert changed.success and changed.nfev == pytest.approx(plain.nfev, rel=0.3)
    torch.testing.assert_close(changed.x / UNITS, plain.x)
