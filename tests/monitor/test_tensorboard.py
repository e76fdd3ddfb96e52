import math
import random

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from torchcbo import (
    AdaptiveCBO,
    AnisotropicNoise,
    DirectSum,
    EuclideanBasis,
    HilbertCBO,
    SineBasis,
    TensorBoardMonitor,
    TensorProductBasis,
    Terms,
    TraceClassNoise,
    minimize,
    vectorize,
)
from torchcbo.monitor import tensorboard


def read(folder):
    """The scalars in the event files, as {tag: {step: value}}, and the steps of the figures."""
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()
    tags = events.Tags()
    scalars = {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in tags["scalars"]}
    return scalars, [e.step for tag in tags["images"] for e in events.Images(tag)]


def logged(opt, energy, folder, steps=3, **options):
    with TensorBoardMonitor(opt, folder, **options):
        for _ in range(steps):
            opt.step(energy)
    return read(folder)


@pytest.mark.parametrize("sign", [1, -1])
def test_event_files_hold_the_runs_values(method, bowl, sign, tmp_path):
    opt = method(SineBasis(4), particles=10, maximize=sign < 0, seed=0)
    with TensorBoardMonitor(opt, tmp_path, minimum=sign * 2, every=2):
        for _ in range(6):
            opt.step(lambda x: sign * (2 + bowl(x)))
    at_consensus, at_best = bowl(torch.stack([opt.consensus, opt.best])).tolist()
    expected = {
        "swarm/variance": float(opt.variance),
        "swarm/failures": 0,
        "energy/consensus": sign * (2 + at_consensus),
        "energy/best": sign * (2 + at_best),
        "gap/consensus": at_consensus,
        "gap/best": at_best,
        "log10/variance": math.log10(opt.variance),
        "log10/gap_best": math.log10(at_best),
        "hyperparameters/lr": opt.param_groups[0]["lr"],
    }
    assert opt.evaluations == 60
    opt.step(bowl)
    scalars, figures = read(tmp_path)
    assert {tag: scalars[tag][6] for tag in expected} == pytest.approx(expected, rel=1e-6)
    assert list(scalars["swarm/effective_size"]) == [2, 4, 6]
    assert figures == [2, 6]


def test_a_networks_log_shows_how_many_draws_moved_it_and_how_far(tmp_path):
    weights = torch.ones(400)
    opt = AdaptiveCBO([weights], maximize=True)
    scalars, _ = logged(opt, lambda x: torch.arange(float(len(x))), tmp_path, steps=1)
    assert scalars["energy/median"][1] == 12.5
    assert scalars["swarm/distance_moved"][1] == pytest.approx(float((weights - 1).norm()))
    # Weights that rise evenly from the middle rank are worth three quarters of the 25 draws.
    assert scalars["swarm/effective_size"][1] == pytest.approx(0.75 * 25, rel=0.01)


def test_the_violation_is_logged_for_constrained_problems_only(method, tmp_path):
    opt = method(EuclideanBasis(2), particles=6, seed=0)
    scalars, _ = logged(opt, lambda x: Terms(x[:, 0], zero=x[:, 1] - 50), tmp_path / "a", steps=1)
    assert scalars["violation/best"][1] == pytest.approx(50 - float(opt.best[1]))
    assert scalars["log10/violation_best"][1] == pytest.approx(math.log10(50 - opt.best[1]))
    assert scalars["violation/consensus"][1] == pytest.approx(abs(50 - float(opt.consensus[1])))
    opt = method(EuclideanBasis(2), particles=6, seed=0)
    scalars, _ = logged(opt, lambda x: Terms(residuals=x), tmp_path / "b", steps=1)
    assert not [tag for tag in scalars if "violation" in tag]


