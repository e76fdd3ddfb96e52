"""`per_particle(folder=)`, and outputs that were cut short."""

import math
import multiprocessing
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import torch

from torchcbo import EuclideanBasis, minimize, per_particle

SWARM = torch.arange(16.0)[:, None]


@pytest.fixture
def template(tmp_path):
    (tmp_path / "template" / "mesh").mkdir(parents=True)
    (tmp_path / "template" / "mesh" / "log").write_text("100 ")
    (tmp_path / "template" / "mesh" / "log").chmod(0o444)
    return tmp_path / "template"


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    (tmp_path / "copies").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "copies"))
    return lambda: sorted((tmp_path / "copies").glob("torchcbo*"))


def adder():
    def add(point):
        with open("mesh/log", "a") as log:
            log.write(f"{point[0]} ")
        time.sleep(0.002)
        if point[0] == 5:
            raise ArithmeticError("singular")
        return np.loadtxt("mesh/log").sum()

    return add


def add(point):
    return adder()(point)


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
@pytest.mark.parametrize("runner", ["here", "workers", "map"])
def test_each_call_has_a_fresh_copy_and_a_failed_one_is_kept(runner, template, copies, monkeypatch):
    monkeypatch.chdir(template.parent)
    with ExitStack() as stack:
        function, options = adder(), {"workers": 2} if runner == "workers" else {}
        if runner == "map":  # which pickles a function by its name
            pool = ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
            function, options = add, {"map": stack.enter_context(pool).map}
        options |= {"folder": "template", "record": "template/runs.sqlite", "on_error": "fail"}
        simulator = stack.enter_context(per_particle(function, **options))
        with pytest.warns(RuntimeWarning, match="singular") as caught:
            found = simulator(SWARM)
    np.testing.assert_array_equal(found, [math.nan if k == 5 else 100 + k for k in range(16)])
    [kept] = copies()
    assert os.listdir(kept) == ["mesh"] and (kept / "mesh" / "log").read_text() == "100 5.0 "
    assert any(str(kept) in str(warning.message) for warning in caught)
    assert sum(str(kept) in (error or "") for error in simulator.runs()["error"]) == 1
    assert (template / "mesh" / "log").read_text() == "100 " and Path.cwd() == template.parent


def test_ten_copies_are_kept_and_a_new_error_is_among_them(template, copies):
    def simulate(point):
        assert len(copies()) <= 11
        return point.typo if point[0] == 15 else 1 / 0

    with pytest.warns(RuntimeWarning) as caught:
        per_particle(simulate, folder=template, on_error="fail")(SWARM)
    named = [Path(re.search("kept in (.*)", str(warning.message))[1]) for warning in caught]
    assert len(copies()) == 10 and len(named) == 2 and set(named) < set(copies())


def test_the_copy_of_a_call_that_hangs_is_named_and_the_others_go(template, copies):
    def simulate(point):
        Path("began").touch()
        time.sleep(60)

    with pytest.raises(RuntimeError, match="timeout") as caught:
        per_particle(simulate, folder=template, workers=2, timeout=1)(SWARM)
    [kept] = copies()
    assert str(kept) in str(caught.value) and (kept / "began").exists()


def test_copies_do_not_pile_up_and_may_lie_in_the_template(tmp_path, copies):
    counts = per_particle(lambda x: len(copies()) + len(os.listdir("copies")), folder=tmp_path)
    assert counts(SWARM).max() <= 3 and copies() == []


def test_links_lead_where_they_do_in_the_template(template, tmp_path):
    (tmp_path / "shared").write_text("1000")
    (tmp_path / "shared").chmod(0o444)
    inside = {"near": "mesh/log", "far": template / "mesh/log", "mesh/up": "../mesh/log"}
    others = {"outside": "../shared", "result": "step-9", "loop": ".", "grid": "mesh"}
    for name, target in (inside | others).items():
        (template / name).symlink_to(target)

    def simulate(point):
        np.savetxt("mesh/log", point)
        np.savetxt("step-9", point)
        return [float(np.loadtxt(name)) for name in (*inside, "loop/grid/up", "result", "outside")]

    found = per_particle(simulate, folder=template, record=tmp_path / "runs")(SWARM[1:3])
    assert found.tolist() == [[k] * 5 + [1000] for k in (1, 2)]
    assert (template / "mesh/log").read_text() == "100 "
    assert (tmp_path / "shared").stat().st_mode & 0o777 == 0o444


def test_a_call_sees_its_copy_as_pwd_and_the_caller_its_own(template, monkeypatch):
    monkeypatch.setenv("PWD", "as the shell set it")
    assert per_particle(lambda x: Path.cwd().samefile(os.environ["PWD"]), folder=template)(
        SWARM
    ).all()
    assert os.environ["PWD"] == "as the shell set it"


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_relative_log_dir_stays_the_callers(template, monkeypatch):
    def simulate(point):
        time.sleep(0.001)  # the writer's thread runs meanwhile
        return point.sum()

    monkeypatch.chdir(template.parent)
    objective = per_particle(simulate, folder=template)
    minimize(objective, EuclideanBasis(2), max_evaluations=80, log_dir="runs")
    [log] = Path("runs").iterdir()
    assert b"energy/best" in log.read_bytes()


def test_a_changed_template_is_another_simulator(template, tmp_path):
    per_particle(add, folder=template, record=tmp_path / "runs")(SWARM[:3])
    (template / "mesh" / "log").unlink()
    (template / "mesh" / "log").write_text("200 ")
    with pytest.raises(ValueError, match="another simulator"):
        per_particle(add, folder=template, record=tmp_path / "runs")(SWARM[:3])


@pytest.mark.parametrize("short", [0, 7])
@pytest.mark.parametrize("size", [0, 1, 2])
def test_an_output_that_was_cut_short_fails_its_particle(short, size, template, tmp_path, copies):
    def simulate(point):
        return np.ones(size if point[0] == short else 4)

    simulator = per_particle(simulate, on_error="fail", folder=template, record=tmp_path / "runs")
    with pytest.warns(RuntimeWarning, match=rf"in place of shape \(4,\) on particle {short}"):
        assert simulator(SWARM).isnan().any(dim=1).nonzero().tolist() == [[short]]
    assert str(*copies()) in simulator.runs()["error"][short]
    assert simulator(SWARM[short][None]).isnan().tolist() == [[True] * 4]


def test_without_leave_to_fail_it_is_an_error_and_is_not_replayed(tmp_path):
    sizes = iter([4, 2, *[4] * 4])
    simulator = per_particle(lambda x: np.ones(next(sizes)), record=tmp_path / "runs")
    with pytest.raises(ValueError, match=r"\(2,\) for particle 1.*on_error='fail'"):
        simulator(SWARM[:3])
    assert simulator(SWARM[:3]).equal(torch.ones(3, 4, dtype=torch.float64))


def test_misuse_is_explained(template):
    with pytest.raises(ValueError, match="Create it first"):
        per_particle(np.sum, folder=template / "missing")
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match=r"threads.*workers="):
        per_particle(np.sum, folder=template, map=pool.map)(SWARM)
