"""The processes of `per_particle(workers=)`, each of which can die or be killed on its own."""

import io
import math
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from types import CodeType
from typing import Any

import torch

from torchcbo.interrupts import uninterrupted
from torchcbo.simulators import worker
from torchcbo.simulators.call import Call
from torchcbo.simulators.failures import Failure

# Seconds between two checks that the workers are alive. A result doesn't wait for one.
_POLL = 0.2
# Seconds that an idle worker gets to close its files and exit, before it is killed.
_GRACE = 5.0
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# A shell that kills its process group once its input closes, which happens however we end.
_GUARD = ("/bin/sh", "-c", "trap '' HUP INT TERM; read line; kill -s KILL 0")


class Pool:
    """Up to `size` workers, started when needed. A call may take `timeout` seconds."""

    def __init__(self, size: int, timeout: float) -> None:
        try:
            import cloudpickle
            import loky  # noqa: F401
            import psutil  # noqa: F401
        except ImportError as error:
            raise ImportError(
                f"workers= and timeout= need {error.name}: pip install 'torchcbo[workers]'. "
                "Or pass a pool of your own, as map=pool.map."
            ) from error
        cloudpickle.register_pickle_by_value(worker)
        self.size, self.timeout = size, timeout
        self._workers: list[_Worker] = []
        self._lock = threading.RLock()
        # Without waiting, because the collector may run in a thread that would be waited for.
        weakref.finalize(self, _stop, self._workers, wait=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pool, (self.size, self.timeout)

    def close(self) -> None:
        """End the processes. Another `run` starts new ones."""
        with self._lock:
            _stop(self._workers, wait=True)

    def run(
        self, function: Callable[[Any], Any], waiting: deque[Call], order: Callable[[Call], Any]
    ) -> Generator[tuple[Call, Any, float]]:
        """Each call, `function` of its `order` or a `Failure`, and its seconds.

        The caller may add to `waiting` meanwhile. Closing the generator kills what runs.
        """
        code, setting = _pickled(function), _setting()
        with self._lock:
            try:
                while busy := self._dispatch(code, setting, waiting, order):
                    pause = min(_POLL, min(one.deadline for one in busy) - time.monotonic())
                    wait([one.job for one in busy if one.job], max(pause, 0), FIRST_COMPLETED)
                    for one in busy:
                        for call, result in one.collect(self.timeout):
                            yield call, result, time.monotonic() - one.began
            finally:
                self._dismiss(lambda one: one.particle is not None)

    def _dispatch(
        self,
        code: bytes,
        setting: worker.Setting,
        waiting: deque[Call],
        order: Callable[[Call], Any],
    ) -> list["_Worker"]:
        """Give work to the idle, and return those to wait for."""
        self._dismiss(lambda one: one.job is None and not one.is_alive())
        needed = len(waiting) + sum(one.particle is not None for one in self._workers)
        while len(self._workers) < min(self.size, needed):
            with uninterrupted():
                self._workers.append(_Worker(self.size))
        for one in self._workers:
            if one.job is None and waiting:
                with uninterrupted():
                    if (one.code, one.setting) == (code, setting):
                        one.start(call := waiting.popleft(), order(call), self.timeout)
                    else:
                        one.load(code, setting)
        busy = [one for one in self._workers if one.job is not None]
        # One that is still loading goes on doing so between the steps.
        return busy if waiting or any(one.particle is not None for one in busy) else []

    def _dismiss(self, condition: Callable[["_Worker"], bool]) -> None:
        for one in list(filter(condition, self._workers)):
            one.stop(wait=True)
            self._workers.remove(one)


class _Worker:
    """One process in an executor of its own, since a death breaks all of an executor's work.

    Attributes:
        code, setting: the pickled function that it has been sent, and the caller's at that time.
        job: what it is doing: evaluating `particle`, or if that is None, loading the function.
    """

    def __init__(self, among: int) -> None:
        import loky

        self.code, self.deadline, self.owner = b"", math.inf, os.getpid()
        self.setting = (*_setting()[:3], "float32")  # a new process inherits all but the dtype
        self.job: Future[Any] | None = None
        self.began = 0.0
        self.particle: Call | None = None
        self.released, self._stopped, self._guard = False, False, None
        if os.name == "posix":
            self._guard = subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0)
        self._executor = loky.ProcessPoolExecutor(
            1,
            context=loky.backend.get_context("loky"),
            initializer=worker.enlist,
            initargs=(self._guard and self._guard.pid,),
            env=_environment(max(1, loky.cpu_count() // among)),
        )
        self._pid = self._executor.submit(os.getpid)

    def load(self, code: bytes, setting: worker.Setting) -> None:
        # Apart from the first particle, whose time must not include the imports.
        self._submit(worker.load, code, self.setting, setting)
        self.code, self.setting, self.deadline = code, setting, math.inf

    def start(self, particle: Call, point: Any, timeout: float) -> None:
        self.began = time.monotonic()
        self.particle, self.deadline = particle, self.began + timeout
        self._submit(worker.run, pickle.dumps(point))

    def _submit(self, task: Callable[..., Any], *arguments: Any) -> None:
        try:
            self.job = self._executor.submit(task, *arguments)
        except BrokenExecutor as error:
            self.job = Future()
            self.job.set_exception(error)

    def is_alive(self) -> bool:
        import psutil

        if self._stopped or not self._pid.done():
            return not self._stopped
        try:
            return psutil.Process(self._pid.result()).status() != psutil.STATUS_ZOMBIE
        except (psutil.NoSuchProcess, BrokenExecutor):
            return False

    def collect(self, timeout: float) -> Iterator[tuple[Call, Any]]:
        """The particle and its outcome, if there is one by now."""
        job, particle = self.job, self.particle
        assert job is not None
        if not job.done() and not self.is_alive():
            # loky sees a death by a pipe that closes, and the simulator's children hold it open.
            self._kill_group()
            wait([job], 1.0)
        elif not job.done() and time.monotonic() < self.deadline:
            return
        self.job = self.particle = None
        if job.done() and job.exception() is None:
            if particle is not None:
                yield particle, _unpickled(job.result())
            return
        error, overran = job.exception() if job.done() else None, self.is_alive()
        self.stop(wait=True)
        if particle is None:
            raise RuntimeError(
                f"A worker could not load the function: {error!r}. All that it uses must be "
                "importable in a new process, or be built inside the function."
            ) from error
        if overran and error is None:
            yield particle, Failure(f"ran past timeout={timeout:g} seconds")
        else:
            code = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
            yield particle, Failure("ended its process" + (f" with {code[1]}" if code else ""))

    def release(self) -> list[Any]:
        """If it is idle, let it exit as a program does. Returns the processes that it started."""
        import psutil

        idle = self.job is None and self.owner == os.getpid() and self._pid.done()
        if not (idle and self.is_alive()):
            return []
        with suppress(psutil.NoSuchProcess):
            descendants = psutil.Process(self._pid.result()).children(recursive=True)
            self._executor.shutdown(wait=False)
            self.released = True
            return descendants
        return []

    def stop(self, wait: bool) -> None:
        """End the process, its descendants, and the orphans left in its group."""
        if self._stopped or self.owner != os.getpid():  # a fork's copy owns nothing
            return
        with uninterrupted():
            self._stopped = True
            self._executor.shutdown(wait=wait, kill_workers=True)
            self._kill_group()
            if self._guard is not None:
                self._guard.communicate()
        if wait and self.released:  # loky no longer waits for it, and reaps it in a thread
            import psutil

            deadline = time.monotonic() + _GRACE
            while psutil.pid_exists(self._pid.result()) and time.monotonic() < deadline:
                time.sleep(0.001)

    def _kill_group(self) -> None:
        if self._guard is not None:
            with suppress(ProcessLookupError, PermissionError):  # all of it has ended already
                os.killpg(self._guard.pid, signal.SIGKILL)


def _environment(threads: int) -> dict[str, str]:
    """Defaults that give way to the user's: a share of the cores, and no dump for each crash."""
    defaults = dict.fromkeys(_THREADS, os.environ.get("OMP_NUM_THREADS", str(threads)))
    defaults["PYTHONFAULTHANDLER"] = ""
    return {name: value for name, value in defaults.items() if name not in os.environ}


def _stop(workers: list[_Worker], wait: bool) -> None:
    import psutil

    descendants = [process for one in workers for process in one.release()]
    try:
        deadline = time.monotonic() + _GRACE
        while any(one.released and one.is_alive() for one in workers):
            if time.monotonic() > deadline:
                break
            time.sleep(0.005)
    finally:
        while workers:
            workers.pop().stop(wait)
        for process in descendants:  # some may have left the group
            with suppress(psutil.Error):
                process.kill()


def _setting() -> worker.Setting:
    dtype = str(torch.get_default_dtype()).removeprefix("torch.")
    return os.getcwd(), dict(os.environ), list(sys.path), dtype


def _pickled(function: Callable[[Any], Any]) -> bytes:
    """Anew for each swarm, so that the workers see a variable of the function's that changed."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if not isinstance(value, CodeType):
                return super().reducer_override(value)
            # cloudpickle replaces the file's name, which a traceback needs.
            make, parts = self.dispatch_table[CodeType](value)
            return make, tuple(value.co_filename if p == "<dynamic-code>" else p for p in parts)

    try:
        Pickler(file := io.BytesIO()).dump(function)
        return file.getvalue()
    except Exception as error:
        raise TypeError(
            f"The function can't be sent to a worker: {error}. Create open files, locks and "
            "factorizations inside the function, or use threads, with map=."
        ) from error


def _unpickled(result: bytes | worker.Report) -> Any:
    return pickle.loads(result) if isinstance(result, bytes) else Failure.of(result)
