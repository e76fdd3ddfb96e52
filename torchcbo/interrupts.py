"""Keep Ctrl-C out of the few lines that must not be left half done."""

# The C module: the wrappers in `signal` cost a tenth of a small swarm's step.
import _signal  # type: ignore[import-not-found]
import ctypes
import os
from _signal import SIGINT
from types import FrameType

# Python knows only the handlers that it installed itself, and installing one removes that of a
# debugger, of MPI or of a solver written in C. So those are saved and put back through C.
_c_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_c_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)
_sigaction = ctypes.PyDLL(None).sigaction if os.name == "posix" else None
# Room for a `struct sigaction`, which has at most 152 bytes on Linux, macOS and the BSDs.
_Action = ctypes.c_uint64 * 64


class uninterrupted:
    """A context that holds back Ctrl-C until the block has ended, and then delivers it."""

    # The address of the C function behind all of Python's handlers, once it has been seen.
    _pythons: int | None = -1

    def __enter__(self) -> None:
        self._held: list[FrameType | None] = []
        self._handler = _signal.getsignal(SIGINT)
        if not callable(self._handler):
            return
        self._address = _c_handler(SIGINT)
        foreign = self._address != self._pythons
        if foreign and _sigaction is not None:  # unlike the address, this has the flags too
            self._action = _Action()
            _sigaction(SIGINT, None, self._action)
        try:
            _signal.signal(SIGINT, self._hold)
        except ValueError:  # not the main thread, which alone gets KeyboardInterrupt
            self._handler = None
            return
        if foreign:
            uninterrupted._pythons = _c_handler(SIGINT)

    def __exit__(self, *_: object) -> None:
        if not callable(self._handler):
            return
        _signal.signal(SIGINT, self._handler)
        if self._address == self._pythons:
            if self._held:
                self._handler(SIGINT, self._held[0])
            return
        if _sigaction is None:
            _set_c_handler(SIGINT, self._address)
        else:
            _sigaction(SIGINT, self._action, None)
        if self._held:
            _signal.raise_signal(SIGINT)

    def _hold(self, _: int, frame: FrameType | None) -> None:
        self._held.append(frame)
