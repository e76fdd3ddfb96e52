"""Real gloo processes, which meet in a file and talk over the loopback interface only."""

import re
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchcbo import sharded
from torchcbo.objectives.ranks import Ranks

SCRIPT = Path(__file__).with_name("ranks.py")
ALONE = runpy.run_path(str(SCRIPT))


@pytest.fixture(scope="module")
def launch(tmp_path_factory, child_environment):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"

    def run(size, *scenarios, code=0):
        ranks = [
            subprocess.Popen(
                [sys.executable, SCRIPT, folder, str(rank), str(size), *scenarios],
                env={**child_environment, "GLOO_SOCKET_IFNAME": loopback},
                stderr=subprocess.PIPE,
                text=True,
            )
            for rank in range(size)
        ]
        try:
            printed = [rank.communicate(timeout=200)[1] for rank in ranks]
        finally:
            for rank in ranks:
                rank.kill()
        assert code in [rank.returncode for rank in ranks], printed
        results = {
            name: [torch.load(file) for file in sorted(folder.glob(f"{name}?.pt"))]
            for name in scenarios
        }
        return {**results, "printed": printed, "folder": folder}

    return run


@pytest.fixture(scope="module")
def three(launch):
    scenarios = "swarms", "errors", "slices", "carried", "outputs", "recorded", "killed"
    return launch(3, "inverted", "levels", *scenarios, code=-signal.SIGKILL)


def test_every_rank_equals_one_process_bit_for_bit(three, assert_same):
    assert_same(three["swarms"], [ALONE["swarms"](lambda energy: energy)] * 3)


def test_each_rank_evaluates_only_its_slice_also_in_a_subgroup(three):
    assert three["slices"] == [([0, 1, 2], 0), ([3, 4], [1, 1, 2, 2]), ([5, 6], [1, 1, 2, 2])]


def test_ranks_whose_swarms_differ_all_raise(three):
    assert len(three["errors"]) == 3
    for errors in three["errors"]:
        assert "ranks [2] differs" in errors["seeds"][1] and "same seed" in errors["seeds"][1]
        assert "ranks [1, 2] differs" in errors["sizes"][1]


def test_an_objective_that_raises_on_one_rank_raises_on_all(three):
    kinds = [errors["raises"][0] for errors in three["errors"]]
    assert kinds == ["RuntimeError", "ZeroDivisionError", "RuntimeError"]
    for errors in three["errors"]:
        assert "solver broke" in errors["raises"][1] and "shape (2,)" in errors["shape"][1]
        assert errors["interrupt"] == ("KeyboardInterrupt", "", 0)
        assert errors["afterwards"] is None


def test_terms_and_predictions_cross_the_ranks_unchanged(three, assert_same):
    assert_same(three["carried"], [ALONE["carried"](lambda objective: objective)] * 3)


def test_ranks_share_a_record_and_no_value_is_served_twice(three):
    assert len(three["recorded"]) == 3
    for (first, second), outputs in three["recorded"]:
        values = torch.cat(first).tolist()
        assert torch.cat(second).tolist() == values and len(set(values)) == 21
        assert set(outputs[:21]) == set(values)


def test_ranks_stop_together_in_invert_minimize_and_sample(three, assert_same):
    messages, draws = three["inverted"][0]
    assert_same(three["inverted"], [(messages, draws)] * 3)
    endings = ["Converged:", "Interrupted", "Interrupted", "Time", "Interrupted"]
    assert [text.split()[0] for text in messages] == endings
    assert 0 < draws.shape[1] < 60


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_levels_equal_one_process_and_only_the_first_rank_writes(three, assert_same):
    assert_same(three["levels"], [ALONE["levels"](lambda model: model)] * 3)
    assert [path.name for path in three["folder"].glob("levels-of-*")] == ["levels-of-0.pt"]


def test_results_that_do_not_fit_are_refused_on_every_rank(three):
    for errors in three["errors"]:
        assert re.search("zero .* rank 0, but .*residuals .* rank 2", errors["parts"][1])
        assert re.search(r"\(2, 1\).* rank 0, but .*\(2, 2\).* rank 1", errors["lengths"][1])
        assert "per_particle" in errors["one point"][1]  # each rank's slice is square


@pytest.mark.parametrize(
    ("backends", "swarm", "carrier"),
    [
        ("cuda:nccl", "cpu", "cuda"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cpu"),
        ("cpu:mpi,cuda:mpi", "mps", "cpu"),
    ],
)
def test_a_group_is_sent_tensors_that_its_backend_takes(backends, swarm, carrier, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: backends)
    assert Ranks(None, torch.device(swarm))._carrier() == torch.device(carrier)


def test_only_rank_zero_writes_and_all_stop_together(three):
    folder = three["folder"]
    writers = {file.relative_to(folder).parts[0] for file in folder.glob("rank?/**/*.*")}
    assert writers == {"rank0"} and (folder / "rank0" / "search.pt").exists()
    assert ["evaluations" in text for text in three["printed"]] == [True, False, False]
    assert [result[2] for result in three["outputs"]] == [4, 4, 4]


def test_a_killed_job_resumes_with_another_number_of_ranks(three, launch, assert_same):
    results, steps = zip(*launch(2, "resumed")["resumed"], strict=True)
    assert_same(results, (ALONE["search"](lambda energy: energy),) * 2)
    assert 1 < steps[0][0] <= 10


def test_misuse_is_explained(monkeypatch):
    with pytest.raises(TypeError, match="vectorize"):
        sharded(lambda: 0.0)
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(RuntimeError, match="init_process_group"):
        sharded(torch.sum)(torch.zeros(2, 2))
