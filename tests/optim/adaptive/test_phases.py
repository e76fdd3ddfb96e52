"""What each phase does with its swarm, and which phase follows which."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torchcbo import AdaptiveCBO, EuclideanBasis, SineBasis, Terms, minimize
from torchcbo.optim.adaptive import scheme
from torchcbo.optim.adaptive.drift import Drift
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.given import Given
from torchcbo.optim.adaptive.survey import Survey
from torchcbo.optim.handle import Run
from torchcbo.optim.scheme import Status

pytestmark = pytest.mark.filterwarnings("ignore:.*non-finite")


def plain(dim=3, **options):
    return AdaptiveCBO(EuclideanBasis(dim), seed=0, **options)


def kinked(x):
    return (x - 0.5).abs().sum(dim=1)


def residuals(x):
    return Terms(residuals=x - 0.5)


def advance(opt, energy, until):
    """Step until the phase is of this kind, and return it."""
    while type(opt._scheme.phase) is not until:
        assert opt.steps < 200
        opt.step(energy)
    return opt._scheme.phase


def phases(opt, energy, steps):
    """The kinds of phase that a run passes through."""
    kinds = []
    for _ in range(steps):
        kinds.append(type(opt._scheme.phase))
        opt.step(energy)
    return [kind for kind, _ in itertools.groupby(kinds)]


def test_a_given_swarm_is_ranked_and_gibbs_steps_go_on_from_its_consensus():
    opt = plain(init=torch.eye(3, dtype=torch.float64))
    assert type(opt._scheme.phase) is Given
    opt.tell([1e9, math.nan, 5.0])
    first, failed, best = opt.consensus.tolist()
    assert failed == 0 < first < best and first + best == pytest.approx(1)
    assert type(opt._scheme.phase) is Gibbs
    torch.testing.assert_close(opt.swarm.mean(dim=0), opt.consensus)


def test_a_gibbs_swarm_is_mirrored_about_the_last_consensus():
    opt = plain()
    opt.step(kinked)
    rows = opt._scheme.phase.rows(opt._scheme.known)
    middles = (opt.swarm[rows["plus"]] + opt.swarm[rows["minus"]]) / 2
    torch.testing.assert_close(middles, opt.consensus.expand_as(middles))
    torch.testing.assert_close(opt.swarm[rows["centre"]][0], opt.consensus)


def test_a_gibbs_consensus_depends_only_on_the_ranks():
    opt, other = plain(), plain()
    opt.step(kinked)
    other.step(lambda x: kinked(x) ** 1.5)
    assert opt.consensus.equal(other.consensus) and opt.consensus.any()


@pytest.mark.parametrize("hidden", [0.0, 0.3])
def test_a_survey_holds_the_centre_and_opens_a_mode_only_if_it_slopes(hidden, monkeypatch):
    centre = torch.zeros(64, dtype=torch.float64)
    centre[0], centre[40] = 1.0, hidden

    def energy(x):
        return (x - centre).square().sum(dim=1)

    monkeypatch.setattr(scheme, "may_drift", lambda *_: False)
    opt = AdaptiveCBO(SineBasis(64), particles=10, seed=0)
    advance(opt, energy, Survey)
    cloud, before = opt._scheme.known.cloud, opt.consensus
    assert (opt.swarm == opt.swarm[0])[:, cloud.active].all()
    advance(opt, energy, Gibbs)
    torch.testing.assert_close(opt.consensus, before)
    assert phases(opt, energy, 60).count(Survey) > 0
    assert (40 in cloud.active) == bool(hidden)


def test_a_parabola_goes_to_the_drift_and_comes_back_solved(bowl):
    opt = plain()
    assert advance(opt, bowl, Drift) and opt.steps <= 4
    advance(opt, bowl, Gibbs)
    assert Run(opt).status() is Status.SOLVED and bowl(opt.consensus[None]) < 1e-20


@pytest.mark.parametrize("failing", [[0], [3, 11, 19]])
def test_rows_that_always_fail_do_not_keep_a_run_from_the_minimum(bowl, failing):
    opt = plain(8)
    advance(opt, bowl, Drift)
    for _ in range(100):
        opt.step(lambda x: bowl(x).index_fill(0, torch.tensor(failing), math.nan))
    assert opt.best_energy < 1e-6


def test_noise_and_a_learning_rate_of_zero_keep_the_drift_away(bowl):
    opt, drifting = plain(), 0
    for _ in range(100):  # a probe may find a parabola by chance
        opt.step(lambda x: bowl(x) + 10 * torch.randn(len(x)))
        drifting += type(opt._scheme.phase) is Drift
    assert drifting < 10
    opt = plain()
    opt.param_groups[0]["lr"] = 0.0
    assert phases(opt, bowl, 10) == [Gibbs] and not opt.consensus.any()


def test_residuals_go_to_the_drift_at_once_unless_the_run_is_patient():
    opt = plain()
    assert advance(opt, residuals, Drift) and opt.steps == 1
    advance(opt, residuals, Gibbs)
    assert Run(opt).status() is Status.SOLVED
    Run(opt).restart(26, replace(Run(opt).start, patient=True))
    assert phases(opt, lambda x: Terms(residuals=(9 * x).sin() + x), 3) == [Gibbs]


def test_no_drift_starts_on_an_objective_that_jumps_between_steps():
    opt, shifts = AdaptiveCBO(EuclideanBasis(60), seed=0), np.random.default_rng(0)
    phases = []
    for _ in range(40):
        shift = 1e3 * shifts.normal()  # as a minibatch does, it leaves each swarm a parabola
        opt.step(lambda x, shift=shift: (x - 1).square().sum(dim=1) + shift)
        phases.append(opt.state_dict()["revisable"]["adaptive"]["phase"]["kind"])
    assert set(phases[8:]) == {"gibbs"}


def test_a_drift_may_be_left_before_its_first_batch_is_whole(bowl):
    def stop_moving(opt):
        opt.param_groups[0]["lr"] = 0.0

    options = {"particles": 6, "max_evaluations": 60, "callback": stop_moving, "seed": 0}
    assert minimize(bowl, EuclideanBasis(30), **options).nit > 5


def test_a_drift_that_is_loaded_where_it_rounds_otherwise_goes_on():
    def valley(x):
        return Terms(residuals=torch.stack([10 * (x[:, 1] - x[:, 0] ** 2), 1 - x[:, 0]], dim=1))

    opt, resumed = plain(2), plain(2)
    for _ in range(3):
        opt.step(valley)
    saved = opt.state_dict()
    saved["revisable"]["adaptive"]["phase"]["run"]["start"]["x"] *= 1 + 1e-15
    resumed.load_state_dict(saved)
    assert resumed._scheme.phase.stale and resumed.swarm.equal(opt.swarm)
    advance(resumed, valley, Gibbs)
    assert resumed.best_energy < 1e-20
