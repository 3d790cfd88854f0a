"""The user's callback, which sees each reading and may end the run."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch

from .._methods.base import Method
from . import presenting
from .history import History
from .loop import Observer
from .modules import copied_buffers, trained_modules
from .presenting import all_runs


class Reading:
    """A run at one reading. It is a copy, which may be kept or changed.

    `step`, `samples` and `residual` are as in the history. `metrics` has the latest value of each
    metric, as a mean over any runs. `x` and `modules` are as in a `Result`, and are made when they
    are first asked for.
    """

    def __init__(self, method: Method, values: dict[str, float], history: History) -> None:
        self.step = int(values["step"])
        self.samples = int(values["samples"])
        self.residual = values["residual"]
        self.metrics = {name: values[name] for name in history.metrics.names}
        self._problem = problem = method.problem
        self._axes = history.axes
        # The ranks meet here, so that any one of them alone may ask for `x` or `modules` later.
        self._points = all_runs(problem, problem.space.gather(method.x)).clone()
        self._buffers = copied_buffers(problem)

    @cached_property
    def x(self) -> dict[str, Any]:
        return self._decisions()

    @cached_property
    def modules(self) -> dict[str, Any]:
        players = self._problem.game.players
        modules, failures = trained_modules(players, self._decisions(), self._buffers, self._axes)
        for failure in failures:
            warnings.warn(failure, stacklevel=3)
        return modules

    def _decisions(self) -> dict[str, Any]:
        return dict(presenting.point(self._problem, self._points, None, self._axes)["x"])

    def __repr__(self) -> str:
        names = ("step", "samples", "residual", "metrics")
        return "Reading(" + ", ".join(f"{name}={getattr(self, name)!r}" for name in names) + ")"


class Callback(Observer):
    """Make it before the solve sets torch's modes. A rank may be without a function."""

    def __init__(self, function: Callable[[Reading], Any] | None) -> None:
        if function is not None and not callable(function):
            raise TypeError(f"callback must be a function of one reading, got {function!r}")
        self._function = function
        self._has_gradients = torch.is_grad_enabled()

    def observers(self, method: Method, history: History) -> list[Observer]:
        """Itself, unless no rank has a function."""
        self._history = history
        return [self] if method.problem.team.any(self._function is not None) else []

    def read(self, method: Method, reading: dict[str, float]) -> None:
        problem = method.problem
        shown = Reading(method, reading, self._history)
        with (
            problem.sampler.seeded("callback", method.steps, foreign=True),
            torch.set_grad_enabled(self._has_gradients),
        ):
            wants_to_end = self._ask(shown)
        if problem.team.any(wants_to_end):
            self._history.end()

    def _ask(self, reading: Reading) -> bool:
        if self._function is None:
            return False
        step = reading.step
        try:
            answer = self._function(reading)
        except Exception as error:
            error.add_note(f"This was raised by the callback, at step {step:,}.")
            raise
        try:
            return bool(answer)
        except (RuntimeError, ValueError, TypeError):
            got = f"shape {tuple(answer.shape)}" if hasattr(answer, "shape") else repr(answer)
            raise ValueError(
                f"the callback must return one truth value, or None, got {got}; for several "
                "runs, use .all() or .any()"
            ) from None
