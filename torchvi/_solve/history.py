"""Readings of a run. Their steps do not depend on the clock, so a resumed run repeats them."""

import math
from typing import Any

import torch
from torch import Tensor

from .._methods import formats
from .._methods.base import Method, samples_used
from .._methods.formats import Stateful
from .._sampled.problem import Problem
from .metrics import Metrics
from .presenting import Axes

# A run of known length is read about twenty times, and at first every so many steps at most.
_GAP = 256
# Each run's own values of a series are under this prefix.
RUNS = "runs/"


def residual_norms(problem: Problem, x: Tensor, value: Tensor) -> Tensor:
    """‖x − Π(x − F)‖ for each run, (runs, 1)."""
    return problem.space.norm(x - problem.space.project(x - value))


def mean_over_runs(problem: Problem, values: Tensor) -> Tensor:
    return problem.team.sum(values.sum(0), "runs") / problem.all_runs


def by_run(problem: Problem, values: dict[str, Tensor], axes: Axes) -> dict[str, Tensor]:
    """From this rank's (runs,) to those of all the ranks, on the CPU, as means over any cases."""
    if not values:
        return {}
    table = torch.stack([value.cpu().double() for value in values.values()], 1)
    if problem.team.split == "runs":
        table = torch.cat(problem.team.collect(table))
    means = table.unflatten(0, (axes.runs or 1, -1)).mean(1)
    return dict(zip(values, means.T, strict=True))


class History(Stateful):
    """`series` grows with the logarithm of the steps, unless `every` fixes the gap.

    Each has one entry for a reading: a number, or under `RUNS` a list with one for each run.
    """

    RECORD = formats.HISTORY

    def __init__(
        self,
        every: int | None,
        reference: tuple[Tensor, Tensor] | None,
        metrics: Metrics | None = None,
        axes: Axes | None = None,
    ) -> None:
        self._every = every
        self._reference = reference
        self.metrics = metrics or Metrics(None)
        self.axes = axes or Axes()
        self.series: dict[str, list[Any]] = {"step": [], "samples": [], "residual": []}
        # Whether the user has ended the run at its last reading. A resumed run goes on.
        self.is_ended = False

    def try_metrics(self, problem: Problem) -> None:
        """A faulty metric should fail now, and not at the first reading."""
        self.metrics.measure(problem, problem.start)
        names = self.metrics.names
        team = problem.team
        for other in team.collect(names) if team.split == "runs" else ():
            if other != names:
                raise ValueError(f"all ranks must have the same metrics, got {names} and {other}")
        for name in names if self.axes.runs else ():
            if name.startswith(RUNS):
                raise ValueError(
                    f"with runs=, the solve logs {RUNS + '...'!r} itself; give the metric {name!r} "
                    "another name"
                )

    @property
    def measured(self) -> list[str]:
        """The series that each run has values of its own for."""
        return ["residual", *["distance"] * (self._reference is not None), *self.metrics.names]

    def end(self) -> None:
        self.is_ended = True

    @property
    def last(self) -> int:
        return self.series["step"][-1] if self.series["step"] else 0

    def next_step(self, method: Method) -> int:
        last = self.last
        planned = method.planned_steps()
        if self._every is not None:
            return (last // self._every + 1) * self._every
        if planned is None:
            return last + 1 + last // 32
        gap = min(_GAP, 2 ** (planned // 20).bit_length())
        if last < gap:
            return min(max(4 * last, 1), gap)
        return (last // gap + max(1, last // gap // 32)) * gap

    def record(self, method: Method) -> dict[str, float]:
        """The reading, and beside it each player's part under a tag such as residual/NAME."""
        problem = method.problem
        x = method.x
        gaps = {"residual": x - problem.space.project(x - method.take_reading())}
        if self._reference is not None:
            gaps["distance"] = (x - self._reference[0]) * self._reference[1]
        reading: dict[str, float] = {"step": method.steps, "samples": samples_used(method)}
        parts: dict[str, float] = {}
        own: dict[str, Tensor] = {}
        for kind, gap in gaps.items():
            squares = _squares(problem, gap)
            own[kind] = squares[:, 0].sqrt()
            # Distances are root mean squares over the runs, and residuals are means.
            norms = mean_over_runs(problem, squares.sqrt() if kind == "residual" else squares)
            reading[kind], *each = (norms if kind == "residual" else norms.sqrt()).tolist()
            names = (block.name for block in problem.layout.players)
            parts |= {f"{kind}/{name}": norm for name, norm in zip(names, each, strict=True)}
        own |= self.metrics.measure(problem, x)
        reading |= {name: float(mean_over_runs(problem, own[name])) for name in self.metrics.names}
        curves = by_run(problem, own, self.axes) if self.axes.runs else {}
        self._append(reading | {RUNS + name: values.tolist() for name, values in curves.items()})
        return reading | parts

    def _append(self, entries: dict[str, Any]) -> None:
        """A resumed run may gain or lose its reference and its metrics. What it lacks is NaN."""
        earlier = len(self.series["step"])
        for name, entry in entries.items():
            if name not in self.series:
                self.series[name] = [_missing(entry) for _ in range(earlier)]
        for name, series in self.series.items():
            series.append(entries[name] if name in entries else _missing(series[-1]))


def _missing(like: Any) -> Any:
    return [math.nan] * len(like) if isinstance(like, list) else math.nan


def _squares(problem: Problem, values: Tensor) -> Tensor:
    """Their sum in all, and then by player: (runs, 1 + players)."""
    whole = problem.space.gather(values).square()
    spans = (slice(None), *(block.span for block in problem.layout.players))
    return torch.stack([whole[:, span].sum(-1) for span in spans], -1)
