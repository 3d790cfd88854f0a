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
from .._runtime.events import EventFile, cell, event_sizes
from .._sampled.problem import Problem
from .._solve.history import History
from .._solve.loop import Observer
from .._solve.result import Result
from .._solve.storage import RESULT
from . import checkpoint, identity, rewinding
from .board import Board, banded, write_header
from .display import Display
from .folder import CHECKPOINT, claim

_BY_STEPS = "The steps draw no samples, so TensorBoard's axis counts steps, despite log_by=."


class Record:
    """Rank 0 alone touches the folder, so the other ranks may be on other machines."""

    def __init__(
        self,
        logdir: str | PathLike[str],
        resume: bool,
        problem: Problem,
        options: Mapping[str, Any],
        display: Display,
        cleanup: ExitStack,
    ) -> None:
        self._writes = problem.team.rank == 0
        self._identity: dict[str, Any] = {"options": {**options, "log_by": display.log_by}}
        folder = Path(logdir)
        saved = None
        if self._writes:
            self._identity["game"] = identity.of_game(problem)
            folder = cleanup.enter_context(claim(logdir, resume=resume))
            saved = checkpoint.read(folder / CHECKPOINT, self._identity, problem.tree)
        name, self._saved = problem.team.collect((str(folder), saved))[0]
        self.folder = Path(name)
        self._display = display

    @property
    def constants(self) -> dict[str, Any]:
        """Those of the run being resumed."""
        return self._saved["ranks"][0]["constants"] if self._saved else {}

    def begin(self, method: Method, history: History, every: float, clock: Clock) -> list[Observer]:
        saved = self._saved
        self._saved = None
        if saved is not None:
            checkpoint.restore(saved, method, history)
        header = self._header(method, history, saved)
        fixed = {**self._identity, "board": header}
        saver = checkpoint.Checkpoints(self.folder / CHECKPOINT, fixed, history, every)
        if saved is None:
            # Before any event, so that a folder with events can always be resumed.
            saver.save(method)
        events = None
        if self._writes and saved is None:
            events = EventFile(self.folder)
            write_header(events, header)
            events.flush()
        elif self._writes and saved is not None:
            events = self._rewound(saved, self._display.position(method), header)
        self._board = Board(events, self._display, history, clock)
        return [self._board, saver]

    def _header(
        self, method: Method, history: History, saved: dict[str, Any] | None
    ) -> dict[str, Any]:
        """What TensorBoard reads once for a run. A resumed run keeps its earlier `hparams`."""
        options = {
            **self._identity["options"],
            **asdict(method.budget),
            "batch": getattr(method, "batch", None) or method.budget.batch,
            "log_by": self._display.axis(method.problem),
            **method.constants,
        }
        earlier = (saved or {}).get("board", {}).get("hparams", {})
        return {
            "options": {name: cell(value) for name, value in options.items() if value is not None},
            "hparams": earlier | {name: cell(v) for name, v in self._display.hparams.items()},
            "bands": banded(method.problem, history),
        }

    def _rewound(self, saved: dict[str, Any], position: int, header: dict[str, Any]) -> EventFile:
        """In this order, a crash at any point leaves each reading once for the next resume.

        A header stands at the very beginning, so all the events move behind a new one.
        """
        needs_header = not saved["events"] or saved.get("board") != header
        position = 0 if needs_header else position
        kept, moved = rewinding.split_at(self.folder, saved["events"], position)
        events = EventFile(self.folder)
        if needs_header:
            events.restart(position, [])
            write_header(events, header)
            events.extend(event for event in moved if not rewinding.is_header(event))
        else:
            events.restart(position, moved)
        if moved:
            sizes = event_sizes(self.folder) | kept
            checkpoint.write(self.folder / CHECKPOINT, {**saved, "board": header, "events": sizes})
        rewinding.cut(self.folder, kept)
        return events

    def end(self, method: Method, result: Result, found: Certificate | None) -> None:
        if self._display.axis(method.problem) != self._display.log_by:
            result.warnings.append(_BY_STEPS)
        if self._writes:
            result.save(self.folder / RESULT)
            self._board.end(method, result, found)