def test_variance_bound_is_the_corollarys(bowl, tmp_path):
    opt = HilbertCBO(EuclideanBasis(1), init=[[0.0], [3.0]], lr=0.5, sigma=0.5, alpha=0.0, seed=0)
    scalars, _ = logged(opt, bowl, tmp_path)
    shrink = 1 - 0.5 * (2 - 0.5 - 0.25)
    assert scalars["swarm/variance_bound"] == {n + 1: 2 * 9 * shrink**n for n in range(3)}
    assert scalars["swarm/effective_size"][3] == 2


@pytest.mark.filterwarnings("ignore:.*contraction")
@pytest.mark.parametrize(
    "options",
    [{"noise": TraceClassNoise([1], common=False)}, {"noise": AnisotropicNoise(1)}, {"sigma": 2}],
)
def test_no_variance_bound_outside_the_theorem(bowl, options, tmp_path):
    scalars, _ = logged(HilbertCBO([torch.zeros(1)], **options), bowl, tmp_path)
    assert "swarm/variance" in scalars and "swarm/variance_bound" not in scalars


def test_adaptive_logs_its_active_dimension_and_step_size(bowl, tmp_path):
    scalars, _ = logged(AdaptiveCBO(SineBasis(64), seed=0), bowl, tmp_path, steps=60, every=3)
    active = list(scalars["swarm/active_dimension"].values())
    assert active == sorted(active) and active[0] < active[-1] <= 64
    assert min(scalars["swarm/step_size"].values()) > 0


@pytest.mark.filterwarnings("ignore:.*non-finite")
def test_tell_is_logged_without_the_consensus_energy_to_a_writer_left_open(method, tmp_path):
    opt = method([torch.zeros(2)], particles=4)
    with SummaryWriter(tmp_path) as writer:
        with TensorBoardMonitor(opt, writer):
            opt.tell([4, 3, math.nan, 5])
        assert writer.file_writer is not None
    scalars, _ = read(tmp_path)
    assert scalars["energy/best"] == {1: 3} and scalars["swarm/failures"] == {1: 1}
    assert "energy/consensus" not in scalars and "gap/best" not in scalars


@pytest.mark.parametrize("batched", [False, True])
def test_monitoring_changes_neither_run_nor_model_nor_generators(
    method, batched, tmp_path, assert_same
):
    def run(folder):
        torch.manual_seed(0), np.random.seed(0), random.seed(0)
        model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Dropout())
        if not batched:  # another kind of buffer that a forward pass changes
            nn.utils.parametrizations.spectral_norm(model[0])
        opt = method(model.parameters(), particles=6, seed=0)

        def loss(net):
            return net(torch.randn(5, 2)).square().mean() + np.random.rand() + random.random()

        monitor = folder and TensorBoardMonitor(opt, folder)
        for _ in range(4):
            opt.step(vectorize(model, loss) if batched else lambda: loss(model))
        if monitor:
            monitor.close()
        return opt.state_dict(), dict(model.state_dict()), torch.get_rng_state()

    assert_same(run(tmp_path), run(None))
    assert len(read(tmp_path)[0]["energy/consensus"]) == 4


def test_an_objective_that_fails_on_the_consensus_does_not_end_the_run(tmp_path):
    opt = HilbertCBO([torch.zeros(2)], particles=4)
    with pytest.warns(RuntimeWarning, match="on the consensus"):
        scalars, _ = logged(opt, lambda x: x.view(4, 2).sum(1), tmp_path)
    assert len(scalars["energy/best"]) == 3


@pytest.mark.parametrize(
    "basis",
    [
        *(SineBasis(modes) for modes in (1, 2, 3)),
        EuclideanBasis(1),
        TensorProductBasis(SineBasis(1), SineBasis(2)),
        DirectSum(SineBasis(2), EuclideanBasis(1)),
    ],
)
def test_small_bases_are_drawn_and_the_monitor_keeps_to_the_bounds(method, basis, tmp_path):
    def energy(swarm):
        assert ((swarm >= 9.9) & (swarm <= 10.1)).all()
        return swarm.sum(dim=1)

    opt = method(basis, particles=5, bounds=(9.9, 10.1), seed=0)
    scalars, figures = logged(opt, energy, tmp_path, steps=1)
    assert figures == list(scalars["energy/consensus"]) == [1]


