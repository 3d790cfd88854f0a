"""Any torch optimizer as a method."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._runtime.control_flow import State
from ..._sampled.problem import Problem
from ..._sampled.remedies import Steering
from ..base import Budget, Judge
from .streaming import Streaming

Factory = Callable[..., torch.optim.Optimizer]


class External(Streaming):
    """The optimizer gets one parameter group for each player or population, with all its runs."""

    steering = Steering(False, "stepsize")

    def __init__(self, problem: Problem, budget: Budget, judge: Judge, factory: Factory) -> None:
        super().__init__(problem, budget, judge)
        from ...optim._base import ProjectedOptimizer

        space = problem.space
        if problem.team.split == "players":
            raise ValueError("split='players' needs a named method; an optimizer cannot be divided")
        self._lengths = [block.members * block.size for block, _ in space.owned]
        self._parameters = [
            part.clone().requires_grad_() for part in self.x.split(self._lengths, -1)
        ]
        self._optimizer = factory([{"params": [parameter]} for parameter in self._parameters])
        if not isinstance(self._optimizer, torch.optim.Optimizer):
            raise TypeError(f"method must return a torch optimizer, got {self._optimizer!r}")
        # Ours project their inner points too, which a projection after the step cannot do.
        if isinstance(self._optimizer, ProjectedOptimizer):
            self._optimizer = factory([{"params": [self.x.clone().requires_grad_()]}])
            group = self._optimizer.param_groups[0]
            group["projection"] = space.project
            self._parameters = group["params"]
            self._lengths = [space.size]

    def _point(self) -> Tensor:
        return torch.cat([parameter.detach() for parameter in self._parameters], -1)

    def _assign(self, x: Tensor) -> None:
        for parameter, part in zip(self._parameters, x.split(self._lengths, -1), strict=True):
            parameter.detach().copy_(part)

    def _rewind(self) -> None:
        self._assign(self.x)

    def stepsizes(self) -> Tensor:
        groups = self._optimizer.param_groups
        rates = [
            torch.full_like(parameter, float(group.get("lr") or 0))
            for group in groups
            for parameter in group["params"]
        ]
        return torch.cat(rates, -1)

    def _take_steps(self, first: int, count: int) -> list[State]:
        trail: list[State] = []
        total = self.total
        for row in range(first, first + count):
            values: list[Tensor] = []

            def closure(row: int = row, values: list[Tensor] = values) -> Tensor:
                with self.problem.oracle.caller.learning():
                    values.append(self.problem.oracle(self._point(), self._batch_at(row)))
                parts = values[-1].split(self._lengths, -1)
                for parameter, part in zip(self._parameters, parts, strict=True):
                    parameter.grad = part.clone()
                return values[-1].new_zeros(())

            self._optimizer.step(closure)  # type: ignore[arg-type]
            x = self.problem.space.project(self._point())
            total = total + values[0]
            self._assign(x)
            trail.append((x, total))
        return trail

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "optimizer": self._optimizer.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._optimizer.load_state_dict(state["optimizer"])
        self._rewind()
