"""Keep Ctrl-C out of the few lines that must not be left half done."""

# The C module: the wrappers in `signal` cost a tenth of a small swarm's step.
import _signal  # type: ignore[import-not-found]
from types import FrameType


class uninterrupted:
    """A context that holds back Ctrl-C until the block has ended, and then delivers it."""

    def __enter__(self) -> None:
        self._held: list[FrameType | None] = []
        self._handler = _signal.getsignal(_signal.SIGINT)
        if callable(self._handler):
            try:
                _signal.signal(_signal.SIGINT, self._hold)
            except ValueError:  # not the main thread, which alone gets KeyboardInterrupt
                self._handler = None

    def __exit__(self, *_: object) -> None:
        if callable(self._handler):
            _signal.signal(_signal.SIGINT, self._handler)
            if self._held:
                self._handler(_signal.SIGINT, self._held[0])

    def _hold(self, _: int, frame: FrameType | None) -> None:
        self._held.append(frame)
