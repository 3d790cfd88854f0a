"""The one loop. It owns budgets and stopping; everything else observes it."""

import time
from collections.abc import Callable, Sequence

from .._methods.base import Method
from .history import History

# Observers and signals are served about this often.
_SECONDS = 0.25


class Observer:
    """Every rank calls these at the same moments."""

    def read(self, method: Method, reading: dict[str, float]) -> None:
        """The history has gained `reading`."""

    def advanced(self, method: Method, seconds: float) -> None:
        """A piece of work is done, `seconds` into this call of `run`."""

    def stopped(self, method: Method) -> None:
        """The loop has ended, without an exception."""


def is_over(method: Method) -> bool:
    return method.finished or method.steps_left() <= 0


def run(
    method: Method,
    history: History,
    observers: Sequence[Observer] = (),
    signal: Callable[[], int] = lambda: 0,
) -> int:
    """Advance to the end and return 0, or return the signal that came first."""
    team, began = method.problem.team, time.monotonic()
    pace, seconds, received = 16, 0.0, 0
    while not is_over(method) and not received:
        before, due, most = method.steps, history.next_step(method), method.steps_left()
        method.advance(min(most, pace, max(due - before, 1)) if method.divisible else most)
        if method.steps >= due or (is_over(method) and method.steps > history.last):
            reading = history.record(method)
            for observer in observers:
                observer.read(method, reading)
        earlier = seconds
        seconds, signalled = team.agree([time.monotonic() - began, signal()])
        received = int(signalled)
        pace = max(1, int((method.steps - before) * _SECONDS / max(seconds - earlier, 1e-6)))
        for observer in observers:
            observer.advanced(method, seconds)
    for observer in observers:
        observer.stopped(method)
    return received
