"""The user's own measures of a point."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._sampled.problem import Problem

Metric = Callable[[dict[str, Tensor]], Any]
_TAKEN = ("step", "samples", "residual", "distance", "epoch", "error", "result", "status")
_TAKEN_GROUPS = (
    *("residual", "distance", "error", "cost", "stepsize"),
    *("price", "violation", "radius", "x", "final"),
)


class Metrics:
    def __init__(self, functions: Mapping[str, Metric] | None) -> None:
        if not isinstance(functions, Mapping | None):
            raise TypeError(f"metrics must be a dict of functions by name, got {functions!r}")
        self._functions = dict(functions or {})
        for name, function in self._functions.items():
            if not isinstance(name, str) or not name or not callable(function):
                raise TypeError(
                    f"a metric is a name and a function of x, got {name!r}: {function!r}"
                )
            group, slash, _ = name.partition("/")
            if name in _TAKEN or (slash and group in _TAKEN_GROUPS):
                raise ValueError(f"the solve logs {name!r} itself; give the metric another name")

    def measure(self, problem: Problem, x: Tensor) -> dict[str, float]:
        """Means over the runs. A metric may draw random numbers, and gets the same each time."""
        if not self._functions:
            return {}
        totals = torch.zeros(len(self._functions), dtype=torch.float64, device="cpu")
        for run, point in enumerate(problem.space.gather(x)):
            for index, name in enumerate(self._functions):
                decisions = problem.layout.split(point.clone())
                with (
                    problem.sampler.seeded("metric", foreign=True),
                    problem.oracle.caller.observing(run, decisions),
                ):
                    totals[index] += self._value(name, problem.named(decisions, run))
        means = problem.team.sum(totals, "runs") / problem.all_runs
        return dict(zip(self._functions, means.tolist(), strict=True))

    def _value(self, name: str, x: dict[str, Tensor]) -> float:
        try:
            value = self._functions[name](x)
        except Exception as error:
            error.add_note(f"This was raised by the metric {name!r}.")
            raise
        try:
            return float(value.detach() if isinstance(value, Tensor) else value)
        except (TypeError, ValueError, RuntimeError):
            got = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
            raise ValueError(f"the metric {name!r} must return one number, got {got}") from None
