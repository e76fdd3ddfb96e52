"""A job with a record and a checkpoint is killed again and again, at any moment."""

import json
import os
from pathlib import Path

import pytest


@pytest.mark.skipif(os.name != "posix", reason="uses fork and SIGKILL")
def test_minimize_and_invert_lose_only_the_call_under_way(tmp_path, run_python):
    trials = json.loads(run_python(Path(__file__).with_name("kills.py"), tmp_path, 6))
    assert len(trials) == 2
    for found, expected, kills, extra_calls in trials:
        assert found == expected and kills > 0
        # The call under way; then two runs to recognize the record, and two the checkpoint.
        assert extra_calls <= 5 * kills
