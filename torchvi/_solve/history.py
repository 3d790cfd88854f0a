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

# A run of known length is read about twenty times, and at first every so many steps at most.
_GAP = 256


def residual_norms(problem: Problem, x: Tensor, value: Tensor) -> Tensor:
    """‖x − Π(x − F)‖ for each run, (runs, 1)."""
    return problem.space.norm(x - problem.space.project(x - value))


def mean_over_runs(problem: Problem, values: Tensor) -> Tensor:
    return problem.team.sum(values.sum(0), "runs") / problem.all_runs


class History(Stateful):
    """`series` grows with the logarithm of the steps, unless `every` fixes the gap."""

    RECORD = formats.HISTORY

    def __init__(
        self,
        every: int | None,
        reference: tuple[Tensor, Tensor] | None,
        metrics: Metrics | None = None,
    ) -> None:
        self._every = every
        self._reference = reference
        self._metrics = metrics or Metrics(None)
        self.series: dict[str, list[Any]] = {"step": [], "samples": [], "residual": []}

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
        for kind, gap in gaps.items():
            squares = _squares(problem, gap)
            # Distances are root mean squares over the runs, and residuals are means.
            norms = mean_over_runs(problem, squares.sqrt() if kind == "residual" else squares)
            reading[kind], *each = (norms if kind == "residual" else norms.sqrt()).tolist()
            names = (block.name for block in problem.layout.players)
            parts |= {f"{kind}/{name}": norm for name, norm in zip(names, each, strict=True)}
        reading |= self._metrics.measure(problem, x)
        # A resumed run may gain or lose its reference and its metrics.
        earlier = len(self.series["step"])
        for name in dict.fromkeys([*self.series, *reading]):
            series = self.series.setdefault(name, [math.nan] * earlier)
            series.append(reading.get(name, math.nan))
        return reading | parts


def _squares(problem: Problem, values: Tensor) -> Tensor:
    """Their sum in all, and then by player: (runs, 1 + players)."""
    whole = problem.space.gather(values).square()
    spans = (slice(None), *(block.span for block in problem.layout.players))
    return torch.stack([whole[:, span].sum(-1) for span in spans], -1)
