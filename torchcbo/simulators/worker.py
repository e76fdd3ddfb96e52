"""What runs inside a worker process of `per_particle`.

These functions are sent by value and use nothing of torchcbo's, so that a worker, also one that
replaces a crashed one, starts without importing torch.
"""

import contextlib
import functools
import os
import pathlib
import pickle
import shutil
import signal
import stat
import subprocess
import sys
import traceback
from collections.abc import Callable
from types import ModuleType
from typing import Any

# An error's one-line summary, its traceback, and its kind: its type and the lines it came through.
Report = tuple[str, str, Any]
# A template, the path of its copy, and the paths to leave out, which may end in a *.
Copy = tuple[str, str, tuple[str, ...]]
# What the caller sees: its directory, environment and sys.path, and torch's default dtype.
Setting = tuple[str, dict[str, str], list[str], str]

# So much of the end of a failed program's output is shown. The cause is as a rule said last.
_TAIL = 2000

# Functions sent by value share no globals, so the simulator is kept in a module of this name.
_HOME = "torchcbo_simulator"


def call(function: Callable[[Any], Any], order: tuple[Any, Copy | None]) -> Any:
    """`function` at a point; in a new copy of a template, if there is one."""
    point, copy = order
    if copy is None:
        return function(point)
    template, folder, paths = copy
    shutil.copytree(template, folder, symlinks=True, ignore=functools.partial(left_out, paths))
    for parent, folders, files in os.walk(folder):
        _make_writable(parent)
        for path in (os.path.join(parent, name) for name in folders + files):
            if os.path.islink(path):
                _redirect(os.path.relpath(path, folder), template, folder)
            else:
                _make_writable(path)
    os.chmod(folder, stat.S_IRWXU)  # others can look into the temporary directory
    before, os.environ["PWD"] = os.environ.get("PWD"), folder  # some programs go by this instead
    try:
        with contextlib.chdir(folder):
            return function(point)
    finally:
        os.environ.pop("PWD", None)
        if before is not None:
            os.environ["PWD"] = before


def _make_writable(path: str) -> None:
    """A template may be read-only, to protect it."""
    os.chmod(path, os.stat(path).st_mode | stat.S_IWUSR)


def _redirect(link: str, template: str, folder: str) -> None:
    """Let a copied link lead where it does in the template: into the copy, or to the same place."""
    path = os.path.join(folder, link)
    written = pathlib.Path(os.readlink(path))
    if not written.is_absolute() and os.pardir not in written.parts:
        return
    target = pathlib.Path(os.path.realpath(os.path.join(template, link)))
    if target.is_relative_to(template):
        target = folder / target.relative_to(template)
    os.remove(path)
    os.symlink(target, path, target.is_dir())


def left_out(paths: tuple[str, ...], parent: str, names: list[str]) -> set[str]:
    stems = tuple(path[:-1] for path in paths if path.endswith("*"))
    found = {name: os.path.join(parent, name) for name in names}
    return {name for name, path in found.items() if path in paths or path.startswith(stems)}


def report(error: BaseException) -> Report:
    start = error.__traceback__
    while start and start.tb_frame.f_globals.get("__package__") == "torchcbo.simulators":
        start = start.tb_next  # the traceback begins in the user's function
    frames = traceback.walk_tb(start)
    lines = frozenset((frame.f_code.co_filename, line) for frame, line in frames)
    trace = "".join(traceback.format_exception(type(error), error, start)) + last_words(error)
    return repr(error), trace, (type(error).__name__, lines)


def last_words(error: BaseException) -> str:
    """What a program printed before it failed, which `subprocess` captures but doesn't show."""
    words = ""
    if isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
        for name, output in (("stdout", error.stdout), ("stderr", error.stderr)):
            text = output.decode(errors="replace") if isinstance(output, bytes) else output or ""
            if text.strip():
                words += f"The program's {name} ends: {text.strip()[-_TAIL:]}\n"
    return words


def is_ctrl_c(error: BaseException | None) -> bool:
    """Whether it is that of a program which SIGINT has ended, directly or below a shell."""
    codes = -signal.SIGINT, 128 + signal.SIGINT
    return isinstance(error, subprocess.CalledProcessError) and error.returncode in codes


def enlist(group: int | None) -> None:
    """Join a process `group`, which the simulator's own children then inherit."""
    import psutil
    from loky import process_executor

    # loky would replace a worker that has grown by 300 MB, as a simulator may well do.
    process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")  # noqa: SLF001  # it has no option
    if group is not None:
        os.setpgid(0, group)
        if psutil.Process(group).status() == psutil.STATUS_ZOMBIE:
            os._exit(1)  # the caller was killed while this started, and the guard has struck
        # Outside the terminal's group, reading from it would suspend the process.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def load(function: bytes, before: Setting, now: Setting) -> None:
    _follow(before, now)
    import numpy  # noqa: F401  # for the points, and not in the first call's time

    sys.modules.setdefault(_HOME, ModuleType(_HOME)).__dict__["function"] = pickle.loads(function)


def _follow(before: Setting, now: Setting) -> None:
    """Change only what the caller has, since a simulator may have set up the rest for itself."""
    old_directory, old_environment, old_path, old_dtype = before
    directory, environment, path, dtype = now
    if directory != old_directory:
        os.chdir(directory)
    for name in old_environment.keys() - environment.keys():
        os.environ.pop(name, None)
    os.environ.update(environment.items() - old_environment.items())
    sys.path[:0] = [entry for entry in path if entry not in old_path]
    if dtype != old_dtype:
        import torch

        torch.set_default_dtype(getattr(torch, dtype))


def run(point: bytes) -> bytes | Report:
    """The result at a point, both pickled: loky's way would share a tensor's memory instead."""
    import cloudpickle

    try:
        return cloudpickle.dumps(sys.modules[_HOME].function(pickle.loads(point)))
    except BaseException as error:  # also a simulator's sys.exit()
        return report(error)
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):  # the worker may end by a kill
            stream.flush()
