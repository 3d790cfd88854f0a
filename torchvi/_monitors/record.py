"""Everything that a solve keeps in its run folder."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from .._evidence.certificate import Certificate
from .._methods.base import Method
from .._runtime.clock import Clock
from .._runtime.events import EventFile, event_sizes
from .._sampled.problem import Problem
from .._solve.history import History
from .._solve.loop import Observer
from .._solve.result import Result
from .._solve.storage import RESULT
from . import checkpoint, identity, rewinding
from .board import Board
from .folder import CHECKPOINT, claim


class Record:
    """Rank 0 alone touches the folder, so the other ranks may be on other machines."""

    def __init__(
        self,
        logdir: str | PathLike[str],
        resume: bool,
        problem: Problem,
        options: Mapping[str, Any],
        cleanup: ExitStack,
    ) -> None:
        self._writes = problem.team.rank == 0
        self._identity: dict[str, Any] = {"options": dict(options)}
        folder = Path(logdir)
        saved = None
        if self._writes:
            self._identity["game"] = identity.of_game(problem)
            folder = cleanup.enter_context(claim(logdir, resume=resume))
            saved = checkpoint.read(folder / CHECKPOINT, self._identity, problem.tree)
        name, self._saved = problem.team.collect((str(folder), saved))[0]
        self.folder = Path(name)
        self._problem = problem

    @property
    def constants(self) -> dict[str, Any]:
        """Those of the run being resumed."""
        return self._saved["ranks"][0]["constants"] if self._saved else {}

    def begin(self, method: Method, history: History, every: float, clock: Clock) -> list[Observer]:
        saved = self._saved
        self._saved = None
        saver = checkpoint.Checkpoints(self.folder / CHECKPOINT, self._identity, history, every)
        if saved is None:
            # Before any event, so that a folder with events can always be resumed.
            saver.save(method)
        else:
            checkpoint.restore(saved, method, history)
        logged = saved["events"] if saved else {}
        events = None
        if self._writes:
            events = self._rewound(saved, method.steps) if saved else EventFile(self.folder)
        self._board = Board(events, history, clock)
        if not logged:
            used = {"batch": getattr(method, "batch", None) or method.budget.batch}
            options = {**self._identity["options"], **asdict(method.budget), **used}
            self._board.begin({**options, **method.constants})
        return [self._board, saver]

    def _rewound(self, saved: dict[str, Any], step: int) -> EventFile:
        """In this order, a crash at any point leaves each reading once for the next resume."""
        kept, moved = rewinding.split_at(self.folder, saved["events"], step)
        events = EventFile(self.folder)
        events.restart(step, moved)
        if moved:
            sizes = event_sizes(self.folder) | kept
            checkpoint.write(self.folder / CHECKPOINT, {**saved, "events": sizes})
        rewinding.cut(self.folder, kept)
        return events

    def end(self, result: Result, found: Certificate | None) -> None:
        if self._writes:
            result.save(self.folder / RESULT)
            self._board.end(self._problem, result, found)
