"""Runs a long call of a library, which never looks at the clock, so that it can be given up.

The call runs in another thread. If it becomes overdue, that thread is left to finish unheard.
"""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from queue import SimpleQueue
from typing import Generic, TypeVar

from .clock import heed, is_limited

# The seconds between two looks at the clock.
_POLL = 0.05

Outcome = TypeVar("Outcome")


class _Worker(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.jobs: SimpleQueue[Callable[[], object]] = SimpleQueue()
        self.start()

    def run(self) -> None:
        while True:
            self.jobs.get()()


_idle: list[_Worker] = []


def _idle_worker() -> _Worker:
    try:
        # A forked process has the list, but not the threads.
        while not (worker := _idle.pop()).is_alive():
            pass
    except IndexError:
        return _Worker()
    return worker


def interruptibly(work: Callable[[], Outcome]) -> Outcome:
    if not is_limited():
        return work()
    worker = _idle_worker()
    future: Future[Outcome] = Future()

    def job() -> None:
        try:
            settle = partial(future.set_result, work())
        except BaseException as error:
            settle = partial(future.set_exception, error)
        _idle.append(worker)
        settle()

    worker.jobs.put(job)
    while not wait([future], timeout=_POLL).done:
        heed()
    return future.result()


class ThreadBound(Generic[Outcome]):
    """Holds what only the thread that made it can free, as is so for SuperLU's factors."""

    def __init__(self, value: Outcome) -> None:
        self._held = [value]
        maker = threading.current_thread()
        if isinstance(maker, _Worker):
            weakref.finalize(self, maker.jobs.put, self._held.clear).atexit = False

    @property
    def value(self) -> Outcome:
        return self._held[0]
