"""Torch optimizers as a method: each step of theirs is followed by a projection."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._mcp.layout import PRICES
from ..._runtime.control_flow import State
from ..._sampled.problem import Problem
from ..._sampled.remedies import Steering
from ..base import Budget, Judge
from .multipliers import Multipliers
from .optimizers import Optimizers
from .stepper import Factory
from .streaming import Streaming


class External(Streaming):
    """`factories` and `rates` are by block. Prices without a factory follow `Multipliers`."""

    steering = Steering(False, "stepsize")

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        judge: Judge,
        factories: Mapping[str, Factory],
        rates: Mapping[str, float],
        drawn: int = 0,
    ) -> None:
        super().__init__(problem, budget, judge)
        self.drawn = drawn
        self._optimizers = Optimizers(problem, factories, rates)
        is_controlled = problem.layout.prices and PRICES not in factories
        self.multipliers = Multipliers(problem, rates) if is_controlled else None
        self._values: dict[int, Tensor] = {}

    def _rewind(self) -> None:
        self._optimizers.x.copy_(self.x)

    def stepsizes(self) -> Tensor:
        return self._optimizers.write_rates(torch.zeros_like(self.x))

    def _note(self, runs: slice, value: Tensor) -> None:
        self.total[runs] += value
        self._values[runs.start] = value

    def _last_map(self) -> Tensor:
        """As the optimizers have left it, which may have clipped it. They leave the prices'."""
        values = list(self._values.values())
        return values[0] if len(values) == 1 else torch.cat(values)

    def _take_steps(self, first: int, count: int) -> State:
        space = self.problem.space
        x = self._optimizers.x
        for index in range(count):
            draws = self._batch_at(first + index)
            share = 1 - self.progress(index)
            if self.multipliers is not None:
                self.multipliers.press(x, draws, share)
            self._optimizers.step(draws, self._note)
            if not space.has_free_decisions or (space.layout.prices and not self.multipliers):
                x.copy_(space.project(x))
            if self.multipliers is not None:
                self.multipliers.step(x, self._last_map(), share)
        self.last_value = self._last_map() if self.problem.runs == 1 else None
        return x, self.total

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "optimizers": self._optimizers.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        states = state.get("optimizers")
        if states is None:
            states = self._optimizers.of_version_4(state["optimizer"])
        self._optimizers.load_state_dict(states, 0 if self.steps else state["steps"])
        super().load_state_dict(state)
