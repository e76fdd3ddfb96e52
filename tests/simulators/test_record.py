"""`per_particle(record=)`: what is served, what is refused, and what survives trouble."""

import contextlib
import copy
import functools
import math
import multiprocessing
import os
import pickle
import resource
import signal
import sqlite3
import subprocess
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import PureWindowsPath

import numpy as np
import pytest
import torch

from torchcbo import DirectSum, EuclideanBasis, SineBasis, Terms, invert, minimize, per_particle
from torchcbo.simulators.record import database, table

SWARM = torch.arange(12, dtype=torch.float64).view(6, 2)


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, point):
        self.calls += 1
        return self.function(point)


def noisy(function, deviation):
    random = np.random.default_rng(int(torch.randint(2**31, ())))
    return Counted(lambda x: function(x) + deviation * random.normal(size=np.shape(function(x))))


def picky(point):
    if point[0] == 4:
        raise ArithmeticError("singular")
    return point.sum()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "runs?.sqlite"


@pytest.fixture
def job(path):
    def run(function, swarm=SWARM, **options):
        with per_particle(function, record=path, **options) as simulator:
            return simulator(swarm)

    return run


def runs(path):
    return per_particle(print, record=path).runs()


@pytest.mark.parametrize(
    "function",
    [
        np.sum,
        lambda x: np.outer(x, [1, 1j]).astype(np.complex64),
        lambda x: torch.tensor(x).bfloat16(),
        lambda x: Terms(x[0], residuals=x, nonpositive=x[:0], tolerance=0.5),
        lambda x: math.nan if x[0] == 4 else x,
    ],
)
def test_a_second_job_gets_the_same_for_two_runs(function, job, assert_same):
    function = Counted(function)
    first, second = job(function), job(function)
    failures = int(torch.is_tensor(first) and first.isnan().any())
    assert function.calls == len(SWARM) + 2 + failures
    assert_same(*(vars(one) if isinstance(one, Terms) else one for one in (first, second)))


def test_runs_lists_each_call_with_its_own_input_and_its_error(job, path):
    def simulate(point):
        point -= 1
        return picky(point + 1)

    assert runs(path) == {"input": [], "output": [], "seconds": [], "error": []}
    assert not path.parent.exists()
    with pytest.warns(RuntimeWarning, match="singular"):
        job(simulate, on_error="fail")
    found = runs(path)
    np.testing.assert_array_equal(found["input"], SWARM)
    assert found["output"] == [1, 5, None, 13, 17, 21]
    assert [error and "ArithmeticError: singular" in error for error in found["error"]] == [
        *(None, None, True, None, None, None)
    ]
    assert len(found["seconds"]) == 6 and min(found["seconds"]) > 0
    assert os.listdir(path.parent) == [path.name]


def test_tuples_of_values_and_terms_come_back_as_they_went_in(job, path):
    values = DirectSum(SineBasis(1), EuclideanBasis(1)).on([0.5])
    job(lambda parts: Terms(parts[1][0], residuals=parts[0]), values=values)
    (height, gain), output = (runs(path)[name][1] for name in ("input", "output"))
    assert (height.tolist(), gain.tolist()) == ([pytest.approx(2 * 2**0.5)], [3])
    assert (output.energy, output.residuals.tolist()) == (3, height.tolist())


def test_a_point_is_served_only_as_often_as_it_was_run(job, path):
    simulate, point = noisy(np.sum, 1.0), SWARM[1:2]
    with per_particle(simulate, record=path) as simulator:
        first = torch.cat([simulator(point), simulator(point.repeat(2, 1))]).tolist()
    second = job(simulate, point.repeat(5, 1)).tolist()
    assert second[:3] == first and len(set(second)) == 5


def test_an_error_loses_no_finished_call_and_is_tried_again(path):
    away = [True]
    simulate = Counted(lambda x: picky(x) if away[0] else x.sum())
    simulator = per_particle(simulate, record=path)
    with pytest.raises(RuntimeError, match="singular"):
        simulator(SWARM)
    away[0] = False
    assert simulator(SWARM).equal(SWARM.sum(dim=1))
    assert simulate.calls == 3 + 1 + 4  # until the error, the check, and the rest
    assert "singular" in simulator.runs()["error"][2]


