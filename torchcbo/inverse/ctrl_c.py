"""Ctrl-C under ranks, where one that stopped alone would leave the others waiting for it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torchcbo.objectives.evaluator import Evaluator
from torchcbo.objectives.observing import is_observing
from torchcbo.objectives.ranks import is_distributed


class SharedCtrlC:
    """Holds a rank's first Ctrl-C until the next batch, and then delivers it to all of them."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._pressed = evaluator, False

    @contextmanager
    def shared(self) -> Iterator[None]:
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        main = threading.current_thread() is threading.main_thread()
        if not (is_distributed() and usual and main):
            yield
            return
        signal.signal(signal.SIGINT, self._hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            self._pressed = False

    def deliver(self) -> None:
        """Call this before each batch, on all ranks."""
        if not is_observing() and self._evaluator.on_any_rank(self._pressed):
            self._pressed = False
            raise KeyboardInterrupt

    def _hold(self, *_: object) -> None:
        if self._pressed:  # the user insists
            raise KeyboardInterrupt
        self._pressed = True
