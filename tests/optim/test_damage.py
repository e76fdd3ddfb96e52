"""Every key of a checkpoint is damaged in turn, in every phase of either optimizer.

Plain damage is refused with nothing changed. A state that is merely odd, or of format 1, may load,
but must then go on without an error.
"""

import itertools
import math
import os
from pathlib import Path

import pytest
import torch

from torchcbo import AdaptiveCBO, EuclideanBasis, HilbertCBO, SineBasis, Terms, minimize, schema
from torchcbo.driver.archive import Archive
from torchcbo.optim.snapshot import State

pytestmark = pytest.mark.filterwarnings("ignore")

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"
REMOVED = object()


def bowl(x):
    return (x - 0.5 ** torch.arange(x.shape[1])).square().sum(dim=1)


def curved(x):
    offsets = x - 1 / torch.arange(1, x.shape[1] + 1)
    return offsets.cumsum(dim=1).cosh().sum(dim=1)


def stiff_circle(x):
    return 1e6 * (x.square().sum(dim=1) - 1) ** 2 + x[:, 0]


def fit(x):
    return Terms(residuals=(x - 1 / torch.arange(1, x.shape[1] + 1)).cumsum(dim=1).sinh())


def rounded_fit(x):
    return Terms(residuals=(fit(x).residuals + 1).round(decimals=5) - 1.01)


def constrained(x):
    return Terms(curved(x), zero=x.square().sum(dim=1) - 1, nonpositive=x[:, :2] - 0.6)


def adaptive(basis, **options):
    return lambda: AdaptiveCBO(basis, seed=0, **options)


def hilbert(**options):
    return lambda: HilbertCBO(SineBasis(3), particles=8, seed=0, **options)


# What builds the optimizer, its objective, and how many steps show all its phases.
RUNS = {
    "hilbert": (hilbert(bounds=(-2, 2)), bowl, 2),
    "variants": (hilbert(batch=4, memory=True, kernel_width=1.0), constrained, 3),
    "given": (adaptive(SineBasis(3), init=torch.eye(3).double()), bowl, 2),
    "survey": (adaptive(SineBasis(40), particles=10), lambda x: (x - 0.01).abs().sum(1), 40),
    "valley": (adaptive(EuclideanBasis(2), init=[0.0, 1.0], scale=1e-4), stiff_circle, 70),
    "drift": (adaptive(SineBasis(20), bounds=(-3, 3)), curved, 30),
    "wide": (adaptive(EuclideanBasis(321), scale=0.1), bowl, 36),
    "large": (lambda: AdaptiveCBO([torch.ones(2**15 + 1)], particles=4, seed=0), bowl, 2),
    "residuals": (adaptive(SineBasis(12)), fit, 40),
    "rounded": (adaptive(SineBasis(10)), rounded_fit, 24),
    "constraints": (adaptive(SineBasis(12), bounds=(-3, 3)), constrained, 40),
}


def leaves(data, path=()):
    """Every key of a nest of dicts and lists, with its value."""
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield (*path, key), value
        if isinstance(value, dict | list):
            yield from leaves(value, (*path, key))


def is_read(path):
    """Torch's numbers for the parameters are never read, and its generator checks its own state."""
    return "params" not in path and path != ("generator", "state")


def is_scheme(path):
    return "scheme" in path or path[0] == "revisable"


def changed(data, path, value):
    """A copy of `data` with another value at `path`."""
    data, (key, *rest) = data.copy(), path
    if rest or value is not REMOVED:
        data[key] = changed(data[key], rest, value) if rest else value
    else:
        del data[key]
    return data


def plain_damage(value):
    yield REMOVED
    yield 7 if isinstance(value, str) else "seven"
    if isinstance(value, torch.Tensor):
        yield value[None]
        yield value.to(torch.int16)


def oddities(value):
    """Values that may be of the right type, but contradict the rest of the state."""
    if value is not None:
        yield None
    if isinstance(value, bool):
        yield not value
    elif isinstance(value, int):
        yield from {0, value + 1} - {value}
    elif isinstance(value, torch.Tensor):
        for axis, length in enumerate(value.shape):
            if length:
                yield value.narrow(axis, 0, length - 1)


def states_of(name):
    """The states of a run in which a new combination of parts is present."""
    (build, energy, steps), seen = RUNS[name], set()
    opt = build()
    for _ in range(steps):
        state = opt.state_dict()
        parts = tuple(
            (path, value) for path, value in leaves(state) if isinstance(value, str | None)
        )
        if parts not in seen:
            seen.add(parts)
            yield state
        opt.step(energy)


def describe(path, value):
    shown = tuple(value.shape) if isinstance(value, torch.Tensor) else value
    return f"{'.'.join(map(str, path))}: {'removed' if value is REMOVED else shown}"


def mishaps(attempt, state, edits, may_load):
    """What went wrong, for each edit. `attempt` loads a state, and returns what goes on from it."""
    for path, value in edits:
        try:
            try:
                go_on = attempt(changed(state, path, value))
            except ValueError as error:
                assert "checkpoint" in str(error) or "resume" in str(error), error
                continue
            assert may_load, "it loaded"
            go_on()
        except Exception as error:
            yield f"{describe(path, value)}: {error!r}"


