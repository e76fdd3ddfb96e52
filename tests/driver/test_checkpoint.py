import contextlib
import errno
import os
import random
import signal
import subprocess
import sys
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
import torch

from torchcbo import CosineBasis, HilbertCBO, SineBasis, Terms, TraceClassNoise, minimize
from torchcbo.driver import archive


@pytest.fixture
def path(tmp_path):
    return tmp_path / "folder" / "search.pt"


def test_stopping_and_resuming_gives_the_unbroken_result(method, bowl, path, assert_same):
    settings = {"lr": 0.4, "sigma": 0.5} if method is HilbertCBO else {}

    def search(**more):
        options = {"method": method, "particles": 8, "restarts": 1, "seed": 0, **settings}
        return minimize(bowl, SineBasis(3), **options, **more)

    def interrupt(opt):
        if opt.steps % 13 == 0:
            raise KeyboardInterrupt

    unbroken = search()
    assert unbroken.nfev > 8 * unbroken.nit + 3  # it restarted
    while "Interrupted" in (resumed := search(checkpoint=path, callback=interrupt)).message:
        pass
    assert_same(asdict(resumed), asdict(unbroken))
    assert_same(asdict(search(checkpoint=path)), asdict(unbroken))
    assert os.listdir(path.parent) == [path.name]


def test_a_larger_budget_carries_on_with_the_saved_generator(bowl, path, assert_same):
    minimize(bowl, SineBasis(20), max_evaluations=300, checkpoint=path, seed=5, scale=[2] * 20)
    longer = {"max_evaluations": 900, "scale": np.full(20, 2.0)}
    resumed = minimize(bowl, SineBasis(20), checkpoint=str(path), **longer)
    assert_same(asdict(resumed), asdict(minimize(bowl, SineBasis(20), seed=5, **longer)))


def test_a_noisy_objective_on_a_fresh_model_resumes(path):
    def search(budget):
        model = torch.nn.Linear(2, 1)

        def loss():
            return model(torch.randn(4, 2)).square().mean()

        options = {"particles": 6, "max_evaluations": budget, "checkpoint": path}
        return minimize(loss, model.parameters(), **options).history["best_energy"]

    first, second = search(22), search(52)
    assert second[:3] == first and len(second) == 8


