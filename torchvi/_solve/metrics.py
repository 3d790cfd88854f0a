"""The user's own measures of a point."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._model.modules import evaluating
from .._model.prices import as_the_user_sees
from .._sampled.problem import Problem

Metric = Callable[[dict[str, Any]], Any]
_TAKEN = ("step", "samples", "residual", "distance", "epoch", "error", "result", "status")
_TAKEN_GROUPS = (
    *("residual", "distance", "error", "cost", "stepsize"),
    *("price", "violation", "radius", "x", "final"),
)


class Metrics:
    """A metric gives one number, or a dict of them, whose entries are named METRIC/KEY."""

    def __init__(self, functions: Mapping[str, Metric] | None) -> None:
        if not isinstance(functions, Mapping | None):
            raise TypeError(f"metrics must be a dict of functions by name, got {functions!r}")
        self._functions = dict(functions or {})
        for name, function in self._functions.items():
            if not isinstance(name, str) or not name or not callable(function):
                raise TypeError(
                    f"a metric is a name and a function of x, got {name!r}: {function!r}"
                )
            _check_free(name)
        # What each metric gave when it was first called.
        self._entries: dict[str, list[str]] = {}

    @property
    def names(self) -> list[str]:
        """Of all the numbers. They are known once a point has been measured."""
        return [entry for entries in self._entries.values() for entry in entries]

    def measure(self, problem: Problem, x: Tensor) -> dict[str, Tensor]:
        """Each number for each of this rank's runs, on the CPU."""
        # A rank without metrics meets the others here too.
        points = problem.space.gather(x)
        if not self._functions:
            return {}
        rows = []
        for run, point in enumerate(points):
            row: dict[str, float] = {}
            for name in self._functions:
                row |= self._numbers(name, self._call(name, problem, point, run))
            rows.append([row[name] for name in self.names])
        table = torch.tensor(rows, dtype=torch.float64, device="cpu")
        return dict(zip(self.names, table.T, strict=True))

    def _call(self, name: str, problem: Problem, point: Tensor, run: int) -> Any:
        """A metric may draw random numbers, and gets the same each time."""
        decisions = problem.layout.split(point.clone())
        with (
            problem.sampler.seeded("metric", foreign=True),
            problem.oracle.caller.observing(run, decisions),
            evaluating(player._module for player in problem.game.players.values()),
        ):
            x = problem.named(decisions, run)
            if (holder := problem.game._holder) is not None:
                x = as_the_user_sees(holder, x, list(x[holder]))
            try:
                return problem.game._with_modules(self._functions[name])(x)
            except Exception as error:
                error.add_note(f"This was raised by the metric {name!r}.")
                raise

    def _numbers(self, name: str, value: Any) -> dict[str, float]:
        pairs = list(_flattened(name, value))
        entries = [entry for entry, _ in pairs]
        if name not in self._entries:
            self._register(name, entries)
        elif sorted(entries) != sorted(self._entries[name]):
            raise ValueError(
                f"the metric {name!r} must give the same keys at every call, but gave "
                f"{self._entries[name]} and then {entries}; use NaN for a number that is missing"
            )
        return dict(pairs)

    def _register(self, name: str, entries: list[str]) -> None:
        seen = set(self.names)
        for entry in entries:
            _check_free(entry)
            if entry in seen:
                raise ValueError(f"two metrics are named {entry!r}; rename one of them")
            seen.add(entry)
        self._entries[name] = entries


def _check_free(name: str) -> None:
    group, slash, _ = name.partition("/")
    if name in _TAKEN or (slash and group in _TAKEN_GROUPS):
        taken = f"{group}/..." if slash else name
        raise ValueError(f"the solve logs {taken!r} itself; give the metric {name!r} another name")


def _flattened(name: str, value: Any) -> Iterator[tuple[str, float]]:
    if not (isinstance(value, Mapping) and value):
        yield name, _number(name, value)
        return
    for key, part in value.items():
        if not isinstance(key, str | int) or key == "":
            raise ValueError(f"the keys of the metric {name!r} must be names, got {key!r}")
        yield from _flattened(f"{name}/{key}", part)


def _number(name: str, value: Any) -> float:
    try:
        return float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        got = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
        raise ValueError(
            f"the metric {name!r} must return one number, or a dict of numbers, got {got}"
        ) from None
