"""Ctrl-C at a safe point. Raised at once, it could strike inside a solver or half a record."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Interrupt:
    """The first Ctrl-C waits for `check`. A second one is raised where it falls."""

    def __init__(self) -> None:
        self._pending = False

    def check(self) -> None:
        if self._pending:
            raise KeyboardInterrupt

    def __call__(self, *_: object) -> None:
        self.check()
        self._pending = True


@contextmanager
def deferred_interrupt() -> Iterator[Interrupt]:
    interrupt = Interrupt()
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupt
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
