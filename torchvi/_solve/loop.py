"""The one loop. It owns budgets and stopping; everything else observes it."""

from collections.abc import Sequence
from contextlib import suppress

from .._methods.base import Method
from .._runtime.clock import Clock, until
from .._runtime.signals import Overdue
from .history import History

# Observers and signals are served about this often.
_SECONDS = 0.25
# A budget in seconds is cut into at least so many pieces, since rates may follow the time.
_PIECES = 100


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
    method: Method, history: History, observers: Sequence[Observer] = (), clock: Clock | None = None
) -> int:
    """Advance until the budget or the time is used up, or an observer ends the history.

    Return 0, or a signal that came first.
    """
    team = method.problem.team
    clock = clock or Clock()
    piece = min(_SECONDS, clock.seconds / _PIECES)
    pace = 1
    signal = 0
    late = False
    began = seconds = team.agree([clock.elapsed()])[0]
    while not (is_over(method) or signal or late or history.is_ended):
        before = method.steps
        due = history.next_step(method)
        most = method.steps_left()
        method.time_used = (seconds - began) / max(clock.to_work - began, 1e-9)
        _advance(method, min(most, pace, max(due - before, 1)) if method.divisible else most, clock)
        earlier = seconds
        seconds, signalled = team.agree([clock.elapsed(), clock.signals.first()])
        signal = int(signalled)
        late = seconds >= clock.to_work
        if method.steps >= due or is_over(method) or late or signal:
            method.settle()
        if is_over(method) or late:
            with suppress(Overdue), until(clock.for_closing()):
                method.finish()
        if method.steps >= due or ((is_over(method) or late) and method.steps > history.last):
            reading = history.record(method)
            for observer in observers:
                observer.read(method, reading)
        # The first steps may be far quicker than later ones.
        rate = (method.steps - before) / max(seconds - earlier, 1e-6)
        pace = max(1, min(int(rate * piece), 16 * pace))
        for observer in observers:
            observer.advanced(method, seconds - began)
    for observer in observers:
        observer.stopped(method)
    return signal


def _advance(method: Method, most: int, clock: Clock) -> None:
    """Work that overruns is dropped, and leaves no trace."""
    state = None if method.divisible else method.state_dict()
    evaluations = method.problem.work.evaluations
    try:
        with until(clock.for_work()):
            method.advance(most)
    except Overdue:
        if state is not None:
            method.load_state_dict(state)
            method.problem.work.reset(evaluations)