def stepping(opt, energy, steps=2):
    def attempt(state):
        opt.load_state_dict(state)
        return lambda: [opt.step(energy) for _ in range(steps)]

    return attempt


def test_the_runs_show_every_kind_of_record():
    found = {
        value
        for state in itertools.chain.from_iterable(map(states_of, RUNS))
        for path, value in leaves(state)
        if path[-1] == "kind"
    }
    old = {"resumed", "wide cloud"}  # only files of earlier releases lead to these
    assert found == {kind for kind, _ in schema.describe(State, revisable=True)} - old


@pytest.mark.parametrize("name", RUNS)
def test_plain_damage_is_refused_with_nothing_changed(name, assert_same):
    opt, tried, faults = RUNS[name][0](), set(), []
    before = opt.state_dict()
    for state in states_of(name):
        new = {(path, type(value)): value for path, value in leaves(state) if is_read(path)}
        edits = [(k[0], bad) for k, v in new.items() if k not in tried for bad in plain_damage(v)]
        # Older files lack this key.
        edits = [(path, bad) for path, bad in edits if path[-1] != "absolute" or bad is not REMOVED]
        faults += mishaps(stepping(opt, None), state, edits, may_load=False)
        tried |= new.keys()
    assert not faults, "\n".join(faults)
    assert_same(opt.state_dict(), before)


@pytest.mark.parametrize("name", RUNS)
def test_an_odd_state_is_refused_or_goes_on(name):
    (build, energy, _), tried, faults = RUNS[name], set(), []
    for state in states_of(name):
        new = {(path, type(value)): value for path, value in leaves(state) if is_scheme(path)}
        edits = [(k[0], odd) for k, v in new.items() if k not in tried for odd in oddities(v)]
        faults += mishaps(stepping(build(), energy), state, edits, may_load=True)
        tried |= new.keys()
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("name", RUNS)
def test_a_whole_state_resumes_bit_for_bit_after_every_step(name, assert_same):
    build, energy, steps = RUNS[name]
    unbroken, resumed = build(), build()
    for _ in range(steps):
        saved, resumed = resumed.state_dict(), build()
        resumed.load_state_dict(saved)
        unbroken.step(energy)
        resumed.step(energy)
    assert_same(resumed.state_dict(), unbroken.state_dict())


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("hilbert", lambda: HilbertCBO(SineBasis(4))),
        ("adaptive", adaptive(SineBasis(20), bounds=(-9, 9))),
        ("adaptive-wide", adaptive(EuclideanBasis(321).float())),
    ],
)
def test_damage_to_format_1_is_refused_or_harmless(name, build):
    state = torch.load(FORMAT_1 / f"{name}.pt", weights_only=True)
    edits = [(path, bad) for path, value in leaves(state) for bad in plain_damage(value)]
    faults = list(mishaps(stepping(build(), bowl, steps=2), state, edits, may_load=True))
    assert not faults, "\n".join(faults)


@pytest.fixture
def search(tmp_path, monkeypatch):
    """Resumes `minimize` from given contents, and returns the contents that it left."""
    monkeypatch.setattr(os, "fsync", lambda file: None)
    path = tmp_path / "search.pt"

    def run(contents, budget):
        if contents is not None:
            torch.save(contents, path)
        options = {"scale": 2.0, "seed": 0, "max_evaluations": budget, "checkpoint": path}
        minimize(bowl, SineBasis(4), **options)
        return Archive(path).read()

    return run


def resuming(search, budget):
    def attempt(contents):
        search(contents, budget)
        return lambda: None

    return attempt


def own_keys(contents):
    """Those outside the optimizer's state dict. A purpose that has no count was never served."""
    return [
        (path, value)
        for path, value in leaves(contents)
        if (path[0] in ("record", "revisable") or len(path) == 1 + (path[0] == "counts"))
        and path != ("revisable", "sequel")
    ]


@pytest.mark.parametrize("damage", [plain_damage, oddities])
def test_the_record_of_a_search_is_checked_with_a_poll_under_way(search, damage):
    for budget in range(62, 1_000, 8):
        contents = search(None, budget)
        if (poll := contents["revisable"]["stage"])["kind"] == "poll" and len(poll["steps"]) > 1:
            break
    assert math.isnan(poll["rises"][-1].sum())
    edits = [(path, bad) for path, value in own_keys(contents) for bad in damage(value)]
    faults = list(mishaps(resuming(search, budget + 30), contents, edits, damage is oddities))
    assert not faults, "\n".join(faults)


def test_damage_to_a_search_of_format_1_is_refused_or_harmless(search):
    contents = torch.load(FORMAT_1 / "minimize.pt", weights_only=True)
    edits = [(path, bad) for path, value in own_keys(contents) for bad in plain_damage(value)]
    faults = list(mishaps(resuming(search, 150), contents, edits, may_load=True))
    assert not faults, "\n".join(faults)
