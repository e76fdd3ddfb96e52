"""Every example asserts its own result."""

import runpy
import socket
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_example_in_quick_mode(script, tmp_path, monkeypatch):
    assert "assert " in script.read_text()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick"])
    if script.stem == "external_program":  # it fails on purpose, and those calls' files are kept
        warnings.filterwarnings("ignore", "The function raised CalledProcessError|.*non-finite")
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    runpy.run_path(str(script), run_name="__main__")


def test_cluster_example_under_torchrun_equals_one_process(
    tmp_path, monkeypatch, capsys, run_python, child_environment
):
    script = EXAMPLES / "cluster.py"
    monkeypatch.setattr(sys, "argv", [script.name, "--quick", "--output", str(tmp_path / "alone")])
    runpy.run_path(str(script), run_name="__main__")

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    monkeypatch.setitem(
        child_environment, "GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo"
    )
    where = f"--master-addr 127.0.0.1 --local-addr 127.0.0.1 --master-port {port}"
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 {where}"
    printed = run_python(*torchrun.split(), script, "--quick", cwd=tmp_path)
    assert printed == capsys.readouterr().out
