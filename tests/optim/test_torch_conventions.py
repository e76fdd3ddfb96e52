import copy
import pickle
import warnings

import pytest
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, parametrize
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

from torchcbo import EuclideanBasis, HilbertCBO, SineBasis, vectorize


@pytest.fixture
def model():
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))


def loss(model):
    return (model(torch.eye(2)) - 1).square().mean()


@pytest.mark.parametrize(
    "space",
    [
        nn.Module.parameters,
        nn.Module.named_parameters,
        lambda m: [{"params": m[0].parameters(), "name": "in"}, {"params": m[2].parameters()}],
    ],
)
def test_the_usual_closure_sees_each_particle_and_leaves_the_consensus(method, model, space):
    opt = method(space(model), particles=6, scale=0.1, seed=0)
    assert isinstance(opt, torch.optim.Optimizer)
    assert opt.consensus.equal(parameters_to_vector(model.parameters()))
    swarm, seen = opt.ask(), []

    def closure():
        opt.zero_grad()
        seen.append(parameters_to_vector(model.parameters()))
        return loss(model)

    opt.step(closure)
    assert torch.stack(seen).equal(swarm)
    assert opt.consensus.equal(parameters_to_vector(model.parameters()))


def test_closures_with_only_optional_arguments_are_the_usual_kind(method):
    weights = torch.zeros(2)
    for closure in (lambda k=1: weights[k], lambda *args, **kwargs: weights[1].item()):
        opt = method([weights], particles=4, seed=0)
        assert opt.swarm[:, 1].min() == opt.step(closure)


def test_frozen_parameters_stay_fixed_and_plain_tensors_move(method, model):
    model[0].requires_grad_(False)
    frozen, plain = model[0].weight.clone(), torch.zeros(())
    opt = method([*model.parameters(), plain], particles=6, seed=0)
    opt.step(lambda: loss(model) + plain)
    assert opt.swarm.shape == (6, 5)
    assert model[0].weight.equal(frozen) and plain == opt.consensus[-1] != 0


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"lr": 0.5}, "differ in lr"),
        ({"weight_decay": 0.1}, "weight_decay"),
        ({"scale": -2.0}, "scale"),
        ({"maximise": True}, "did you mean 'maximize'"),
        ({"maximize": True}, "maximize"),
    ],
)
def test_a_group_option_that_cannot_be_honoured_is_refused(method, model, option, message):
    with pytest.raises(ValueError, match=message):
        method([{"params": model[0].parameters()}, {"params": model[2].parameters(), **option}])


def test_later_changes_that_cannot_be_honoured_are_refused(method, model):
    opt = method([{"params": model[0].parameters()}, {"params": model[2].parameters()}])
    with pytest.raises(ValueError, match="after construction"):
        opt.add_param_group({"params": [torch.zeros(1)]})
    opt.param_groups[1]["lr"] = 0.5
    with pytest.raises(ValueError, match="differ in lr"):
        opt.step(lambda: loss(model))


def test_a_scheduler_sets_the_time_step():
    opt = HilbertCBO(EuclideanBasis(1), init=[[0.0], [1.0]], lr=0.5, sigma=0.0)
    scheduler = lr_scheduler.ExponentialLR(opt, 0.5)
    for _ in range(3):
        opt.tell([0, 1])
        scheduler.step()
    assert opt.swarm[1] == (1 - 1 / 2) * (1 - 1 / 4) * (1 - 1 / 8)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda opt: lr_scheduler.CosineAnnealingLR(opt, 6),
        lambda opt: lr_scheduler.LambdaLR(opt, lambda step: step / 8),
        lambda opt: lr_scheduler.OneCycleLR(opt, 0.5, total_steps=9, cycle_momentum=False),
        lambda opt: lr_scheduler.ReduceLROnPlateau(opt, "max", patience=0),
    ],
)
def test_schedulers_change_the_run_without_a_warning(method, bowl, schedule):
    opt, plain = (method(SineBasis(3), particles=8, seed=0) for _ in range(2))
    scheduler = schedule(opt)
    with warnings.catch_warnings(action="error"):
        for step in range(8):
            opt.tell(bowl(opt.ask()))
            plain.step(bowl)
            scheduler.step(*[-step][: isinstance(scheduler, lr_scheduler.ReduceLROnPlateau)])
    assert opt.swarm.isfinite().all() and not opt.swarm.equal(plain.swarm)


def test_hooks_run_once_around_step_tell_and_the_state_dict(method, bowl):
    opt, calls = method(SineBasis(3), particles=4), []
    opt.register_step_pre_hook(lambda o, *_: calls.append(("pre", o.steps)))
    opt.register_step_post_hook(lambda o, *_: calls.append(("post", o.steps)))
    opt.register_state_dict_post_hook(lambda _, saved: calls.append(saved["format"]))
    opt.register_load_state_dict_pre_hook(lambda *_: calls.append("loading"))
    opt.register_load_state_dict_post_hook(lambda _: calls.append("loaded"))
    opt.step(closure=bowl)
    opt.tell(bowl(opt.ask()))
    opt.load_state_dict(opt.state_dict())
    assert calls == [("pre", 0), ("post", 1), ("pre", 1), ("post", 2), 3, "loading", "loaded"]


def test_global_hooks_and_the_profiler_see_a_step(method, bowl):
    opt, calls = method(SineBasis(3), particles=4), []
    with register_optimizer_step_post_hook(lambda o, *_: calls.append(o.steps)):
        opt.step(bowl)
    with torch.autograd.profiler.profile() as profile:
        opt.step(bowl)
    assert calls == [1]
    assert f"Optimizer.step#{method.__name__}.step" in [e.name for e in profile.function_events]