@pytest.mark.filterwarnings("ignore:The function")
class TestFailures:
    @pytest.mark.parametrize(
        "failed", [lambda: 1 / 0, lambda: math.nan, lambda: Terms(residuals=[0, math.nan])]
    )
    def test_are_run_again_though_the_mending_cannot_be_seen(self, job, failed):
        broken = {0, 4, 10}
        solver = Counted(lambda x: failed() if x[0] in broken else Terms(residuals=x))
        for mended in (None, 4, 0, 10):
            broken.discard(mended)
            failures = job(solver, on_error="fail").residuals.isnan().any(dim=1)
            assert set(SWARM[failures, 0].tolist()) == broken
        solver.calls = 0
        assert job(solver).residuals.equal(SWARM) and solver.calls <= 2

    def test_are_not_the_gaps_that_every_output_has(self, job):
        solver = Counted(lambda x: np.append(x, math.nan))
        assert job(solver)[:, :2].equal(job(solver)[:, :2]) and solver.calls == len(SWARM) + 2

    @pytest.mark.parametrize("goes_on", [False, True])
    def test_are_not_programs_that_ctrl_c_has_ended_with_the_job(self, job, path, goes_on):
        def simulate(point):
            if point[0] == 4:
                subprocess.run(["sh", "-c", f"exit {128 + signal.SIGINT}"], check=True)
            return point.sum()

        def held_back(function, items):
            results = list(map(function, items))
            if not goes_on:
                raise KeyboardInterrupt
            return results

        with contextlib.suppress(KeyboardInterrupt):
            job(simulate, map=held_back, on_error="fail")
        assert runs(path)["output"] == [1, 5, 13, 17, 21] + [None] * goes_on

    @pytest.mark.parametrize("since", [0, 3])
    def test_are_run_again_after_an_outage(self, job, since):
        solver = Counted(lambda x: x.sum() if not since < solver.calls <= 6 else 1 / 0)
        assert job(solver, on_error="fail").isnan().sum() == 6 - since
        for _ in range(2):
            assert job(solver, on_error="fail").equal(SWARM.sum(dim=1))

    def test_of_the_check_are_no_other_simulator(self, job):
        solver = Counted(
            lambda x: 1 / 0 if solver.calls in (7, 8) or solver.calls > 10 else x.sum()
        )
        assert job(solver).equal(job(solver))
        with pytest.raises(RuntimeError, match=r"Can't tell.*failed 12 times.*ZeroDivision"):
            job(solver)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (lambda: np.sum, lambda: lambda x: x.sum() * (1 + 1e-9)),
        (lambda: np.sum, lambda: np.sort),
        (lambda: np.sum, lambda: lambda x: x.sum() + (x[0] > 200)),  # only where it ended
        (lambda: noisy(np.sum, 1e-3), lambda: noisy(lambda x: x.sum() + 1, 1e-3)),
        (lambda: noisy(np.sum, 1e-3), lambda: np.sum),
        (lambda: np.sum, lambda: noisy(np.sum, 1e-3)),
        (lambda: noisy(np.sort, [1, 0]), lambda: noisy(lambda x: x + np.array([0, 1e-6]), [1, 0])),
    ],
)
def test_another_simulator_is_refused_whatever_it_asks(old, new, job, path):
    swarm = torch.arange(300.0, dtype=torch.float64).view(150, 2)
    job(old(), torch.cat([swarm[:1], swarm]))
    before = path.read_bytes()
    for request in (swarm, swarm + 0.5):
        with pytest.raises(ValueError, match=r"another simulator.*left as it is"):
            job(new(), request)
    assert path.read_bytes() == before


def test_a_change_that_cannot_be_seen_and_shows_only_late_is_refused(job):
    limit = [math.inf]
    solver = Counted(lambda x: min(x.sum(), limit[0]))
    job(solver)
    limit[0] = 20
    with pytest.raises(ValueError, match="another simulator"):
        job(solver)


@pytest.mark.parametrize("kind", ["alike", "noisy"])
def test_simulators_that_begin_one_record_together_are_kept_apart(kind, path):
    """Those that look alike agree at the start, and the noisy ones within their noise."""
    random = np.random.default_rng(int(torch.randint(2**31, ())))
    functions = [Counted(lambda x, k=k: k * x.sum()) for k in (1.0, 1.1)]
    if kind == "noisy":
        functions = [lambda x, k=k: k + random.normal() for k in (1.0, 1.1)]

    def jobs():
        levels = [per_particle(function, record=path) for function in functions]
        found = [level(swarm) for swarm in (SWARM[:1] * 0, SWARM, SWARM + 1) for level in levels]
        return [torch.cat(found[k::2]) for k in range(2)]

    first = jobs()
    assert (first[0] != first[1])[1:].all()
    for _ in range(2):
        assert all(map(torch.equal, jobs(), first))
    if kind == "alike":  # a restart runs two of a level's own inputs, and one of the other's thrice
        assert max(function.calls for function in functions) <= 14 + 2 * 5


def test_levels_that_agree_at_the_start_can_restart_after_a_kill_on_the_first(path):
    for last in (0, 1):
        levels = [per_particle(Counted(lambda x, k=k: k * x.sum()), record=path) for k in (1, 2)]
        assert [level(SWARM[:1] * 0).item() for level in levels] == [0, 0]
        for k in range(last + 1):
            assert levels[k](SWARM).equal((k + 1) * SWARM.sum(dim=1))


