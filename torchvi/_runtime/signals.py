"""Turns Ctrl-C and SIGTERM into a request that the solve honours where it safely can."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from types import FrameType


class Overdue(BaseException):
    """Drops a piece of work. No handler of errors, ours or the user's, should take it for one."""


_fragile: ContextVar[bool] = ContextVar("fragile", default=False)


@contextmanager
def fragile() -> Iterator[None]:
    """For long work that never looks up, such as compiling: a signal drops it at once."""
    token = _fragile.set(True)
    try:
        yield
    finally:
        _fragile.reset(token)


class Signals:
    def __init__(self) -> None:
        self._received: list[tuple[int, float]] = []

    def note(self, number: int, frame: FrameType | None = None) -> None:
        if number == signal.SIGINT and any(number == earlier for earlier, _ in self._received):
            raise KeyboardInterrupt
        self._received.append((number, time.monotonic()))
        if _fragile.get():
            raise Overdue

    def first(self) -> int:
        """The signal that came first, or 0."""
        return self._received[0][0] if self._received else 0

    def age(self) -> float:
        """The seconds since then, or 0."""
        return time.monotonic() - self._received[0][1] if self._received else 0.0


@contextmanager
def deferred() -> Iterator[Signals]:
    """A second Ctrl-C acts at once. Handlers that the program has set itself stay in force."""
    signals = Signals()
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    restore.callback(signal.signal, number, signal.signal(number, signals.note))
        yield signals
