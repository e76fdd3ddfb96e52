"""Real worker processes that raise, exit, crash and hang, and children that they leave behind."""

import copy
import math
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import torch

from torchcbo import AdaptiveCBO, EuclideanBasis, minimize, per_particle
from torchcbo.simulators import worker

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses signals and sleep")

FINE, RAISE, QUIT, EXIT, KILL, HANG = range(6)


def simulator(folder):
    """Does what a point's first entry says, and names its processes by files in `folder`."""

    def simulate(point):
        def note(pid):
            (folder / str(pid)).touch()

        note(os.getpid())
        if point[0] in (EXIT, KILL, HANG):
            note(subprocess.Popen(["sleep", "60"], close_fds=False).pid)
        if point[0] == RAISE:
            raise ArithmeticError("singular")
        if point[0] == QUIT:
            sys.exit(2)
        if point[0] == EXIT:
            os._exit(7)
        if point[0] == KILL:
            os.kill(os.getpid(), signal.SIGKILL)
        if point[0] == HANG:
            note(subprocess.Popen(["sleep", "60"], start_new_session=True).pid)
            time.sleep(60)
        return point[1] ** 2

    return simulate


def swarm(*orders):
    return torch.tensor([[order, row] for row, order in enumerate(orders)], dtype=torch.float64)