def test_opening_and_recognizing_hold_only_a_few_rows(job, monkeypatch):
    def field(point):
        return np.full(12_500, point[0])

    monkeypatch.setattr(table, "_PAGE_BYTES", 200_000)
    job(field, torch.arange(80.0)[:, None])
    tracemalloc.start()
    try:
        job(field, torch.zeros(1, 1))
        assert tracemalloc.get_traced_memory()[1] < 15 * 100_000
    finally:
        tracemalloc.stop()


def test_a_change_between_two_searches_of_one_object_is_noticed(path):
    goal = np.ones(2)
    simulator = per_particle(lambda x: np.square(x - goal).sum(), record=path)
    minimize(simulator, EuclideanBasis(2), max_evaluations=60, seed=0)
    goal += 1
    with pytest.raises(ValueError, match="another simulator"):
        minimize(simulator, EuclideanBasis(2), max_evaluations=60, seed=0)


@pytest.mark.parametrize("size", [(), (300,)])
@pytest.mark.parametrize("coarse", [False, True])
def test_a_noisy_simulator_is_recognized(size, coarse, job):
    simulate = noisy(lambda x: np.full(size, 0.5 if not size else 0.2), 0.2)
    function = (lambda x: np.round(simulate(x))) if coarse else simulate
    swarm = SWARM.repeat(8, 1)
    assert job(function, swarm).equal(job(function, swarm))


def test_a_resumed_search_gets_no_old_value_for_a_repeat(tmp_path, path):
    simulate, seen = noisy(lambda x: np.square(x - 1).sum(), 1e-2), []

    def search(**options):
        def objective(swarm):
            seen.extend((energies := simulator(swarm)).tolist())
            return energies

        simulator = per_particle(simulate, record=path)
        options |= {"max_evaluations": 400, "checkpoint": tmp_path / "search.pt", "seed": 0}
        return minimize(objective, EuclideanBasis(2), **options)

    for stop in (1, 2, 5):
        search(callback=lambda opt, stop=stop: opt.steps == stop)
    assert "noisy" in search().message
    # Each check of the checkpoint but the first is served its predecessor's values, at two points.
    assert len(seen) - len(set(seen)) <= 2 * 4


def test_calls_for_a_log_are_replayed_apart_from_the_searchs(tmp_path, path):
    simulate = noisy(lambda x: np.square(x - 1).sum(), 1e-2)

    def search(**options):
        objective = per_particle(simulate, record=path)
        return minimize(
            objective, EuclideanBasis(2), seed=0, callback=lambda o: o.steps == 6, **options
        )

    first = search(log_dir=tmp_path / "logs")
    simulate.calls = 0
    assert search(log_dir=tmp_path / "logs").x.equal(first.x)
    assert simulate.calls <= 12
    assert search().x.equal(first.x)


@pytest.mark.parametrize("deviation", [0.0, 1e-4])
def test_invert_and_a_seeded_sample_replay(deviation, path):
    model = noisy(lambda x: np.array([x[0] + x[1] ** 2, x[1]]), deviation)

    def job():
        simulator = per_particle(model, record=path)
        posterior = invert(simulator, [1, 0.5], EuclideanBasis(2), error=0.1, seed=0)
        with warnings.catch_warnings(action="ignore"):  # the chains are short
            chains = posterior.sample(400, seed=1)
        return chains.draws, posterior.nfev + chains.nfev

    draws, evaluations = job()
    assert model.calls == evaluations
    assert job()[0].equal(draws)
    assert model.calls - evaluations <= (48 if deviation else 4)


def on_record(path, point):
    return len(runs(path)["input"])


def test_it_can_be_read_while_the_job_runs_and_a_reader_holds_nothing_up(job, path):
    with per_particle(functools.partial(on_record, path), record=path) as simulator:
        assert simulator(SWARM[:3]).tolist() == [0, 1, 2]
        with contextlib.closing(sqlite3.connect(path)) as reader:
            reader.execute("BEGIN")
            assert reader.execute("SELECT count(*) FROM calls").fetchone() == (3,)
            assert simulator(SWARM[3:]).tolist() == [3, 4, 5]


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
@pytest.mark.parametrize(
    "executor",
    [
        ThreadPoolExecutor,
        lambda size: ProcessPoolExecutor(size, multiprocessing.get_context("fork")),
    ],
)
def test_a_map_that_holds_its_results_back_commits_each_call(executor, job, path):
    def at_once(function, items):
        results = list(pool.map(function, items))
        assert len(runs(path)["input"]) >= len(items)
        return results

    with executor(2) as pool, pytest.warns(RuntimeWarning, match="singular"):
        for swarm in (SWARM, SWARM, SWARM + 0.5):
            job(picky, swarm, map=at_once, on_error="fail")
    outputs = runs(path)["output"]
    assert set(outputs) == {None, 1, 5, 13, 17, 21, 2, 6, 10, 14, 18, 22}
    assert len(outputs) in (
        15,
        16,
        17,
    )  # one or two checks for each later job, and the failure again


