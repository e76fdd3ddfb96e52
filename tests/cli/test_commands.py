import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchcbo import HilbertCBO, __version__, problems
from torchcbo.cli import main


@pytest.fixture
def run(tmp_path, capsys):
    def call(command):
        assert main([*command.split(), "--output", str(tmp_path)]) == 0
        return capsys.readouterr().out

    return call


def printed(name, text):
    return float(re.search(rf"^{name} +(\S+)", text, re.MULTILINE)[1])


def final_gap(problem, steps, **options):
    opt = HilbertCBO(problem.basis, **problem.options, **options)
    for _ in range(steps):
        opt.step(problem.energy)
    return float(problem.energy(opt.consensus)) - problem.optimum


def test_main_job_runs_the_papers_settings_and_says_where_it_wrote(run, tmp_path):
    text = run("inverse-source")
    paper = {"particles": 500, "lr": 0.01, "drift": 1, "sigma": 0.2, "alpha": 1e9}
    gap = final_gap(problems.inverse_source(), 500, seed=0, **paper)
    assert printed("gap", text) == pytest.approx(gap, rel=1e-3)

    figure, logs = tmp_path / "figure.png", tmp_path / "logs" / "hilbert-seed0"
    assert str(figure) in text and str(logs) in text
    assert figure.read_bytes().startswith(b"\x89PNG")
    events = EventAccumulator(str(logs)).Reload()
    assert events.Scalars("gap/consensus")[-1].value == pytest.approx(gap, rel=1e-5)
    variances = events.Scalars("swarm/variance")
    assert len(variances) == 500
    assert printed("variance", text) == pytest.approx(variances[-1].value, rel=1e-3)


def test_example_1_has_the_median_gap_of_an_independent_implementation():
    problem = problems.inverse_source()
    gaps = [final_gap(problem, 500, seed=seed) for seed in range(20)]
    assert 8.4e-4 / 2 < np.median(gaps) < 8.4e-4 * 2


@pytest.mark.parametrize(
    ("command", "problem"),
    [
        ("step-source --modes 1", lambda: problems.step_source(1)),
        ("step-source --modes 3 --first-swarm white", lambda: problems.step_source(3, white=True)),
        ("elliptic-energy --raw", lambda: problems.elliptic_energy(orthonormal=False)),
    ],
)
def test_flags_reach_the_problem_and_the_optimizer(run, command, problem):
    text = run(f"{command} --particles 7 --steps 3 --seed 5 --device cpu")
    gap = final_gap(problem(), 3, particles=7, sigma=0.1, seed=5)
    assert printed("gap", text) == pytest.approx(gap, rel=1e-3)


def test_adaptive_method_reaches_the_optimum(run):
    assert printed("gap", run("inverse-source --method adaptive")) <= 1e-10


@pytest.mark.parametrize("flags", ["inverse-source", "elliptic-energy --modes 9 --raw"])
def test_the_papers_scheme_names_the_command_that_goes_on_to_the_optimum(run, flags):
    text = run(f"{flags} --quick")
    assert "stops short" in text and printed("gap", text) > 1e-4
    _, module, name, *words = shlex.split(text.splitlines()[-1])
    assert [module, name] == ["-m", "torchcbo"] and set(flags.split()) < set(words)
    text = run(shlex.join(words))
    assert "stops short" not in text and printed("gap", text) <= 1e-10


@pytest.mark.parametrize(("name", "optimum"), [("chain", 5.068480), ("obstacle", 0.130768)])
def test_a_constrained_problem_is_solved_and_its_violation_printed(run, tmp_path, name, optimum):
    text = run(name)
    assert printed("energy", text) == pytest.approx(optimum, abs=1.01e-4)
    assert printed("violation", text) <= 1e-6
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_cut_short_shows_its_violation(run):
    text = run("chain --method hilbert --particles 5 --steps 1")
    assert printed("violation", text) > 0.01 and np.isfinite(printed("energy", text))


def test_version_is_the_packages(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert stop.value.code == 0 and capsys.readouterr().out == f"torchcbo {__version__}\n"


def test_a_maximum_is_approached_from_below(run):
    text = run("catalyst-blend --steps 30")
    assert "30 steps" in text
    assert 5 < printed("energy", text) < 10.0943


def test_a_second_run_keeps_the_first_ones_logs(run, tmp_path):
    for _ in range(2):
        run("cstr --modes 2 --steps 1")
    names = sorted(path.name for path in (tmp_path / "logs").iterdir())
    assert names == ["adaptive-seed0", "adaptive-seed0-2"]


def test_dimension_study_shows_isotropic_noise_stalling(run, tmp_path):
    text = run("dimension-study --quick --modes 175 50")
    rows = np.array([line.split() for line in text.splitlines() if line[:1] == " "], dtype=float)
    modes, first, isotropic, trace_class, _ = rows.T
    assert modes.tolist() == [50, 175, 50, 175]
    assert isotropic[1] > 0.8 * first[1] > 1.5 * trace_class[1]
    assert first[1] > 3 * first[0] and first[3] < 1.5 * first[2]  # white, then covariance
    assert {path.name for path in tmp_path.iterdir()} == {"white.png", "covariance.png"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "PROBLEM"),
        ("poisson", "inverse-source"),
        ("inverse-source --modes 0", "--modes"),
        ("inverse-source --particles 1", "at least 2"),
        ("inverse-source --steps 1.5", "whole number"),
        ("inverse-source --seed -1", "--seed"),
        ("inverse-source --device abacus", "try cpu"),
        ("inverse-source --device meta", "try cpu"),
        ("inverse-source --method newton", "adaptive"),
        ("inverse-source --particles 1000000000000", "GiB"),
        ("inverse-source --output taken", "taken"),
        ("catalyst-blend --modes 3", "--modes"),
        ("aristoff-bangerth --measurements taken", "169"),
    ],
)
def test_a_mistake_gets_one_line(command, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").write_text("1 2 3")
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(command.split()))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code != 0 and message in line


def test_the_module_runs_and_its_help_lists_the_problems(pytestconfig):
    command = [sys.executable, "-m", "torchcbo", "--help"]
    text = subprocess.check_output(command, text=True, cwd=pytestconfig.rootpath)
    assert all(name in text for name in ("inverse-source", "dimension-study", "catalyst-blend"))


def test_a_closed_pipe_ends_it_quietly(child_environment, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "torchcbo", "chain"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=child_environment,
        cwd=tmp_path,
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
