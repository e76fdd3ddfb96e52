import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcbo import AdaptiveCBO, EuclideanBasis, HilbertCBO, SineBasis
from torchcbo.optim.weights import gibbs_support, tempered_weights

quick = settings(derandomize=True, deadline=None, database=None, max_examples=60)
finite = st.floats(allow_nan=False, allow_infinity=False)
some_energies = st.lists(finite | st.just(math.inf), min_size=2, max_size=12).filter(
    lambda energies: min(energies) < math.inf
)
alphas = st.floats(min_value=0, allow_infinity=False)
fractions = st.floats(1e-3, 1)
pytestmark = pytest.mark.filterwarnings("ignore:.*non-finite")


@settings(quick, max_examples=300)
@given(some_energies, alphas, fractions)
def test_weights_are_finite_ordered_and_sum_to_one(energies, alpha, ess):
    energies = np.array(energies)
    gibbs = np.bincount(*gibbs_support(energies, alpha), minlength=len(energies))
    for weights in gibbs, tempered_weights(energies, ess * 12)[0]:
        assert (weights >= 0).all() and weights.sum() == pytest.approx(1)
        assert (np.diff(weights[energies.argsort()]) <= 1e-15).all()
        assert not weights[np.isinf(energies)].any()


@quick
@given(some_energies, alphas, st.none() | fractions)
def test_consensus_lies_in_the_hull(energies, alpha, ess):
    # The hull of the unit vectors is the simplex.
    size = len(energies)
    opt = HilbertCBO(EuclideanBasis(size), init=torch.eye(size), alpha=alpha, ess=ess, seed=0)
    opt.tell(energies)
    assert opt.consensus.min() >= 0 and float(opt.consensus.sum()) == pytest.approx(1)


@quick
@given(st.sampled_from([HilbertCBO, AdaptiveCBO]), some_energies, st.integers(0, 99))
def test_any_energies_leave_the_swarm_finite(method, energies, seed):
    opt = method(SineBasis(3), particles=len(energies), seed=seed)
    for shift in range(6):
        opt.tell(np.roll(energies, shift))
    assert opt.swarm.isfinite().all() and opt.consensus.isfinite().all()
    assert opt.best_energy == min(energies)


@quick
@given(
    st.sampled_from([HilbertCBO, AdaptiveCBO]),
    st.lists(
        st.tuples(st.floats(-50, 50), st.floats(0, 9) | st.just(math.inf)), min_size=1, max_size=12
    ),
    st.floats(1e-3, 1e3),
    st.integers(2, 9),
    st.integers(0, 99),
)
def test_bounds_hold_and_best_energy_is_the_objective_at_best(method, box, scale, particles, seed):
    lower, width = torch.tensor(box, dtype=torch.float64).T
    upper = lower + width

    def energy(swarm):
        assert ((lower <= swarm) & (swarm <= upper)).all()
        return (swarm.abs() + (3 * swarm).sin()).amax(dim=1)

    opt = method(
        SineBasis(len(box)), particles=particles, scale=scale, bounds=(lower, upper), seed=seed
    )
    for _ in range(12):
        opt.step(energy)
        energy(opt.consensus[None])
    assert float(opt.best_energy) == pytest.approx(float(energy(opt.best[None])), rel=1e-14)