def test_a_map_on_another_machine_leaves_the_commits_to_the_caller(job, path, monkeypatch):
    def remote(function, items):
        with monkeypatch.context() as elsewhere:
            elsewhere.setattr("socket.gethostname", lambda: "another machine")
            function, items = pickle.loads(pickle.dumps((function, items)))
            results = pickle.dumps(list(map(function, items)))
        assert not path.exists()
        return pickle.loads(results)

    assert job(np.sum, map=remote).tolist() == runs(path)["output"]


def test_workers_record_a_crash_and_a_copy_shares_the_file(path):
    simulator = per_particle(
        lambda x: os._exit(3) if x[0] == 4 else x[1], workers=2, on_error="fail", record=path
    )
    with copy.deepcopy(simulator) as twin, pytest.warns(RuntimeWarning, match="ended its process"):
        twin(SWARM)
    found = simulator.runs()
    assert sorted(filter(None, found["output"])) == [1, 3, 7, 9, 11]
    assert "EXIT(3)" in found["error"][found["output"].index(None)]


def test_on_a_networks_disk_it_needs_no_shared_memory(job, path, monkeypatch):
    monkeypatch.setattr(database, "is_networked", lambda path: True)
    files = job(lambda x: len(list(path.parent.iterdir())))
    assert files.max() == 1 and runs(path)["output"] == files.tolist()


def test_a_windows_share_is_a_networks_disk_and_sqlite_takes_its_address(job, path):
    job(np.sum)
    # On POSIX, //tmp/a/b is /tmp/a/b. So this "share" on the "host" tmp is the local file.
    share = PureWindowsPath(f"/{path}")
    assert database.is_networked(share) and not database.is_networked(PureWindowsPath("C:/runs"))
    with contextlib.closing(sqlite3.connect(database.uri_of(share), uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM calls").fetchone() == (6,)


def execute(statement):
    def change(path):
        with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as connection:
            connection.execute(statement)

    return change


def rewrite(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (execute("PRAGMA user_version = 2"), "format 2.*upgrade"),
        (execute("PRAGMA application_id = 0"), "not a record"),
        (execute("DROP TABLE calls"), "damaged"),
        (execute("UPDATE calls SET input = 'text' WHERE id = 6"), "call 6"),
        (rewrite(lambda data: b"x,y\n1,2\n"), "not a record"),
        (rewrite(lambda data: b"\n"), "not a record"),
        (rewrite(lambda data: data[:-3000]), "damaged"),
        (rewrite(lambda data: data[:-4096] + bytes(4096)), "damaged"),
        (rewrite(lambda data: data.replace(np.array(21.0).tobytes(), bytes(8))), "call 6"),
    ],
)
def test_a_damaged_newer_or_foreign_file_is_refused_and_left_alone(change, message, job, path):
    job(np.sum)
    change(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"{message}.*left as it is"):
        job(np.sum)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_nothing_is_unpickled(job, path, monkeypatch):
    def simulate(point):
        return Terms(picky(point), residuals=point)

    with warnings.catch_warnings(action="ignore"):
        job(simulate, on_error="fail")
        for name in ("load", "loads", "Unpickler"):
            monkeypatch.delattr(pickle, name)
        assert job(simulate, on_error="fail").energy[-1] == runs(path)["output"][5].energy == 21


@pytest.mark.parametrize(("before", "closed"), [(0, False), (2, False), (2, True)])
def test_a_full_disk_warns_once_and_the_calls_are_written_later(before, closed, path):
    simulator, limits = per_particle(np.sum, record=path), resource.getrlimit(resource.RLIMIT_FSIZE)
    simulator(SWARM[:before])
    if closed:
        simulator.close()
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    with pytest.warns(RuntimeWarning, match="search goes on") as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
        try:
            simulator(SWARM[before:4])
            simulator(SWARM[4:5])
            so_far = simulator.runs()["output"]
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
    simulator(SWARM[5:])
    assert len(caught) == 1 and so_far == [1, 5, 9, 13, 17]
    assert runs(path)["output"] == [1, 5, 9, 13, 17, 21]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: per_particle(np.sum, record=True), "record must be a file's path"),
        (lambda: per_particle(np.sum, record="."), "is a folder"),
        (lambda: per_particle(np.sum).runs(), "record="),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
