"""Readings of a run. Their steps do not depend on the clock, so a resumed run repeats them."""

from typing import Any

import torch
from torch import Tensor

from .._methods.base import Method, Stateful, samples_used
from .._problem.problem import Problem

_GAP = 256


def residual_norms(problem: Problem, x: Tensor, value: Tensor) -> Tensor:
    """‖x − Π(x − F)‖ for each run, (runs, 1)."""
    return problem.space.norm(x - problem.space.project(x - value))


def mean_over_runs(problem: Problem, values: Tensor) -> Tensor:
    return problem.team.sum(values.sum(0), "runs") / problem.all_runs


class History(Stateful):
    """`series` grows with the logarithm of the steps, unless `every` fixes the gap."""

    SAVED = ("series",)

    def __init__(self, every: int | None, reference: tuple[Tensor, Tensor] | None) -> None:
        self._every, self._reference = every, reference
        self.series: dict[str, list[Any]] = {"step": [], "samples": [], "residual": []}

    @property
    def last(self) -> int:
        return self.series["step"][-1] if self.series["step"] else 0

    def next_step(self, method: Method) -> int:
        last, planned = self.last, method.planned_steps()
        if self._every is not None:
            return (last // self._every + 1) * self._every
        if planned is None:
            return last + 1 + last // 32
        gap = min(_GAP, 2 ** (planned // 20).bit_length())
        if last < gap:
            return min(max(4 * last, 1), gap)
        return (last // gap + max(1, last // gap // 32)) * gap

    def record(self, method: Method) -> dict[str, float]:
        problem = method.problem
        measured = [residual_norms(problem, method.x, method.take_reading())]
        if self._reference is not None:
            point, known = self._reference
            measured.append(problem.space.total(((method.x - point) * known).square()))
        residual, *squared = mean_over_runs(problem, torch.cat(measured, -1)).tolist()
        reading = {"step": method.steps, "samples": samples_used(method), "residual": residual}
        if squared:
            reading["distance"] = squared[0] ** 0.5
        # A resumed run may gain or lose its reference.
        for name in dict.fromkeys([*self.series, *reading]):
            earlier = [float("nan")] * len(self.series["step"]) if name not in self.series else []
            self.series.setdefault(name, earlier[:-1]).append(reading.get(name, float("nan")))
        return reading
