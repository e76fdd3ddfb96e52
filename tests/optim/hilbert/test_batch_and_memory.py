import math

import pytest

from torchcbo import EuclideanBasis, HilbertCBO, Terms
from torchcbo.optim.errors import AllFailedError
from torchcbo.optim.handle import Run
from torchcbo.optim.hilbert.scheme import HilbertScheme

pytestmark = pytest.mark.filterwarnings("ignore:.*non-finite")


@pytest.mark.parametrize("size", [2, 5, 7, 9, 10])
def test_each_pass_takes_every_particle_once_in_full_batches(size, bowl, rows_asked):
    opt, taken = HilbertCBO(EuclideanBasis(2), particles=10, batch=size), []
    for _ in range(20):
        rows = rows_asked(opt)
        assert len(set(rows)) == size and rows == rows_asked(opt)
        taken += rows
        opt.step(bowl)
    passes = [tuple(taken[first : first + 10]) for first in range(0, len(taken), 10)]
    assert all(sorted(rows) == list(range(10)) for rows in passes)
    assert len(set(passes)) == len(passes)


def test_a_failed_batch_moves_nobody_and_a_failed_swarms_worth_stops(bowl):
    opt = HilbertCBO(EuclideanBasis(2), particles=9, batch=3)
    for _ in range(2):
        opt.step(bowl)
        swarm, consensus = opt.swarm.clone(), opt.consensus
        for _ in range(2):
            asked = opt.ask()
            assert opt.tell([math.nan] * 3) == math.inf
            assert not opt.ask().equal(asked)
        assert opt.swarm.equal(swarm) and opt.consensus.equal(consensus)
    with pytest.raises(AllFailedError):
        opt.tell([math.nan] * 3)
    assert opt.failures == 12


def test_a_memory_carries_a_run_through_failed_swarms_but_not_for_ever():
    opt = HilbertCBO(EuclideanBasis(1), init=[[0.0], [1.0]], lr=1.0, sigma=0.0, memory=True)
    with pytest.raises(AllFailedError):
        opt.tell([math.nan] * 2)
    opt.tell([math.nan, 3.0])
    for _ in range(9):
        opt.tell([math.nan] * 2)
    assert opt.swarm.tolist() == [[1.0], [1.0]]
    assert not Run(opt).status().converged
    with pytest.raises(AllFailedError):
        opt.tell([math.nan] * 2)


def test_the_memory_is_ranked_by_the_merit_of_each_step(monkeypatch):
    def penalized(_, evaluation):
        return evaluation.ranked_by(evaluation.energies + weight * evaluation.violations)

    monkeypatch.setattr(HilbertScheme, "ranked", penalized)
    opt = HilbertCBO(EuclideanBasis(1), init=[[0.0], [8.0]], lr=0.5, sigma=0.0, memory=True)
    weight = 1.0  # the first particle leads by cheating
    opt.tell(Terms([-5.0, 0.0], zero=[1.0, 0.1]))
    assert opt.consensus.item() == 0
    weight = 10.0  # now the second one's old point is best, though it has moved on to 4
    opt.tell(Terms([9.0, 9.0], zero=[1.0, 1.0]))
    assert opt.consensus.item() == 8
    weight = 100.0  # and that gives way to its new point, of higher energy
    opt.tell(Terms([9.0, 3.0], zero=[1.0, 0.0]))
    assert opt.consensus.item() == 6
