"""What runs inside a worker process of `per_particle`.

These functions are sent by value and use nothing of torchcbo's, so that a worker, also one that
replaces a crashed one, starts without importing torch.
"""

import os
import pickle
import sys
import traceback
from types import ModuleType
from typing import Any

# An error's one-line summary, its traceback, and its kind: its type and the lines it came through.
Report = tuple[str, str, Any]

# Functions sent by value share no globals, so the simulator is kept in a module of this name.
_HOME = "torchcbo_simulator"


def report(error: BaseException) -> Report:
    frames = traceback.walk_tb(error.__traceback__)
    lines = frozenset((frame.f_code.co_filename, line) for frame, line in frames)
    return repr(error), "".join(traceback.format_exception(error)), (type(error).__name__, lines)


def enlist(group: int | None) -> None:
    """Join a process `group`, which the simulator's own children then inherit."""
    from loky import process_executor

    # loky would replace a worker that has grown by 300 MB, as a simulator may well do.
    process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")  # noqa: SLF001  # it has no option
    if group is not None:
        os.setpgid(0, group)
        # Outside the terminal's group, reading from it would suspend the process.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def load(function: bytes) -> None:
    sys.modules.setdefault(_HOME, ModuleType(_HOME)).__dict__["function"] = pickle.loads(function)


def run(point: bytes) -> bytes | Report:
    """The result at a point, both pickled: loky's way would share a tensor's memory instead."""
    import cloudpickle

    try:
        return cloudpickle.dumps(sys.modules[_HOME].function(pickle.loads(point)))
    except BaseException as error:  # also a simulator's sys.exit()
        return report(error)
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):  # the worker will end by a kill
            stream.flush()