def test_zero_grad_clears_gradients(method, model):
    loss(model).backward()
    method(model.parameters()).zero_grad()
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alone_and_identically(method, model, bowl, clone):
    opt = method(model.parameters(), particles=6, bounds=(-2, 2), seed=0)
    lr_scheduler.StepLR(opt, 3)
    opt.register_step_post_hook(lambda *_: None)
    opt.step(lambda: loss(model))
    twin_model, twin = clone((model, opt))
    for _ in range(3):
        twin.step(lambda: loss(twin_model))
    assert opt.steps == 1
    for _ in range(3):
        opt.step(lambda: loss(model))
    assert twin.swarm.equal(opt.swarm) and twin_model[0].weight.equal(model[0].weight)

    opt = method(SineBasis(3), particles=6)
    assert clone(opt).step(bowl) == opt.step(bowl)


def test_backward_out_of_habit_is_explained(method, model):
    opt = method(model.parameters(), particles=4)
    with pytest.raises(RuntimeError, match=r"Drop the backward\(\) call"):
        opt.step(lambda: loss(model).backward())


def test_runs_under_inference_mode(method, bowl):
    opt, twin = (method(SineBasis(3), particles=6, seed=0) for _ in range(2))
    for step in range(6):
        with torch.inference_mode(step % 2 == 0):
            opt.step(bowl)
        twin.step(bowl)
    assert opt.swarm.equal(twin.swarm)


def test_autocast_does_not_reach_the_swarm(method, bowl):
    options = {"ess": 0.3} if method is HilbertCBO else {}
    opt, twin = (method([torch.zeros(3000)], particles=30, seed=0, **options) for _ in range(2))
    for _ in range(3):
        with torch.autocast("cpu"):
            opt.step(bowl)
        twin.step(bowl)
    assert opt.swarm.equal(twin.swarm)


def test_weights_cached_by_autocast_are_not_reused_for_another_particle(method, model):
    opt = method(model.parameters(), particles=6, seed=0)
    outputs = []
    with torch.autocast("cpu"):
        model(torch.eye(2))
        opt.step(lambda: outputs.append(model(torch.eye(2))) or outputs[-1].sum())
        after = model(torch.eye(2))
    assert len({tuple(output.flatten().tolist()) for output in outputs}) == 6
    with torch.autocast("cpu"):
        assert after.equal(model(torch.eye(2)))


def test_cached_parametrizations_are_not_reused_for_another_particle(method):
    layer = nn.Linear(1, 1, bias=False)
    parametrize.register_parametrization(layer, "weight", nn.Tanh())
    opt = method(layer.parameters(), particles=6, seed=0)
    expected = opt.swarm.min().tanh()
    with parametrize.cached():
        assert opt.step(lambda: layer.weight.sum()) == expected


@pytest.mark.parametrize("lr", [0.3, torch.tensor(0.3)])
@pytest.mark.filterwarnings("ignore:.*contraction")
def test_a_schedule_may_end_at_zero_but_not_below(method, bowl, lr):
    opt = method(SineBasis(3), particles=8, seed=0)
    opt.param_groups[0]["lr"] = copy.deepcopy(lr)
    scheduler = lr_scheduler.LinearLR(opt, end_factor=0.0)
    for _ in range(7):
        opt.step(bowl)
        scheduler.step()
    opt.param_groups[0]["lr"] = lr * -1e-16
    opt.load_state_dict(opt.state_dict())
    opt.step(bowl)
    assert opt.steps == 8
    opt.param_groups[0]["lr"] = lr * -1e-3
    with pytest.raises(ValueError, match="lr must be at least 0"):
        opt.step(bowl)


@pytest.mark.filterwarnings("ignore:.*duplicate parameters")
def test_a_repeated_parameter_is_optimized_and_saved_once(method, bowl, assert_same):
    a, b = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(3))
    opt, twin = (method([a, a, b], particles=6, seed=seed) for seed in (0, 1))
    opt.step(bowl)
    twin.load_state_dict(opt.state_dict())
    assert twin.swarm.shape == (6, 5)
    assert_same(twin.state_dict(), opt.state_dict())


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.device("meta")])
@pytest.mark.parametrize("space", [lambda: SineBasis(12), lambda: [torch.zeros(12)]])
def test_an_ambient_mode_leaves_no_trace(method, mode, space, assert_same):
    def energy(swarm):
        return (swarm - 1).square().sum(dim=1)

    plain, spaces = method(space(), particles=26, bounds=(-9, 9), seed=0), space()
    with mode():
        opt = method(spaces, particles=26, bounds=(-9, 9), seed=0)
    for step in range(12):
        opt.step(energy)
        with mode():
            opt.step(energy)
            if step == 3:
                opt.load_state_dict(opt.state_dict())
            if step == 6:
                opt = copy.deepcopy(opt)
        plain.step(energy), plain.step(energy)
    assert_same(opt.state_dict(), plain.state_dict())


def test_a_model_built_in_inference_mode_is_trained_outside_it(method):
    with torch.inference_mode():
        model = nn.Linear(2, 1)
    opt = method(model.parameters(), particles=6, seed=0)
    opt.step(lambda: loss(model))
    opt.step(vectorize(model, loss))
    assert opt.consensus.equal(parameters_to_vector(model.parameters()))


def test_a_closure_may_differentiate_by_the_swarm(method, assert_same):
    def slope(swarm):
        with torch.enable_grad():
            swarm.requires_grad_().square().sum().backward()
        return swarm.grad.abs().sum(dim=1)

    opt, twin = (method(SineBasis(3), particles=6, seed=0) for _ in range(2))
    for step in range(4):
        opt.tell(slope(opt.swarm)) if step % 2 else opt.step(slope)
        twin.step(lambda swarm: (2 * swarm).abs().sum(dim=1))
    assert_same(opt.state_dict(), twin.state_dict())