@pytest.mark.parametrize("budget", [None, 400])
def test_minimize_logs_within_its_budget_and_gives_the_same_answer(bowl, budget, tmp_path):
    rows = []

    def energy(swarm):
        rows.append(len(swarm))
        return bowl(swarm)

    options = {"max_evaluations": budget, "seed": 0}
    result = minimize(energy, SineBasis(3), log_dir=tmp_path, minimum=0, **options)
    assert result.x.equal(minimize(bowl, SineBasis(3), **options).x)
    assert result.nfev == sum(rows) <= (budget or math.inf)
    scalars, _ = read(tmp_path)
    assert len(scalars["gap/best"]) == result.nit and result.nit in scalars["gap/consensus"]


@pytest.mark.parametrize("options", [{"every": 0}, {"minimum": math.nan}, {"log_dir_or_writer": 3}])
def test_bad_arguments_are_named(options, tmp_path):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        TensorBoardMonitor(HilbertCBO(SineBasis(2)), **{"log_dir_or_writer": tmp_path, **options})


@pytest.mark.parametrize("reopened", [False, True])
def test_steps_that_a_resume_takes_back_are_hidden(bowl, reopened, tmp_path):
    opt = HilbertCBO([torch.zeros(3)], particles=4)
    monitor = TensorBoardMonitor(opt, tmp_path)
    for step in range(5):
        opt.step(bowl)
        if step == 1:
            saved = opt.state_dict()
    if reopened:
        monitor.close()
        (first,) = tmp_path.iterdir()  # files are read by name, which holds only whole seconds
        first.rename(tmp_path / "events.out.tfevents.0")
    opt.load_state_dict(saved)
    with TensorBoardMonitor(opt, tmp_path) if reopened else monitor:
        opt.step(bowl), opt.step(bowl)
    events = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload()
    assert [event.step for event in events.Tensors("energy/best")] == [1, 2, 3, 4]


def test_a_figure_that_fails_is_left_out_with_one_warning(bowl, tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "plot_function", lambda *_, **__: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError") as caught:
        scalars, figures = logged(HilbertCBO(SineBasis(2), particles=4), bowl, tmp_path, steps=5)
    assert (len(caught), len(scalars["energy/best"]), figures) == (1, 5, [])


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1
        return x


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("wrap", [lambda model: model, torch.jit.script])
def test_buffers_that_are_scripted_or_replaced_are_put_back(wrap, tmp_path):
    model = wrap(nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), Counting()))
    opt = HilbertCBO(model.parameters(), particles=4)
    scalars, _ = logged(opt, lambda: model(torch.eye(2)).sum(), tmp_path, steps=1)
    buffers = model.state_dict()
    assert buffers["1.num_batches_tracked"] == buffers["2.calls"] == 4
    assert "energy/consensus" in scalars


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("size", "sign"), [(5, 1), (400, -1)])
def test_the_smoothed_energy_is_the_consensuss_and_not_the_luckiest_batch(
    size, sign, told, bowl, tmp_path
):
    opt, rows = AdaptiveCBO([torch.ones(size)], maximize=sign < 0, seed=0), []

    def energy(swarm):  # a minibatch shifts all particles alike
        rows.append(len(swarm))
        return sign * (bowl(swarm) / size + 0.3 * torch.randn(()))

    with TensorBoardMonitor(opt, tmp_path, minimum=0.0, every=50):
        for _ in range(200):
            opt.tell(energy(opt.ask())) if told else opt.step(energy)
    scalars, truth = read(tmp_path)[0], float(bowl(opt.consensus[None])) / size
    assert sum(rows) == opt.evaluations + (0 if told else 4)
    assert scalars["gap/smoothed"][200] == pytest.approx(truth, abs=0.3)  # four standard errors
    assert scalars["energy/smoothed"][200] == sign * scalars["gap/smoothed"][200]
    assert scalars["gap/best"][200] < truth - 0.3
