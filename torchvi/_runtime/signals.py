"""Turns Ctrl-C and SIGTERM into a request that the loop honours between steps."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType


@contextmanager
def deferred(*, terminate: bool) -> Iterator[Callable[[], int]]:
    """Yields a function that tells which signal came, or 0. A second Ctrl-C acts at once.

    Handlers that the program has set itself stay in force.
    """
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in [signal.SIGINT] + [signal.SIGTERM] * terminate:
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    restore.callback(signal.signal, number, signal.signal(number, note))
        yield lambda: received[0] if received else 0