KILLED = """
import os, sys, time, torch, torchcbo

def search(**options):
    energy = lambda x: (x - 0.3).abs().sum(dim=1) + (5 * x).sin().square().sum(dim=1)
    return torchcbo.minimize(energy, torchcbo.SineBasis(10), restarts=1, seed=0, **options)

def slowly(file):  # so that many a kill falls in the middle of a save
    time.sleep(0.01)

unbroken = search()
os.fsync = slowly
while sys.stdin.readline():  # forks spare each attempt the import of torch
    if not os.fork():
        print(os.getpid(), flush=True)
        resumed = search(checkpoint=sys.argv[1], callback=lambda opt: time.sleep(0.008))
        same = resumed.x.equal(unbroken.x) and repr(resumed) == repr(unbroken)
        os._exit(0 if same and resumed.history == unbroken.history else 3)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_killed_at_random_moments_it_resumes_to_the_unbroken_result(path, child_environment):

    moments, codes = random.Random(0), []
    with subprocess.Popen(
        [sys.executable, "-c", KILLED, path],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=child_environment,
        text=True,
    ) as parent:
        for attempt in range(7):
            print(file=parent.stdin, flush=True)
            child = int(parent.stdout.readline())
            if attempt < 6:
                time.sleep(moments.uniform(0, 0.25))
                with contextlib.suppress(ProcessLookupError):
                    os.kill(child, signal.SIGKILL)
            codes.append(int(parent.stdout.readline()))
    assert set(codes) == {-signal.SIGKILL, 0} and codes[-1] == 0


class Trap:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return os.mkdir, (str(self.marker),)


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    swarm = torch.load(path)["state_dict"]["state"][0]["scheme"]["swarm"]
    data[data.index(swarm.numpy().tobytes()) + 3] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:-200]), "truncated"),
        (lambda p: p.write_bytes(b""), "truncated"),
        (flip_a_byte, "corrupt"),
        (lambda p: torch.save(Trap(p.with_name("ran")), p), "not a checkpoint"),
        (lambda p: torch.save({**torch.load(p), "format": 4}, p), "format version 4.*Upgrade"),
        (lambda p: torch.save({**torch.load(p), "record": {}}, p), "damaged"),
        (lambda p: torch.save(torch.load(p)["state_dict"], p), "written with optimizer Adaptive"),
        (lambda p: torch.save(torch.nn.Linear(1, 1).state_dict(), p), "no format version"),
    ],
)
def test_a_bad_file_is_refused_and_left_alone(bowl, path, spoil, message):
    minimize(bowl, SineBasis(3), max_evaluations=100, checkpoint=path)
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        minimize(bowl, SineBasis(3), max_evaluations=200, checkpoint=path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"objective": lambda x: x.square().sum(dim=1)}, "this objective gives"),
        ({"objective": lambda x: (x - 50).log().sum(dim=1)}, "this objective gives nan"),
        ({"space": SineBasis(4)}, "dimension is 3"),
        ({"space": CosineBasis(3)}, "space is SineBasis"),
        ({"space": SineBasis(3).float()}, "dtype"),
        ({"method": HilbertCBO, "particles": 10}, "method is AdaptiveCBO"),
        ({"noise": TraceClassNoise([1, 2, 3])}, "noise"),
        ({"bounds": (-1, 1)}, "bounds"),
        ({"maximize": True}, "maximize"),
        ({"seed": 1}, "seed"),
    ],
)
def test_another_problems_checkpoint_is_refused_and_left_alone(bowl, path, change, message):
    call = {"objective": bowl, "space": SineBasis(3), "seed": 0, "checkpoint": path}
    minimize(**call, max_evaluations=100)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        minimize(**{**call, **change}, max_evaluations=200)
    assert path.read_bytes() == before


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_nearby_objective_is_told_apart_from_a_distant_start(path, noise):
    def search(centre, noise):
        def energy(swarm):
            return (swarm - centre).square().sum(dim=1) + noise * torch.randn(len(swarm))

        minimize(energy, SineBasis(4).float(), init=10.0, max_evaluations=900, checkpoint=path)

    search(1.0, noise)
    with pytest.raises(ValueError, match="another problem"):
        search(1.3, 0.0)


def constrained(limit=5.0, bump=0.0, noise=0.0, batch=0.0, tolerance=1e-3):
    def objective(x):
        energy = (x - 2).square().sum(dim=1) + noise * torch.randn(len(x))
        energy = energy + bump * (x.sum(dim=1) > 4) + batch * len(x)
        return Terms(energy, nonpositive=x.sum(dim=1) - limit + batch * len(x), tolerance=tolerance)

    return objective


@pytest.mark.parametrize("same", [{}, {"noise": 0.01}, {"batch": 1e-4}])
def test_a_change_that_shows_only_at_the_answer_is_refused(path, same):
    def search(**change):
        options = {"init": -300.0, "scale": 30.0, "max_evaluations": 600, "checkpoint": path}
        return minimize(constrained(**same, **change), SineBasis(3), seed=0, **options)

    first = search()
    changes = [{"limit": 4.0}, {"limit": 6.0}]
    for change in changes if "noise" in same else [*changes, {"bump": 0.5}]:
        with pytest.raises(ValueError, match="another problem: its best point had"):
            search(**change)
    assert search().nit == first.nit


def test_a_tolerance_that_the_answer_misses_is_refused(path):
    def search(tolerance):
        def objective(x):
            return Terms(x[:, 0].square(), zero=x[:, 1].square() + 0.01, tolerance=tolerance)

        return minimize(objective, SineBasis(2), max_evaluations=200, checkpoint=path, seed=0)

    assert search(0.5).violation <= 0.5 and search(0.6).violation <= 0.5
    with pytest.raises(ValueError, match="misses a constraint"):
        search(1e-3)


def continues(bowl, path):
    """Whether a search from the file goes on, where a new one would begin at step 1."""
    steps = []
    options = {"max_evaluations": 200, "callback": lambda opt: steps.append(opt.steps)}
    minimize(bowl, SineBasis(3), checkpoint=path, **options)
    return steps[0] > 1


@pytest.mark.parametrize("setting", [{"save.compute_crc32": False}, {"load.mmap": True}])
def test_torchs_settings_for_files_change_nothing(bowl, path, setting):
    config = pytest.importorskip("torch.utils.serialization.config", reason="new in torch 2.7")
    with config.patch(setting):
        minimize(bowl, SineBasis(3), max_evaluations=100, checkpoint=path)
        assert continues(bowl, path)
        assert torch.serialization.get_crc32_options() == setting.get("save.compute_crc32", True)
    flip_a_byte(path)
    with pytest.raises(ValueError, match="corrupt"):
        continues(bowl, path)


def test_a_file_that_was_saved_without_checksums_opens(bowl, path):
    minimize(bowl, SineBasis(3), max_evaluations=100, checkpoint=path)
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.load(path), path)
    finally:
        torch.serialization.set_crc32_options(True)
    assert continues(bowl, path)


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_a_link_is_written_through_and_the_file_keeps_its_mode(bowl, path, tmp_path):
    link = tmp_path / "link.pt"
    link.symlink_to(path)
    minimize(bowl, SineBasis(3), max_evaluations=100, checkpoint=link)
    path.chmod(0o600)
    assert continues(bowl, link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600


def test_an_objective_that_changes_folder_does_not_move_the_file(bowl, tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)

    def energy(swarm):
        os.chdir(tmp_path / "case")
        return bowl(swarm)

    minimize(energy, SineBasis(3), max_evaluations=100, checkpoint="search.pt")
    assert continues(bowl, tmp_path / "search.pt")


@pytest.mark.parametrize("step", ["os.fsync", "os.replace"])
def test_any_failure_to_save_warns_once_and_the_search_goes_on(bowl, path, monkeypatch, step):
    def fail(*_):
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(step, fail)
    with pytest.warns(RuntimeWarning, match="Stale file handle.*goes on") as caught:
        assert minimize(bowl, SineBasis(3), max_evaluations=100, checkpoint=path).nit > 1
    assert len(caught) == 1 and not os.listdir(path.parent)


def test_a_file_that_another_program_holds_open_does_not_end_the_run(bowl, path, monkeypatch):
    refusals, replace = [1] * 6, Path.replace

    def like_windows(source, target):
        if refusals and refusals.pop():
            raise PermissionError("The process cannot access the file")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", like_windows)
    monkeypatch.setattr(archive, "_WAITS", (0, 0, 0, 0))
    with pytest.warns(RuntimeWarning, match="search.pt.partial") as caught:
        minimize(bowl, SineBasis(3), max_evaluations=100, checkpoint=path)
    assert len(caught) == 1 and os.listdir(path.parent) == [path.name]
    assert continues(bowl, path)
