"""A solve's time limit, and how work that overruns it, or outlasts a signal, is given up."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from .signals import Overdue, Signals

# After a signal, the present piece of work and then the closing estimate get this long each.
_GRACE = 1.0
# The closing estimate gets this long even if the time is up.
_LEAST_TO_CLOSE = 0.3

_due: ContextVar[Callable[[], bool] | None] = ContextVar("due", default=None)
_outer: ContextVar["Clock | None"] = ContextVar("outer", default=None)


def heed() -> None:
    """Called wherever work may be dropped: before the user's functions, and a matrix, are used."""
    if (due := _due.get()) is not None and due():
        raise Overdue


@contextmanager
def until(due: Callable[[], bool] | None) -> Iterator[None]:
    """Within this, `heed` raises once `due()` holds, or with None, never."""
    token = _due.set(due)
    try:
        yield
    finally:
        _due.reset(token)


def uninterruptible() -> AbstractContextManager[None]:
    """For short work that a result cannot do without."""
    return until(None)


def is_limited() -> bool:
    """Whether `heed` can raise here."""
    return _due.get() is not None


class Clock:
    """`seconds` count from now. Ranks meet within their work, so only a lone one drops any."""

    def __init__(self, seconds: float | None = None, signals: Signals | None = None) -> None:
        self._began = time.monotonic()
        self._heeds_signals = signals is not None
        self.signals = signals or Signals()
        self.seconds = math.inf if seconds is None else seconds
        if (outer := _outer.get()) is not None:
            self.signals = outer.signals if outer._heeds_signals else self.signals
            self._heeds_signals = self._heeds_signals or outer._heeds_signals
            self.seconds = min(self.seconds, max(outer.seconds - outer.elapsed(), 0.0))
        self.to_work = self.seconds
        self.alone = True

    def elapsed(self) -> float:
        return time.monotonic() - self._began

    @contextmanager
    def around_solves(self) -> Iterator[None]:
        """The solves within this serve the present one, and so heed its signals and its time."""
        token = _outer.set(self)
        try:
            yield
        finally:
            _outer.reset(token)

    def reserve(self, share: float) -> None:
        """Keep this share of the time for the closing work."""
        self.to_work = self.seconds * (1 - share)

    def _limit(self, end: float, graces: int) -> Callable[[], bool] | None:
        def due() -> bool:
            return self.elapsed() > end or self.signals.age() > graces * _GRACE

        return due if self.alone else None

    def for_work(self) -> Callable[[], bool] | None:
        return self._limit(self.to_work, 1)

    def for_closing(self) -> Callable[[], bool] | None:
        return self._limit(max(self.seconds, self.elapsed() + _LEAST_TO_CLOSE), 2)