def survivors(folder):
    """The noted processes that still run, given a while to die."""

    def runs(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids = [int(file.name) for file in folder.iterdir()]
    assert pids
    for _ in range(500):
        if not (pids := list(filter(runs, pids))):
            break
        time.sleep(0.01)
    return pids


def test_a_worker_that_raises_dies_or_hangs_fails_only_its_particle(tmp_path):
    orders = [HANG, FINE, RAISE, QUIT, EXIT, FINE, KILL, RAISE, FINE]
    with per_particle(simulator(tmp_path), workers=2, timeout=1.5, on_error="fail") as objective:
        with pytest.warns(RuntimeWarning) as caught:
            energies = objective(swarm(*orders))
        assert objective(swarm(FINE, FINE, FINE)).tolist() == [0, 1, 4]
    expected = [row**2 if order == FINE else math.nan for row, order in enumerate(orders)]
    assert energies.tolist() == pytest.approx(expected, nan_ok=True)
    messages = [str(warning.message) for warning in caught]
    for text in ("timeout=1.5", "singular", "SystemExit(2)", "EXIT(7)", "SIGKILL"):
        assert sum(text in message for message in messages) == 1, messages
    assert survivors(tmp_path) == []


def test_by_default_a_crash_stops_the_step_and_the_other_workers(tmp_path, assert_same):
    opt = AdaptiveCBO(EuclideanBasis(2), init=swarm(HANG, EXIT, FINE))
    before, objective = opt.state_dict(), per_particle(simulator(tmp_path), workers=2)
    with pytest.raises(RuntimeError, match=r"ended its process.* particle 1.*on_error"):
        opt.step(objective)
    assert_same(opt.state_dict(), before)
    assert survivors(tmp_path) == []


def test_minimize_runs_a_lambda_and_ends_its_workers(tmp_path):
    def run(function, **options):
        objective = per_particle(function, **options)
        return minimize(objective, EuclideanBasis(2), max_evaluations=90, seed=0).x, objective

    note = simulator(tmp_path)
    pooled, _kept = run(lambda x: note([FINE, 0]) + np.abs(x - 1).sum(), workers=2)
    assert survivors(tmp_path) == []
    assert pooled.equal(run(lambda x: np.abs(x - 1).sum())[0])


def test_the_workers_end_if_minimize_refuses_its_checkpoint(tmp_path_factory, tmp_path):
    options = {"max_evaluations": 60, "checkpoint": tmp_path_factory.mktemp("file") / "search.pt"}
    minimize(lambda x: x.square().sum(dim=1), EuclideanBasis(2), **options)
    note = simulator(tmp_path)
    with per_particle(lambda x: note([FINE, 0]) + 100, workers=1) as objective:
        with pytest.raises(ValueError, match="another problem"):
            minimize(objective, EuclideanBasis(2), **options)
        [worker_id] = (int(file.name) for file in tmp_path.iterdir())
        assert not psutil.pid_exists(worker_id)


def test_workers_follow_the_function_and_outlast_nothing(tmp_path):
    note, shift = simulator(tmp_path), 0

    def simulate(point):
        return [note(point) + shift, os.getpid(), "torch" in sys.modules]

    objective = copy.deepcopy(per_particle(simulate, timeout=60))
    _, pid, has_torch = objective(swarm(FINE))[0].tolist()
    assert pid != os.getpid() and not has_torch
    shift = 5
    assert objective(swarm(FINE))[0].tolist() == [5, pid, False]
    os.kill(int(pid), signal.SIGKILL)  # a death between two steps is no particle's fault
    assert survivors(tmp_path) == []
    assert objective(swarm(FINE))[0, 0] == 5
    del objective
    assert survivors(tmp_path) == []


def test_a_worker_follows_the_callers_directory_environment_and_dtype(tmp_path, monkeypatch):
    def simulate(point):
        double = torch.zeros(1).dtype == torch.float64
        return [os.path.exists("here"), float(os.environ.get("MESH_SIZE", 0)), double]

    (tmp_path / "here").touch()
    with per_particle(simulate, workers=1) as objective:
        assert objective(swarm(FINE)).tolist() == [[0, 0, 0]]
        with monkeypatch.context() as changed:
            changed.chdir(tmp_path)
            changed.setenv("MESH_SIZE", "7")
            torch.set_default_dtype(torch.float64)
            try:
                assert objective(swarm(FINE)).tolist() == [[1, 7, 1]]
            finally:
                torch.set_default_dtype(torch.float32)
        assert objective(swarm(FINE)).tolist() == [[0, 0, 0]]


def test_an_idle_worker_exits_as_a_program_does_and_its_children_end(tmp_path):
    log, pids = tmp_path / "log", tmp_path / "pids"
    pids.mkdir()

    def simulate(point):
        sys.log = log.open("w")  # left open, and so not yet written
        sys.log.write("solved")
        (pids / str(subprocess.Popen(["sleep", "60"], start_new_session=True).pid)).touch()
        return 0

    with per_particle(simulate, workers=1) as objective:
        objective(swarm(FINE))
    assert log.read_text() == "solved"
    assert survivors(pids) == []


@pytest.mark.parametrize("workers", [None, 1])
def test_an_error_shows_what_a_failed_program_printed_and_the_file(workers):
    def simulate(point):
        command = "echo tangled | tr a-z A-Z >&2; exit 3"
        subprocess.run(command, shell=True, check=True, capture_output=True)

    objective = per_particle(simulate, workers=workers)
    with objective, pytest.raises(RuntimeError, match="stderr ends: TANGLED") as caught:
        objective(swarm(FINE))
    assert not workers or __file__ in caught.value.__notes__[0]


def test_ctrl_c_ends_the_running_simulators(tmp_path):
    note, main = simulator(tmp_path), os.getpid()

    def simulate(point):
        note([FINE, 0])
        os.kill(main, signal.SIGINT)
        time.sleep(60)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    objective = per_particle(simulate, workers=1)
    try:
        with pytest.raises(KeyboardInterrupt):
            objective(swarm(FINE))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert survivors(tmp_path) == []


KILLED = """
import os, pathlib, signal, subprocess, sys, torchcbo
folder, main = pathlib.Path(sys.argv[1]), os.getpid()

def simulate(point):
    for pid in (os.getpid(), subprocess.Popen(["sleep", "60"]).pid):
        (folder / str(pid)).touch()
    os.kill(main, signal.SIGKILL)
    sum(range(10**10))  # holds the interpreter's lock, so no thread of the worker can act

torchcbo.per_particle(simulate, workers=1)([[0.0]])
"""


def test_no_process_outlives_a_program_that_is_killed(tmp_path, child_environment):
    command = [sys.executable, "-c", KILLED, tmp_path]
    done = subprocess.run(command, env=child_environment, stderr=subprocess.DEVNULL, timeout=200)
    assert done.returncode == -signal.SIGKILL
    assert survivors(tmp_path) == []


def test_a_worker_that_starts_after_its_guard_has_struck_exits():
    guard = subprocess.Popen(["true"], process_group=0)
    os.waitid(os.P_PID, guard.pid, os.WEXITED | os.WNOWAIT)  # its group lasts until it is reaped
    code = f"import runpy; runpy.run_path({worker.__file__!r})['enlist']({guard.pid}); print('on')"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=60)
    guard.wait()
    assert (done.returncode, done.stdout, done.stderr) == (1, b"", b"")


def test_a_function_that_cannot_reach_a_worker_is_an_error_even_if_failures_are_allowed():
    class Unloadable:
        def __reduce__(self):
            return __import__, ("no_such_simulator",)

    for obstacle, message in ((threading.Lock(), "can't be sent"), (Unloadable(), "no_such_sim")):
        objective = per_particle(lambda x, held=obstacle: 0, workers=1, on_error="fail")
        with pytest.raises((TypeError, RuntimeError), match=message):
            objective(swarm(FINE))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "loky", None)
    with pytest.raises(ImportError, match=r"torchcbo\[workers\]"):
        per_particle(np.sum, workers=2)
