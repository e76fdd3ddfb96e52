import numpy as np
import pytest

from torchcbo.optim.adaptive.detectors.control import Control, Spare
from torchcbo.optim.scheme import Status


def bowl(x):
    return 1 + ((x - 0.5) ** 2).sum(axis=1)


@pytest.fixture
def judge(read):
    """Shows a control some swarms about a centre that stays put. Returns the last move."""

    def run(control, energy, steps, width=1.0):
        for _ in range(steps):
            spare = 0.5 if control.spare is Spare.PROBE else 0.0
            move = control.judge(read(energy, width * control.zoom, spare), 4, lr=1.0)
        return move

    return run


def test_probes_find_a_parabola_in_a_bowl_and_none_at_a_kink(judge):
    smooth, kinked = Control(), Control()
    judge(smooth, bowl, 4)
    judge(kinked, lambda x: np.abs(x).sum(axis=1) + x[:, 0] / 2, 4)
    assert smooth.parabolas >= 2 and kinked.parabolas == 0


def test_the_decisions_are_those_for_a_scaled_and_shifted_objective(judge):
    plain, changed = judge(Control(), bowl, 5), judge(Control(), lambda x: 1e-9 * (bowl(x) - 7), 5)
    assert plain.selection is not None and np.array_equal(plain.weights, changed.weights)


@pytest.mark.parametrize("shared", [False, True])
def test_a_shared_minibatch_is_told_from_noise_in_each_particle(judge, rng, shared):
    control = Control()
    judge(control, lambda x: bowl(x) + 0.01 * rng.normal(size=1 if shared else len(x)), 8)
    assert control.randomness.seen and (control.randomness.within_step == 0) == shared


@pytest.mark.parametrize("announced", [False, True])
def test_a_change_of_the_merit_is_randomness_only_if_unannounced(judge, announced):
    control = Control()
    for offset in range(8):
        judge(control, lambda x, offset=offset: bowl(x) + offset, 1)
        control.shift(1.0 * announced)
    assert control.randomness.seen != announced


def test_the_status_waits_for_an_objective_that_has_varied(judge):
    control = Control()
    judge(control, lambda x: np.ones(len(x)), 80)
    assert control.status(collapsed=True) is Status.RUNNING
    control = Control()
    judge(control, bowl, 6)
    assert control.status(collapsed=False) is Status.RUNNING
    assert control.status(collapsed=True) is Status.CONTRACTED
    judge(control, lambda x: bowl(x + 0.5), 1, width=1e-7)
    assert control.status(collapsed=False) is Status.RESOLVED
